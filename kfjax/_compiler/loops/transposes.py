"""Reads a matrix's transpose with lanes along the rows, in blocks that turn in registers."""

from collections.abc import Callable, Sequence

import numpy as np

from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops import interleaving, nests
from kfjax._compiler.loops.indices import Place
from kfjax._compiler.loops.nests import Axis, lane_zero
from kfjax._compiler.loops.parts import Part

Read = Callable[[Place], Value]
Write = Callable[[Place, Value], None]


def blocks(part: Part, axes: Sequence[Axis], dtype: np.dtype) -> list[Axis]:
    """The two axes, with tiles of a few rows and one vector."""
    rows, columns = axes[0], axes[1].along(part.places.row_lanes(dtype))
    side = rows.along(min(interleaving.PIECE // dtype.itemsize, columns.width)).width
    return [rows._replace(tile=side), columns]


def turned(read: Read, block: Sequence[Place]) -> list[Value]:
    """What the transpose of a matrix has at the places of one block."""
    (top, columns), side = block[0], len(block)
    down, left = Axis(side, width=side).at(top), lane_zero(columns)
    return interleaving.turn([read((left.plus(k), down)).splat(side) for k in range(columns.width)])


def transpose(part: Part, shape: Sequence[int], dtype: np.dtype, read: Read, write: Write) -> None:
    """Write all of a matrix's transpose, which has that shape."""

    def move(block: list[Place]) -> None:
        for place, value in zip(block, turned(read, block)):
            write(place, value)

    nests.visit(part.code, blocks(part, [Axis(size) for size in shape], dtype), move)
    part.forget()
