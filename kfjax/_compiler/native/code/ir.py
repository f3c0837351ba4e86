"""Writes LLVM IR with Python's operators.

A `Value` is a scalar or a vector of lanes, and the two mix as in NumPy. Equal pure instructions
are written once, in the outermost loop that has their operands, so LLVM need only generate code.
"""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int64), np.dtype(object)
_BY_SIGN = {"div": ("sdiv", "udiv"), "rem": ("srem", "urem"), "shr": ("ashr", "lshr")}
_FLOAT_TESTS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}


@cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    special = {"b": "i1", "O": "ptr", "f": "float" if dtype.itemsize == 4 else "double"}
    name = special.get(dtype.kind, f"i{8 * dtype.itemsize}")
    return name if width == 1 else f"<{width} x {name}>"


def _arithmetic(name: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    signed, unsigned = _BY_SIGN.get(name, (name, name))
    words = {"f": f"f{name} contract", "i": signed}

    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(other, self) if reflected else self.code.alike(self, other)
        return a.like(f"{words.get(a.dtype.kind, unsigned)} {a}, {b.text}", b)

    return operator


def _comparison(name: str) -> Callable[["Value", Any], "Value"]:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(self, other)
        sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
        test = f"fcmp {_FLOAT_TESTS[name]}" if a.dtype.kind == "f" else f"icmp {sign}{name}"
        return a.code.pure(f"{test} {a}, {b.text}", BOOL, a.width, a, b)

    return operator


class Value:
    """An operand. Float products and sums may fuse into one rounding, but never reorder.

    Attributes:
        width: The number of lanes.
        level: The depth of the loop or branch in which it is computed.
        number: What it is, if it is a constant.
    """

    __slots__ = ("code", "dtype", "level", "number", "text", "width")
    __array_ufunc__ = None  # NumPy's scalars leave the arithmetic to this class.

    def __init__(
        self, code: "Code", text: str, dtype: Any, width: int, level: int, number: Any = None
    ) -> None:
        self.code, self.text, self.dtype = code, text, dtype
        self.width, self.level, self.number = width, level, number

    def __str__(self) -> str:
        return f"{type_name(self.dtype, self.width)} {self.text}"

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", True)
    __truediv__, __rtruediv__ = _arithmetic("div"), _arithmetic("div", True)  # Integers truncate.
    __mod__ = _arithmetic("rem")
    __and__, __or__, __xor__ = _arithmetic("and"), _arithmetic("or"), _arithmetic("xor")
    __lshift__, __rshift__ = _arithmetic("shl"), _arithmetic("shr")
    __lt__, __le__ = _comparison("lt"), _comparison("le")
    __gt__, __ge__ = _comparison("gt"), _comparison("ge")
    equals, differs = _comparison("eq"), _comparison("ne")

    def __neg__(self) -> "Value":
        return self.like(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Value":
        return self ^ np.invert(np.zeros((), self.dtype))

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    def like(self, text: str, *others: "Value") -> "Value":
        """The result of an instruction on this and other values, of this one's type."""
        return self.code.pure(text, self.dtype, self.width, self, *others)

    def astype(self, dtype: Any) -> "Value":
        """As in C. A float that the integer can't hold gives an undefined value."""
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if self.number is not None and old.kind == new.kind == "i" and new.itemsize > old.itemsize:
            return self.code.constant(self.number, new).splat(self.width)
        if new == BOOL:
            return self.differs(0)
        if old.kind == "f":
            wider = "fpext" if new.itemsize > old.itemsize else "fptrunc"
            return self._cast({"f": wider, "i": "fptosi", "u": "fptoui"}[new.kind], new)
        if new.kind == "f":
            return self._cast("sitofp" if old.kind == "i" else "uitofp", new)
        if old == BOOL or new.itemsize > old.itemsize:
            return self._cast("sext" if old.kind == "i" else "zext", new)
        return self._cast("trunc" if new.itemsize < old.itemsize else "bitcast", new)

    def view(self, dtype: Any) -> "Value":
        """The same bits as another type."""
        return self if self.dtype == dtype else self._cast("bitcast", np.dtype(dtype))

    def _cast(self, name: str, dtype: np.dtype) -> "Value":
        text = f"{name} {self} to {type_name(dtype, self.width)}"
        return self.code.pure(text, dtype, self.width, self)

    def splat(self, width: int) -> "Value":
        """A scalar in each of that many lanes. A vector stays as it is."""
        if width in (1, self.width):
            return self
        if self.number is not None:
            return Value(self.code, f"splat ({self})", self.dtype, width, 0, self.number)
        text = f"insertelement {type_name(self.dtype, width)} poison, {self}, i32 0"
        return shuffle(self.code.pure(text, self.dtype, width, self), None, [0] * width)

    def lane(self, index: int) -> "Value":
        if self.width == 1:
            return self
        return self.code.pure(f"extractelement {self}, i32 {index}", self.dtype, 1, self)

    def any(self) -> "Value":
        """Whether any lane is true."""
        if self.width == 1:
            return self
        bits = self.code.pure(f"bitcast {self} to i{self.width}", BOOL, 1, self)
        return bits.like(f"icmp ne i{self.width} {bits.text}, 0")

    def at(self, offset: "Value | int") -> "Value":
        """This pointer, moved by a number of bytes."""
        if isinstance(offset, Value):
            return self.like(f"getelementptr i8, {self}, {offset}", offset)
        return self.like(f"getelementptr i8, {self}, i64 {offset}") if offset else self


def where(condition: Value, a: Any, b: Any) -> Value:
    """At least one of `a` and `b` must be a Value, which gives the type."""
    a, b = condition.code.alike(a, b)
    width = max(condition.width, a.width)
    # With a scalar condition LLVM would branch.
    condition, a, b = condition.splat(width), a.splat(width), b.splat(width)
    return a.like(f"select {condition}, {a}, {b}", condition, b)


def intrinsic(name: str, *args: Any) -> Value:
    """A pure `llvm.name`, whose arguments and result have one type."""
    first, *rest = next(x for x in args if isinstance(x, Value)).code.alike(*args)
    listed = ", ".join(map(str, [first, *rest]))
    return first.like(f"call {type_name(first.dtype, first.width)} @llvm.{name}({listed})", *rest)


def shuffle(a: Value, b: Value | None, lanes: Sequence[int]) -> Value:
    """The chosen lanes, two or more, of `a` followed by `b`."""
    b = a if b is None else b
    mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
    return a.code.pure(f"shufflevector {a}, {b}, {mask}", a.dtype, len(lanes), a, b)


def vector(lanes: Sequence[Value]) -> Value:
    """The vector of these scalars."""
    first, width = lanes[0], len(lanes)
    if width == 1:
        return first
    if all(x.number is not None for x in lanes):
        return Value(first.code, f"<{', '.join(map(str, lanes))}>", first.dtype, width, 0)
    result = Value(first.code, "poison", first.dtype, width, 0)
    for index, x in enumerate(lanes):
        result = result.like(f"insertelement {result}, {x}, i32 {index}", x)
    return result


def byte_array(name: str, data: bytes) -> str:
    """The definition of a constant."""
    text = "\\" + data.hex("\\")
    return f'@{name} = private constant [{len(data)} x i8] c"{text}", align 64'


class Code:
    """One function.

    Attributes:
        size: The instructions so far.
    """

    def __init__(self, name: str, *parameters: tuple[Any, int]) -> None:
        """`parameters` are pairs of dtype and width."""
        self.name, self.size = name, 0
        self.parameters = [
            Value(self, f"%p{position}", np.dtype(dtype), width, 0)
            for position, (dtype, width) in enumerate(parameters)
        ]
        self._names = itertools.count()
        self._levels: list[list[Any]] = [[]]
        self._known: list[dict[str, Value]] = [{}]
        self._floor = 0
        self._epoch = 0

    def text(self, result: Value | None = None, attributes: str = "") -> str:
        """The finished definition. `attributes` are those of each pointer parameter."""
        listed = ", ".join(
            f"ptr {attributes} {x.text}" if x.dtype == POINTER else str(x) for x in self.parameters
        )
        kind = "void" if result is None else type_name(result.dtype, result.width)
        head = f"define {kind} @{self.name}({listed}) #0 {{"
        lines = (x if isinstance(x, str) else "\n".join(x) for x in self._levels[0] if x)
        return "\n".join([head, *lines, f"ret {result or 'void'}", "}"])

    def constant(self, number: Any, dtype: Any) -> Value:
        dtype = np.dtype(dtype)
        if dtype.kind == "f":
            number = float(dtype.type(number))
            text = "0x" + struct.pack(">d", number).hex()
        else:
            number = int(number)
            text = "null" if dtype == POINTER else str(number)
        return Value(self, text, dtype, 1, 0, number)

    def alike(self, *args: Any) -> list[Value]:
        """Values of one width. Numbers take the type of the values among them."""
        dtype, width = INDEX, 1
        for x in args:
            if isinstance(x, Value):
                dtype, width = x.dtype, max(width, x.width)
        return [(x if isinstance(x, Value) else self.constant(x, dtype)).splat(width) for x in args]

    def pure(self, text: str, dtype: Any, width: int, *operands: Value, key: str = "") -> Value:
        """The result of an instruction that may run earlier, and only once."""
        level = self._floor
        for x in operands:
            level = x.level if x.level > level else level
        known = self._known[level]
        if (value := known.get(key or text)) is None:
            value = known[key or text] = self._write(text, dtype, width, level)
        # LLVM's integers have no sign, so one instruction may serve for both kinds.
        return value if value.dtype == dtype else Value(self, value.text, dtype, width, level)

    def effect(self, text: str, dtype: Any = None, width: int = 1) -> Any:
        """Run an instruction here and now. It has a result if `dtype` is given."""
        if dtype is not None:
            return self._write(text, np.dtype(dtype), width, len(self._levels) - 1)
        self.size += 1
        self._levels[-1].append(text)
        return None

    def _write(self, text: str, dtype: Any, width: int, level: int) -> Value:
        name = f"%v{next(self._names)}"
        self.size += 1
        self._levels[level].append(f"{name} = {text}")
        return Value(self, name, dtype, width, level)

    def load(
        self,
        pointer: Value,
        dtype: Any,
        width: int = 1,
        *,
        fresh: bool = False,
        fixed: bool = False,
    ) -> Value:
        """Memory may change at `forget`; if `fresh`, at any time; and if `fixed`, never."""
        dtype = np.dtype(dtype)
        text = f"load {type_name(dtype, width)}, {pointer}, align {dtype.itemsize}"
        if fresh:
            return self.effect(text, dtype, width)
        return self.pure(
            text, dtype, width, pointer, key=text if fixed else f"{text} {self._epoch}"
        )

    def mark(self) -> list[str]:
        """A place to come back to, outside all loops."""
        lines: list[str] = []
        self._levels[0].append(lines)
        return lines

    @contextlib.contextmanager
    def back_at(self, mark: list[str]) -> Iterator[None]:
        now = self._levels, self._known, self._floor
        self._levels, self._known, self._floor = [mark], [{}], 0
        yield
        self._levels, self._known, self._floor = now

    def forget(self) -> None:
        """Memory may have changed."""
        self._epoch += 1

    def store(self, pointer: Value, value: Value) -> None:
        self.effect(f"store {value}, {pointer}, align {value.dtype.itemsize}")

    def call(self, function: "str | Value", *args: Any, result: Any = None, width: int = 1) -> Any:
        """Call a function by its name or through a pointer. Python integers pass as i64."""
        listed = ", ".join(str(x) if isinstance(x, Value) else f"i64 {x}" for x in args)
        kind = "void" if result is None else type_name(np.dtype(result), width)
        callee = f"@{function}" if isinstance(function, str) else function.text
        return self.effect(f"call {kind} {callee}({listed})", result, width)

    def repeat(
        self, body: Callable[..., tuple[Value, Sequence[Value]]], start: Sequence[Value] = ()
    ) -> Sequence[Value]:
        """Run `body(*carry)` at least once. It returns whether to go on, and the next carry."""
        label, level = f"l{next(self._names)}", len(self._levels)
        carry = [Value(self, f"%{label}c{i}", x.dtype, x.width, level) for i, x in enumerate(start)]
        (more, following), lines = self._nested(lambda: body(*carry))
        self._levels[-1] += [f"br label %{label}a", f"{label}a:", f"br label %{label}", f"{label}:"]
        for x, first, later in zip(carry, start, following):
            sources = f"[{first.text}, %{label}a], [{later.text}, %{label}b]"
            self._levels[-1].append(f"{x.text} = phi {type_name(x.dtype, x.width)} {sources}")
        self._levels[-1] += [*lines, f"br label %{label}b", f"{label}b:"]
        self._levels[-1] += [f"br {more}, label %{label}, label %{label}z", f"{label}z:"]
        return [Value(self, x.text, x.dtype, x.width, level - 1) for x in following]

    def count(
        self,
        stop: Value | int,
        body: Callable[..., Any],
        start: Sequence[Value] = (),
        step: Value | int = 1,
    ) -> Sequence[Value]:
        """`body(i, *carry)` returns the next carry, for i = 0, step, ... below a positive stop."""

        def counted(i: Value, *carry: Value) -> tuple[Value, Sequence[Value]]:
            following = body(i, *carry) or ()
            return i + step < stop, [i + step, *following]

        return self.repeat(counted, [self.constant(0, INDEX), *start])[1:]

    def when(
        self, condition: Value, body: Callable[[], Any], otherwise: Value | None = None
    ) -> Any:
        """Run `body` only if a scalar is true. With `otherwise`, the result is that or body's."""
        label, floor, self._floor = f"w{next(self._names)}", self._floor, len(self._levels)
        result, lines = self._nested(body)
        self._floor = floor
        self._levels[-1] += [f"br label %{label}a", f"{label}a:"]
        self._levels[-1] += [
            f"br {condition}, label %{label}, label %{label}z",
            f"{label}:",
            *lines,
        ]
        self._levels[-1] += [
            f"br label %{label}b",
            f"{label}b:",
            f"br label %{label}z",
            f"{label}z:",
        ]
        if otherwise is None:
            return None
        sources = f"[{otherwise.text}, %{label}a], [{result.text}, %{label}b]"
        kind = type_name(result.dtype, result.width)
        return self.effect(f"phi {kind} {sources}", result.dtype, result.width)

    def _nested(self, body: Callable[[], Any]) -> tuple[Any, list[str]]:
        self._levels.append([])
        self._known.append({})
        result = body()
        self._known.pop()
        return result, self._levels.pop()
