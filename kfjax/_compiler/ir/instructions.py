"""Instructions as data, which `llvm` renders as LLVM's IR and the C target as C.

They are in static single assignment form, and their opcodes are LLVM's. Control flow is
structured: a function's body is a list of instructions, loops and branches.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

BOOL, INDEX, POINTER = np.dtype(bool), np.dtype(np.int64), np.dtype(object)


@cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    """Return LLVM's name of a scalar or vector type. Its integers have no sign."""
    special = {"b": "i1", "O": "ptr", "f": "float" if dtype.itemsize == 4 else "double"}
    name = special.get(dtype.kind, f"i{8 * dtype.itemsize}")
    return name if width == 1 else f"<{width} x {name}>"


class Operand(Protocol):
    """A variable, a symbol or a constant.

    Attributes:
        text: Its name, or a constant's literal.
        width: The number of lanes.
        number: Its value, if it is a constant with the same number in every lane, or else None.
    """

    text: str
    dtype: np.dtype
    width: int
    number: Any


class Instruction(NamedTuple):
    """One operation.

    Attributes:
        detail: What is no operand: the callee of a call, the lanes of a shuffle, the bytes of an
            `alloca`, or the ordering of an atomic access.
    """

    opcode: str
    operands: Sequence[Operand]
    result: Operand | None
    detail: Any = None


class Phi(NamedTuple):
    """A variable that is `first` on entering a loop or a branch, and `later` after its body."""

    variable: Operand
    first: Operand
    later: Operand


class Repeat(NamedTuple):
    """A loop that runs its body once, and then for as long as the scalar `again` holds."""

    label: str
    carry: Sequence[Phi]
    body: list["Statement"]
    again: Operand


class Branch(NamedTuple):
    """A body that runs only if the scalar `condition` holds, which may be `rare`."""

    label: str
    condition: Operand
    body: list["Statement"]
    result: Phi | None
    rare: bool = False


# A list is a place that is filled later.
Statement = Instruction | Repeat | Branch | list[Any]


def flattened(body: Sequence[Statement]) -> Iterator[Instruction]:
    """Yield every instruction of a body in order, those in its loops and branches too."""
    for statement in body:
        if isinstance(statement, Instruction):
            yield statement
        else:
            yield from flattened(statement if isinstance(statement, list) else statement.body)
