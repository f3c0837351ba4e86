"""Builds a function's instructions.

Equal pure instructions are made once, in the outermost loop that has their operands. That is value
numbering and loop-invariant code motion, so that LLVM need only generate code.
"""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kfjax._compiler.ir.instructions import (
    INDEX,
    POINTER,
    Branch,
    Instruction,
    Phi,
    Repeat,
    Statement,
    type_name,
)
from kfjax._compiler.ir.values import Value


class Code:
    """One function.

    Attributes:
        body: Its statements so far.
        size: The number of its instructions.
    """

    def __init__(self, name: str, *parameters: tuple[Any, int]) -> None:
        """`parameters` are pairs of dtype and width."""
        self.name, self.size = name, 0
        self.parameters = [
            Value(self, f"%p{position}", np.dtype(dtype), width, 0)
            for position, (dtype, width) in enumerate(parameters)
        ]
        self._names = itertools.count()
        self.body: list[Statement] = []
        self._levels = [self.body]  # the bodies of the open loops and branches, outermost first
        self._known: list[dict[Any, Value]] = [{}]
        self._floor = 0
        self._epoch = 0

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

    def pure(
        self,
        opcode: str,
        operands: Sequence[Value],
        dtype: Any,
        width: int,
        detail: Any = None,
        epoch: int | None = None,
    ) -> Value:
        """Return the result of an instruction that may run earlier, and only once in an `epoch`."""
        level, first = self._floor, operands[0]
        key: list[Any] = [opcode, detail, epoch, type_name(dtype, width)]
        key.append(type_name(first.dtype, first.width))
        for x in operands:
            level = x.level if x.level > level else level
            key.append(x.text)
        known, signature = self._known[level], tuple(key)
        if (value := known.get(signature)) is None:
            value = known[signature] = self._append(opcode, operands, dtype, width, detail, level)
        # LLVM's integers have no sign, so one instruction may serve for both kinds.
        return value if value.dtype == dtype else Value(self, value.text, dtype, width, level)

    def effect(
        self,
        opcode: str,
        operands: Sequence[Value] = (),
        dtype: Any = None,
        width: int = 1,
        detail: Any = None,
    ) -> Any:
        """Run an instruction here and now. It has a result if `dtype` is given."""
        dtype = None if dtype is None else np.dtype(dtype)
        return self._append(opcode, operands, dtype, width, detail, len(self._levels) - 1)

    def _append(
        self,
        opcode: str,
        operands: Sequence[Value],
        dtype: Any,
        width: int,
        detail: Any,
        level: int,
    ) -> Any:
        result = None if dtype is None else self._variable(dtype, width, level)
        self.size += 1
        self._levels[level].append(Instruction(opcode, operands, result, detail))
        return result

    def _variable(self, dtype: Any, width: int, level: int) -> Value:
        return Value(self, f"%v{next(self._names)}", dtype, width, level)

    def allocate(self, size: int) -> Value:
        """Return a pointer to that many bytes on the stack."""
        return self.effect("alloca", (), POINTER, detail=size)

    def add_atomically(self, pointer: Value, amount: int, ordering: str) -> Value:
        """Add to a word in memory, and return what the word was."""
        operands = pointer, self.constant(amount, INDEX)
        return self.effect("atomicrmw add", operands, INDEX, detail=ordering)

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
        if fresh:
            return self.effect("load", (pointer,), dtype, width)
        epoch = None if fixed else self._epoch
        return self.pure("load", (pointer,), np.dtype(dtype), width, epoch=epoch)

    def mark(self) -> list[Statement]:
        """A place to come back to, outside all loops."""
        place: list[Statement] = []
        self._levels[0].append(place)
        return place

    @contextlib.contextmanager
    def back_at(self, mark: list[Statement]) -> Iterator[None]:
        now = self._levels, self._known, self._floor
        self._levels, self._known, self._floor = [mark], [{}], 0
        yield
        self._levels, self._known, self._floor = now

    def forget(self) -> None:
        """Memory may have changed."""
        self._epoch += 1

    def store(self, pointer: Value, value: Value) -> None:
        self.effect("store", (value, pointer))

    def call(self, function: "str | Value", *args: Any, result: Any = None, width: int = 1) -> Any:
        """Call a function by its name or through a pointer. Python integers pass as i64."""
        operands = [x if isinstance(x, Value) else self.constant(x, INDEX) for x in args]
        return self.effect("call", operands, result, width, function)

    def repeat(
        self, body: Callable[..., tuple[Value, Sequence[Value]]], start: Sequence[Value] = ()
    ) -> Sequence[Value]:
        """Run `body(*carry)` at least once. It returns whether to go on, and the next carry."""
        label, level = f"l{next(self._names)}", len(self._levels)
        carry = [Value(self, f"%{label}c{i}", x.dtype, x.width, level) for i, x in enumerate(start)]
        (again, following), inside = self._nested(lambda: body(*carry))
        phis = list(map(Phi, carry, start, following))
        self._levels[-1].append(Repeat(label, phis, inside, again))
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
        self,
        condition: Value,
        body: Callable[[], Any],
        otherwise: Value | None = None,
        rare: bool = False,
    ) -> Any:
        """Run `body` only if a scalar is true. With `otherwise`, the result is that or body's."""
        label, floor, self._floor = f"w{next(self._names)}", self._floor, len(self._levels)
        result, inside = self._nested(body)
        self._floor, merged, phi = floor, None, None
        if otherwise is not None:
            self.size += 1
            merged = self._variable(result.dtype, result.width, len(self._levels) - 1)
            phi = Phi(merged, otherwise, result)
        self._levels[-1].append(Branch(label, condition, inside, phi, rare))
        return merged

    def _nested(self, body: Callable[[], Any]) -> tuple[Any, list[Statement]]:
        self._levels.append([])
        self._known.append({})
        result = body()
        self._known.pop()
        return result, self._levels.pop()
