"""The cheapest matching of rows to columns, by shortest augmenting paths.

Rows join one at a time. Each takes a column, whose owner takes another, and so on, until a free
column is taken or a row is left out. Prices on the columns make every such move cost at least 0,
so that Dijkstra's search finds the cheapest path.

A huge cost on one path enters the prices, where it would round the small costs away. So all sums
use double-word arithmetic.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg.double_word import DoubleWord

NONE = np.int32(-1)


class Matching(NamedTuple):
    """An assignment of rows to columns, with the prices that prove it optimal.

    Attributes:
        owners: The row assigned to each column, or `NONE`.
        prices: The dual variable of each column. A row's own column minimizes its cost + price.
    """

    owners: Array
    prices: DoubleWord


class _Exit(NamedTuple):
    """An augmenting path that ends by leaving a row unassigned.

    Attributes:
        column: The column whose row is left out, or `NONE` if that is the row being added.
        length: The cost of the path, including that of leaving the row out.
        forced: Whether leaving that row out has an infinite cost, which `length` then omits.
    """

    column: Array
    length: DoubleWord
    forced: Array


class _Search(NamedTuple):
    """The state of Dijkstra's search for the cheapest path from the new row.

    Attributes:
        distances: For each column, its price plus the length of the shortest known path to it.
        previous: For each column, the column before it on that path.
        settled: A mask of the columns whose shortest path is certain.
        column: The column settled last or, once the search is `done`, the end of the best path.
        radius: The distance of that column, or of the exit that was taken.
        exit: The best known path that leaves a row out.
        done: Whether the cheapest path has been found.
    """

    distances: DoubleWord
    previous: Array
    settled: Array
    column: Array
    radius: DoubleWord
    exit: _Exit
    done: Array


def match(cost: Array, unassigned: Array) -> Matching:
    """Return the cheapest matching for costs (N, D), and costs (N,) of leaving each row out.

    Costs are finite or +inf. As few rows as possible are left out at an infinite cost.
    """
    rows, columns = cost.shape
    largest = jnp.maximum(*(jnp.where(x < jnp.inf, abs(x), 0).max() for x in (cost, unassigned)))
    headroom = 2.0 ** math.ceil(math.log2(8 * rows))  # for the sums along a path
    scale = jnp.where(largest > jnp.finfo(cost.dtype).max / headroom, cost.dtype.type(headroom), 1)
    add_row = partial(_add_row, cost / scale, unassigned / scale)
    empty = Matching(jnp.full(columns, NONE), DoubleWord.of(jnp.zeros_like(cost[0])))
    owners, prices = lax.fori_loop(np.int32(0), np.int32(rows), add_row, empty)
    return Matching(owners, DoubleWord(prices.high * scale, prices.low * scale))


def _add_row(cost: Array, unassigned: Array, new: Array, matching: Matching) -> Matching:
    """Return the optimal matching and its dual prices once the row `new` joins `matching`.

    `cost` (N, D) has the cost of each pair of a row and a column, and `unassigned` (N,) that of
    leaving each row out. `matching` must be optimal for the rows added so far.
    """
    owners, prices = matching
    index, zero = jnp.arange(len(owners), dtype=np.int32), jnp.zeros((), cost.dtype)
    start = _Search(
        distances=DoubleWord.of(jnp.full_like(cost[0], jnp.inf)),
        previous=jnp.full_like(owners, NONE),
        settled=jnp.zeros(len(owners), bool),
        column=jnp.asarray(NONE),
        radius=DoubleWord.of(zero),
        exit=_Exit(jnp.asarray(NONE), DoubleWord.of(zero + jnp.inf), jnp.asarray(True)),
        done=jnp.asarray(False),
    )
    extend = partial(_extend, cost, unassigned, matching, new)
    found = lax.while_loop(lambda search: ~search.done, extend, start)

    def hand_over(path: tuple[Array, Array]) -> tuple[Array, Array]:
        column, changed = path
        before = found.previous[column]
        return before, jnp.where(index == column, _owner(owners, before, new), changed)

    _, changed = lax.while_loop(lambda path: path[0] != NONE, hand_over, (found.column, owners))
    rise = found.radius - found.distances.where(found.settled, found.radius)
    return Matching(changed, prices + rise)


def _extend(
    cost: Array, unassigned: Array, matching: Matching, new: Array, search: _Search
) -> _Search:
    """Take one step of Dijkstra's search for the cheapest way to add the row `new` to a matching.

    The paths are extended from the row that owns the column settled last (at first, from `new`) to
    every column, and to leaving that row out. Then the nearest unsettled column is settled. The
    search is done if that column is free, or if leaving a row out is cheaper. `cost` (N, D) has the
    cost of each pair, and `unassigned` (N,) that of leaving each row out.
    """
    (owners, prices), column = matching, search.column
    row, index = _owner(owners, column, new), jnp.arange(len(owners), dtype=np.int32)
    allowed, forced = cost[row] < jnp.inf, unassigned[row] == jnp.inf
    moves = prices + jnp.where(allowed, cost[row], 0)
    length = search.radius.where(column == NONE, search.radius - moves[column])

    reached = moves + length
    shorter = allowed & ~search.settled & (reached < search.distances)
    distances = reached.where(shorter, search.distances)

    old, own = search.exit, length + jnp.where(forced, 0, unassigned[row])
    better = jnp.where(forced == old.forced, own < old.length, old.forced)
    exit = _Exit(
        jnp.where(better, column, old.column), own.where(better, old.length), forced & old.forced
    )

    nearest = distances.least(~search.settled)
    # Among equals a free column comes first, since it ends the search.
    ranks = jnp.where(owners == NONE, index, index + len(index))
    rank = jnp.where(search.settled | (nearest < distances), 2 * len(index), ranks).min()
    following = jnp.where(rank < len(index), rank, rank - len(index))
    leaves = (nearest.high == jnp.inf) | (~exit.forced & (exit.length < nearest))
    return _Search(
        distances=distances,
        previous=jnp.where(shorter, column, search.previous),
        settled=search.settled | (~leaves & (index == following)),
        column=jnp.where(leaves, exit.column, following),
        radius=search.radius.where(exit.forced, exit.length).where(leaves, nearest),
        exit=exit,
        done=leaves | (rank < len(index)),
    )


def _owner(owners: Array, column: Array, new: Array) -> Array:
    return jnp.where(column == NONE, new, owners[column])
