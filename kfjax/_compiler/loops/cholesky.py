"""Cholesky's factorization. It finds the rows of U = Lᵀ, each tile from the rows above it."""

from functools import partial

import numpy as np

from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.ir.values import Value, intrinsic, where
from kfjax._compiler.loops import substitution, transposes, views
from kfjax._compiler.loops.copying import each
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer, round_up
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part
from kfjax._compiler.loops.substitution import Tile

_ROWS = 4  # in a tile with lanes along its rows
_SQUARE = 3  # the side of any other tile


def cholesky(part: Part, node: Node, target: Buffer, a: Node) -> None:
    along_rows = part.places.along_rows(target.lanes > 1)
    (_along_rows if along_rows else _by_elements)(part, node, target, a)


def _by_elements(part: Part, node: Node, L: Buffer, a: Node) -> None:
    size, code = node.shape[0], part.code

    def upper(place: Place) -> Value:
        return part.element(a, place[::-1])

    _factor(part, upper, substitution.transposed(L), _SQUARE, Axis(size, tile=_SQUARE))
    zero, failed = code.constant(0, node.dtype), _failed(part, L, size)

    def clear(i: Value) -> None:
        code.count(i + 1, lambda j: L.store(part, (Index.of(j), Index.of(i).plus(1)), zero))

    def spoil(place: Place) -> None:
        L.store(part, place, where(failed, np.nan, L.load(part, place, fresh=True)))

    code.count(size - 1, clear)
    code.when(failed.any(), lambda: each(part, [Axis(size)] * 2, spoil))


def _along_rows(part: Part, node: Node, L: Buffer, a: Node) -> None:
    """U is found in place, so a last tile can't move back. It runs on into padding."""
    size, code, width = node.shape[0], part.code, part.places.row_lanes(node.dtype)
    axis = Axis(size, tile=3 if size > 8 * width else 2, width=width)
    # Rows an odd number of vectors apart spread over all sets of the cache.
    padded = round_up(size + axis.tile * width, 2 * width) + width
    U = part.places.buffer((size, padded), node.dtype, node.varies)
    transposes.transpose(
        part, node.shape, node.dtype, partial(part.element, a), partial(U.store, part)
    )
    _factor(part, partial(U.load, part, fresh=True), U, _ROWS, axis)
    failed = _failed(part, U, size)

    def put(place: Place, x: Value) -> None:
        row, columns = (views.counted(code, k, np.dtype(f"i{node.dtype.itemsize}")) for k in place)
        L.store(part, place, where(failed, np.nan, where(columns <= row, x, 0)))

    transposes.transpose(part, node.shape, node.dtype, partial(U.load, part), put)


def _failed(part: Part, factor: Buffer, size: int) -> Value:
    """Any pivot that isn't positive makes the last one NaN."""
    return ~(factor.load(part, (Index(size - 1),) * 2, fresh=True) > 0)


def _factor(part: Part, A: transposes.Read, U: Buffer, height: int, axis: Axis) -> None:
    """Write U's upper triangle. With lanes along the rows, it spills junk to either side."""
    code, width = part.code, axis.width

    def solved(k: Index, j: Index) -> Value:
        return U.load(part, (k, j), fresh=True)

    def factor(i: Index, k: Index) -> Value:
        return solved(k, i)

    def remainder(rows: list[Index], columns: list[Index]) -> Tile:
        tile = [[A((i, j)).splat(U.lanes) for j in columns] for i in rows]
        return substitution.subtract(code, tile, factor, solved, rows, columns)

    def store(rows: list[Index], columns: list[Index], tile: Tile) -> None:
        for i, row in zip(rows, tile):
            for j, x in zip(columns, row):
                U.store(part, (i, j), x)

    def block(rows: list[Index]) -> None:
        def columns_from(start: Index, count: int) -> list[Index]:
            return [axis.at(start.plus(k * width)) for k in range(count)]

        def beside(offset: Value) -> None:
            columns = columns_from(rest.plus(offset), axis.tile)
            store(rows, columns, substitution.substitute(remainder(rows, columns), factor, rows))

        columns = columns_from(rows[0], axis.tile if width > 1 else len(rows))
        tile, roots = _factor_tile(remainder(rows, columns), width)
        store(rows, columns, tile)
        for i, root in zip(rows, roots):
            U.store(part, (i, i), root)
        rest = rows[0].plus(len(columns) * width)
        if rest.constant < axis.size:
            left = axis.size - rest.value(code)
            code.when(left > 0, lambda: code.count(left, beside, step=axis.tile * width))
            part.forget()

    substitution.by_blocks(code, axis.size, height, block)
    part.forget()


def _factor_tile(tile: Tile, width: int) -> tuple[Tile, list[Value]]:
    """The rows of U in a tile that starts on the diagonal, and their diagonal, rounded once."""

    def entry(row: list[Value], k: int) -> Value:
        return row[k // width].lane(k % width) if width > 1 else row[k]

    solved: Tile = []
    roots = []
    for k, row in enumerate(tile):
        for above in solved:
            row = substitution.eliminate(row, entry(above, k), above)
        roots.append(intrinsic("sqrt", entry(row, k)))
        solved.append(substitution.divide(row, roots[-1]))
    return solved, roots
