"""What triangular solves and Cholesky's factorization share: rows found from those above.

Nearly all the work is `subtract`, whose loop is that of a product.
"""

from collections.abc import Callable, Sequence

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops.indices import Index
from kfjax._compiler.loops.memory import Buffer

Entry = Callable[[Index, Index], Value]
Tile = list[list[Value]]


def transposed(matrix: Buffer) -> Buffer:
    return matrix._replace(strides=matrix.strides[::-1])


def by_blocks(
    code: Code, size: int, height: int, body: Callable[[list[Index]], None], alone: int = 1
) -> None:
    """Call `body` with each block of rows: the first few `alone`, and the others in a loop.

    The short block comes first, where nothing is to be subtracted.
    """
    start = 0
    for stop in range(first_height(size, height), size + 1, height)[:alone]:
        body([Index(k) for k in range(start, stop)])
        start = stop
    if start < size:
        code.count(
            size - start,
            lambda top: body([Index.of(top).plus(start + k) for k in range(height)]),
            step=height,
        )


def first_height(size: int, height: int) -> int:
    return (size - 1) % height + 1


def subtract(
    code: Code, tile: Tile, T: Entry, X: Entry, rows: Sequence[Index], columns: Sequence[Index]
) -> Tile:
    """A tile less the sum of T[row, k] X[k, column], over all k before the first row."""
    if rows[0] == Index():
        return tile

    def step(k: Value, *sums: Value) -> list[Value]:
        solved, remaining = [X(Index.of(k), j) for j in columns], iter(sums)
        factors = (T(i, Index.of(k)) for i in rows)
        return [next(remaining) - factor * x for factor in factors for x in solved]

    sums = iter(code.count(rows[0].value(code), step, [x for row in tile for x in row]))
    return [[next(sums) for _ in columns] for _ in rows]


def substitute(tile: Tile, T: Entry, rows: Sequence[Index], unit: bool = False) -> Tile:
    """Solve with the triangle of T in these rows, whose diagonal may be taken as `unit`."""
    solved: Tile = []
    for i, row in zip(rows, tile):
        for k, above in zip(rows, solved):
            row = eliminate(row, T(i, k), above)
        solved.append(row if unit else divide(row, T(i, i)))
    return solved


def eliminate(row: Sequence[Value], factor: Value, above: Sequence[Value]) -> list[Value]:
    return [x - factor * y for x, y in zip(row, above)]


def divide(row: Sequence[Value], pivot: Value) -> list[Value]:
    """By a reciprocal, which needn't wait for the row."""
    return [x * (1 / pivot) for x in row]
