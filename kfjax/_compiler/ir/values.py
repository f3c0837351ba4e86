"""The operands of instructions, with Python's operators to make new ones.

A `Value` is a scalar or a vector of lanes, and the two mix as in NumPy. Each operator appends an
instruction to the function that its operands belong to.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfjax._compiler.ir.instructions import BOOL, INDEX, type_name

_BY_SIGN = {"div": ("sdiv", "udiv"), "rem": ("srem", "urem"), "shr": ("ashr", "lshr")}
_FLOAT_TESTS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}


def _arithmetic(name: str, reflected: bool = False) -> Callable[["Value", Any], "Value"]:
    signed, unsigned = _BY_SIGN.get(name, (name, name))
    words = {"f": f"f{name}", "i": signed}

    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(other, self) if reflected else self.code.alike(self, other)
        return a.like(words.get(a.dtype.kind, unsigned), a, b)

    return operator


def _comparison(name: str) -> Callable[["Value", Any], "Value"]:
    def operator(self: "Value", other: Any) -> "Value":
        a, b = self.code.alike(self, other)
        sign = "" if name in ("eq", "ne") else "s" if a.dtype.kind == "i" else "u"
        test = f"fcmp {_FLOAT_TESTS[name]}" if a.dtype.kind == "f" else f"icmp {sign}{name}"
        return a.code.pure(test, (a, b), BOOL, a.width)

    return operator


class Value:
    """An operand. Float products and sums may fuse into one rounding, but never reorder.

    Attributes:
        code: The `Code` of the function that it belongs to.
        width: The number of lanes.
        level: The depth of the loop or branch in which it is computed.
        number: What it is, if it is a constant.
    """

    __slots__ = ("code", "dtype", "level", "number", "text", "width")
    __array_ufunc__ = None  # NumPy's scalars leave the arithmetic to this class.

    def __init__(
        self, code: Any, text: str, dtype: Any, width: int, level: int, number: Any = None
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
        return self.like("fneg", self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Value":
        return self ^ np.invert(np.zeros((), self.dtype))

    def __abs__(self) -> "Value":
        return intrinsic("fabs", self) if self.dtype.kind == "f" else where(self < 0, -self, self)

    def like(self, opcode: str, *operands: "Value", detail: Any = None) -> "Value":
        """Return the result of a pure instruction, which has this value's type."""
        return self.code.pure(opcode, operands, self.dtype, self.width, detail)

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
        return self.code.pure(name, (self,), dtype, self.width)

    def splat(self, width: int) -> "Value":
        """A scalar in each of that many lanes. A vector stays as it is."""
        if width in (1, self.width):
            return self
        if self.number is not None:
            return Value(self.code, f"splat ({self})", self.dtype, width, 0, self.number)
        return shuffle(_undefined(self, width).with_lane(0, self), None, [0] * width)

    def lane(self, index: "Value | int") -> "Value":
        if self.width == 1:
            return self
        return self.code.pure("extractelement", (self, self._lane_index(index)), self.dtype, 1)

    def with_lane(self, index: "Value | int", x: "Value") -> "Value":
        """Return this vector with the scalar x in one lane."""
        return self.like("insertelement", self, x, self._lane_index(index))

    def _lane_index(self, index: "Value | int") -> "Value":
        return index if isinstance(index, Value) else self.code.constant(index, np.int32)

    def any(self) -> "Value":
        """Whether any lane is true."""
        if self.width == 1:
            return self
        bits = self.code.pure("movemask", (self,), BOOL, 1)  # an integer with a bit for each lane
        return bits.like("any", bits, detail=self.width)

    def at(self, offset: "Value | int") -> "Value":
        """This pointer, moved by a number of bytes."""
        if isinstance(offset, Value):
            return self.like("getelementptr", self, offset)
        return self.at(self.code.constant(offset, INDEX)) if offset else self


def where(condition: Value, a: Any, b: Any) -> Value:
    """At least one of `a` and `b` must be a Value, which gives the type."""
    a, b = condition.code.alike(a, b)
    width = max(condition.width, a.width)
    # With a scalar condition LLVM would branch.
    condition, a, b = condition.splat(width), a.splat(width), b.splat(width)
    return a.like("select", condition, a, b)


def intrinsic(name: str, *args: Any) -> Value:
    """A pure `llvm.name`, whose arguments and result have one type."""
    operands = next(x for x in args if isinstance(x, Value)).code.alike(*args)
    return operands[0].like("call", *operands, detail=f"llvm.{name}")


def shuffle(a: Value, b: Value | None, lanes: Sequence[int]) -> Value:
    """The chosen lanes, two or more, of `a` followed by `b`."""
    b = a if b is None else b
    return a.code.pure("shufflevector", (a, b), a.dtype, len(lanes), tuple(lanes))


def vector(lanes: Sequence[Value]) -> Value:
    """The vector of these scalars."""
    first, width = lanes[0], len(lanes)
    if width == 1:
        return first
    if all(x.number is not None for x in lanes):
        return Value(first.code, f"<{', '.join(map(str, lanes))}>", first.dtype, width, 0)
    result = _undefined(first, width)
    for index, x in enumerate(lanes):
        result = result.with_lane(index, x)
    return result


def _undefined(like: Value, width: int) -> Value:
    return Value(like.code, "poison", like.dtype, width, 0)
