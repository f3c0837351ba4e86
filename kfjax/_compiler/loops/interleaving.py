"""Moves numbers between XLA's layout, member after member, and lanes side by side.

Both functions take: the lanes, the first member's numbers, the bytes from one member to the next,
how many numbers each has, and how many members there are. Lanes beyond those repeat the last.
"""

from functools import partial

import numpy as np

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, define
from kfjax._compiler.ir.values import Value, intrinsic, shuffle, vector

PIECE = 16  # bytes within which a processor shuffles quickly


def name(to_lanes: bool, itemsize: int, lanes: int) -> str:
    return f"kfjax.{'pack' if to_lanes else 'unpack'}.{itemsize}.{lanes}"


def function(to_lanes: bool, itemsize: int, lanes: int) -> Definition:
    code = Code(name(to_lanes, itemsize, lanes), *[(POINTER, 1)] * 2, *[(INDEX, 1)] * 3)
    packed, first, stride, count, valid = code.parameters
    dtype = np.dtype(f"f{itemsize}" if itemsize >= 4 else f"u{itemsize}")

    def move(columns: int) -> None:
        members = [first.at(intrinsic("umin", valid - 1, k) * stride) for k in range(lanes)]

        def square(start: Value) -> None:
            start = intrinsic("smin", start, count - columns)
            rows = [x.at(start * itemsize) for x in members]
            side_by_side = packed.at(start * (itemsize * lanes))
            vectors = [side_by_side.at(k * itemsize * lanes) for k in range(columns)]
            (_pack if to_lanes else _unpack)(code, dtype, rows, vectors)

        code.count(count, square, step=columns)

    def copy() -> None:
        source, target = (first, packed) if to_lanes else (packed, first)
        code.store(target, code.load(source, dtype, lanes))

    adjacent = stride.equals(itemsize) & valid.equals(lanes)
    code.when(adjacent, copy)
    fits = ~adjacent
    for columns in (4, 2, 1):
        if columns == 1 or (itemsize >= 4 and columns <= min(lanes, PIECE // itemsize)):
            code.when(fits & (count >= columns), partial(move, columns))
            fits &= count < columns
    return define(code)


def _pack(code: Code, dtype: np.dtype, rows: list[Value], vectors: list[Value]) -> None:
    columns = len(vectors)
    pieces = [code.load(row, dtype, columns, fresh=True) for row in rows]
    for pointer, x in zip(vectors, turn(pieces)):
        code.store(pointer, x)


def _unpack(code: Code, dtype: np.dtype, rows: list[Value], vectors: list[Value]) -> None:
    columns = len(vectors)
    flipped = _flip([code.load(pointer, dtype, len(rows), fresh=True) for pointer in vectors])
    for member, row in enumerate(rows):
        x, start = flipped[member % columns], member - member % columns
        code.store(
            row, shuffle(x, None, range(start, start + columns)) if columns > 1 else x.lane(start)
        )


def turn(rows: list[Value]) -> list[Value]:
    """The columns of a matrix that has no more of them than rows."""
    columns = rows[0].width
    return _flip([_join(rows[k::columns]) for k in range(columns)])


def _join(pieces: list[Value]) -> Value:
    if pieces[0].width == 1:
        return vector(pieces)
    while len(pieces) > 1:
        pieces = [shuffle(a, b, range(2 * a.width)) for a, b in zip(pieces[::2], pieces[1::2])]
    return pieces[0]


def _flip(vectors: list[Value]) -> list[Value]:
    """Transpose each square that the vectors make, by interleaving them again and again."""
    side, width = len(vectors), vectors[0].width
    for _ in range(side.bit_length() - 1):
        vectors = [
            shuffle(
                a, b, [k - k % side + half + k % side // 2 + k % 2 * width for k in range(width)]
            )
            for a, b in zip(vectors, vectors[side // 2 :])
            for half in (0, side // 2)
        ]
    return vectors
