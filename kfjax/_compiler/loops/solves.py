"""Triangular solves. Each is turned into T X = B, where T is lower triangular."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

from kfjax._compiler.graph.nodes import Node, operation
from kfjax._compiler.ir.values import Value, vector, where
from kfjax._compiler.loops import nests, substitution, transposes
from kfjax._compiler.loops.copying import contiguous, unwritten_transposes
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part

_TILE = 4, 3  # rows, and vectors in each
_LONGEST_BLOCK = 8  # The code for a block's triangle grows as its square.


class _Triangle(NamedTuple):
    """T. An upper triangle is a lower one whose rows and columns count `backwards`."""

    part: Part
    buffer: Buffer
    size: int
    transposed: bool
    backwards: bool
    unit: bool

    def at(self, k: Index, width: int = 1) -> Index:
        """Where that many rows or columns from k on lie in memory."""
        start = k.times(-1).plus(self.size - width) if self.backwards else k
        return Axis(width, width=width).at(start)

    def load(self, row: Index, column: Index) -> Value:
        return self.buffer.load(self.part, (column, row) if self.transposed else (row, column))

    def entry(self, i: Index, k: Index) -> Value:
        return self.load(self.at(i), self.at(k))


def triangular_solve(
    part: Part,
    node: Node,
    target: Buffer,
    a: Node,
    b: Node,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> None:
    transposed = transpose_a == left_side
    backwards = lower == transposed
    if a in unwritten_transposes(part, a):
        (a,), transposed = operation(a)[1], not transposed
    T = _Triangle(part, contiguous(part, a), a.shape[0], transposed, backwards, unit_diagonal)
    count = node.size // T.size
    along_rows = part.places.along_rows(target.lanes > 1)
    lanes = part.places.row_lanes(node.dtype) if along_rows else 1

    def read(place: Place) -> Value:
        return part.element(b, place if left_side else place[::-1])

    X = target if left_side else substitution.transposed(target)
    if lanes > 1 and count == 1:
        _solve_vector(T, read, X, Axis(T.size).along(min(lanes, _LONGEST_BLOCK)).width)
    elif lanes > 1 and not left_side:
        B, X = (part.places.buffer((T.size, count), node.dtype, node.varies) for _ in range(2))
        turn = partial(transposes.transpose, part, dtype=node.dtype)
        turn((T.size, count), read=partial(part.element, b), write=partial(B.store, part))
        _solve_matrix(T, partial(B.load, part), X, Axis(count).along(lanes))
        turn(node.shape, read=partial(X.load, part), write=partial(target.store, part))
    elif lanes > 1 and unwritten_transposes(part, b):
        _solve_matrix(T, partial(contiguous(part, b).load, part), X, Axis(count).along(lanes))
    else:
        _solve_matrix(T, read, X, Axis(count).along(lanes))


def _solve_matrix(T: _Triangle, B: transposes.Read, X: Buffer, axis: Axis) -> None:
    """One panel of columns after another. B isn't X, so a panel may overlap its neighbour."""
    part, lanes = T.part, max(X.lanes, axis.width)

    def solved(k: Index, j: Index) -> Value:
        return X.load(part, (T.at(k), j), fresh=True)

    def block(columns: list[Index], rows: list[Index]) -> None:
        tile = [[B((T.at(i), j)).splat(lanes) for j in columns] for i in rows]
        tile = substitution.subtract(part.code, tile, T.entry, solved, rows, columns)
        for i, row in zip(rows, substitution.substitute(tile, T.entry, rows, T.unit)):
            for j, x in zip(columns, row):
                X.store(part, (T.at(i), j), x)

    def panel(places: list[Place]) -> None:
        height = _TILE[0] if places[1:] else _LONGEST_BLOCK
        substitution.by_blocks(part.code, T.size, height, partial(block, [j for (j,) in places]))

    nests.visit(part.code, [axis.in_tiles(_TILE[1])], panel)
    part.forget()


def _solve_vector(T: _Triangle, b: transposes.Read, x: Buffer, width: int) -> None:
    """In square blocks of T, with the lanes along whichever of its axes lies together."""
    part, code = T.part, T.part.code
    first = substitution.first_height(T.size, width)
    lanes = range(width)[::-1] if T.backwards else range(width)

    def products(top: Index, left: Index) -> list[Value]:
        """One for each column of a block if T is transposed, and otherwise for each row."""
        if T.transposed:
            columns = [T.at(left.plus(k)) for k in range(width)]
            rows = T.at(top, width)
            return [T.load(rows, k) * x.load(part, (k, Index()), fresh=True) for k in columns]
        solved = x.load(part, (T.at(left, width), Index()), fresh=True)
        return [T.load(T.at(top.plus(k)), T.at(left, width)) * solved for k in range(width)]

    def known(top: Index) -> list[Value]:
        """What the unknowns above a block add to each of its rows."""
        sums: Sequence[Value] = products(top, Index())
        if T.transposed:
            sums = [*sums[:first], *[code.constant(0, x.dtype).splat(width)] * (width - first)]
        elif first < width:
            counts = vector([code.constant(k < first, bool) for k in lanes])
            sums = [where(counts, each, 0) for each in sums]

        def step(k: Value, *sums: Value) -> list[Value]:
            return [a + b for a, b in zip(sums, products(top, Index.of(k).plus(first)))]

        if top.terms:
            sums = code.count(top.plus(-first).value(code), step, sums, width)
        if T.transposed:
            return [reduce(Value.__add__, sums).lane(k) for k in lanes]
        return nests.each_across_lanes("add", sums)

    def block(rows: list[Index]) -> None:
        tile = [[b((T.at(i), Index()))] for i in rows]
        if rows[0] != Index():
            tile = [[own - above] for (own,), above in zip(tile, known(rows[0]))]
        for i, (value,) in zip(rows, substitution.substitute(tile, T.entry, rows, T.unit)):
            x.store(part, (T.at(i), Index()), value)

    substitution.by_blocks(code, T.size, width, block, alone=2)
    part.forget()
