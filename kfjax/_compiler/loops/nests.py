"""Loops over the elements of an array, in tiles that fit the registers.

Where members fill the lanes, an element is a vector already. Otherwise the lanes run along one
axis. A last tile that doesn't fit moves back and overlaps its neighbour, so that no access needs a
mask; what a nest writes must therefore not be what it reads.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from kfjax._compiler.ir import operations
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.values import Value, intrinsic, shuffle, where
from kfjax._compiler.loops.indices import Index, Place

_UNROLLED_TERMS = 16  # in all accumulators together
_UNROLLED_VECTORS = 4  # of one row
_TURNS = 4
# The terms that one accumulator takes before it joins a compensated total. A product's tile has too
# many accumulators to join them as often.
BLOCK, _PRODUCT_BLOCK = 64, 256


class Axis(NamedTuple):
    """One loop.

    Attributes:
        runtime: The size, if the code must not depend on it.
        tile: The elements, or vectors, that one pass takes.
        width: The lanes along it.
    """

    size: int
    runtime: Value | None = None
    tile: int = 1
    width: int = 1

    @property
    def stop(self) -> Value | int:
        return self.size if self.runtime is None else self.runtime

    @property
    def vectors(self) -> int:
        return -(-self.size // self.width)

    def along(self, lanes: int) -> "Axis":
        """With as many of those lanes as fit."""
        return self._replace(width=min(lanes, 1 << self.size.bit_length() - 1))

    def in_tiles(self, most: int) -> "Axis":
        """With the smallest tile that takes no more passes than one of `most` would."""
        passes = -(-self.vectors // most)
        return self._replace(tile=-(-self.vectors // passes))

    def at(self, position: Index | Value | int) -> Index:
        return Index(stride=int(self.width > 1), width=self.width).plus(position)


def lane_zero(index: Index) -> Index:
    """Where a vector along a row starts."""
    return Index(index.constant, index.terms)


def visit(
    code: Code, axes: Sequence[Axis], body: Callable[[list[Place]], None], lower: bool = False
) -> None:
    """Call `body` with the places of each tile of the axes, or of their `lower` triangle."""

    def descend(chosen: list[list[Index]]) -> None:
        if len(chosen) == len(axes):
            return body(list(itertools.product(*chosen)))
        axis = axes[len(chosen)]
        span = axis.tile * axis.width
        if axis.runtime is None and span >= axis.size:
            starts = [min(k * axis.width, axis.size - axis.width) for k in range(axis.vectors)]
            return descend([*chosen, list(map(axis.at, starts))])

        def tile(start: Value) -> None:
            if span > 1 and (axis.runtime is not None or axis.size % span):
                start = intrinsic("smin", start, axis.stop - span)
            descend([*chosen, [axis.at(start).plus(k * axis.width) for k in range(axis.tile)]])

        last_row = chosen[0][-1].value(code).lane(axes[0].width - 1) if lower and chosen else None
        code.count(axis.stop if last_row is None else last_row + 1, tile, step=span)
        return None

    descend([])


def fold(
    code: Code,
    axes: Sequence[Axis],
    name: str,
    dtype: np.dtype,
    terms: Callable[[Place], list[Value]],
    count: int,
    lanes: int,
) -> Sequence[Value]:
    """Combine `count` terms of that many lanes over the axes, of which the last may have lanes."""
    neutral = code.constant(operations.identity(name, dtype), dtype)

    def descend(place: Place, sums: Sequence[Value], fresh: Value | None = None) -> Sequence[Value]:
        if len(place) == len(axes):
            new = [x if fresh is None else where(fresh, x, neutral) for x in terms(place)]
            return [operations.combine(name, [a, x]) for a, x in zip(sums, new)]
        axis = axes[len(place)]
        last = axis.stop - axis.width
        passes = math.prod(each.size // each.width for each in axes[len(place) :])
        short = axes[-1].width == 1 or passes <= _UNROLLED_VECTORS

        def step(first: Value | int, k: Value, *sums: Value) -> Sequence[Value]:
            return descend((*place, axis.at(k).plus(first)), sums)

        if axis.runtime is None and short and passes * count <= _UNROLLED_TERMS:
            for k in range(0, axis.size - axis.width + 1, axis.width):
                sums = descend((*place, axis.at(k)), sums)
        elif rounds and (axis.runtime is not None or passes > 4 * block):
            span = axis.width * max(block * (axis.size // axis.width) // max(passes, 1), 1)

            def partial_sums(first: Value, count: Value) -> Sequence[Value]:
                return code.count(count, partial(step, first), start, axis.width)

            sums = _sum_of_blocks(code, last + 1, span, partial_sums, sums)
        else:
            sums = code.count(last + 1, partial(step, 0), sums, axis.width)
        if axis.width > 1 and (axis.runtime is not None or axis.size % axis.width):
            uncounted = axis.at(axis.stop % axis.width).value(code) >= axis.width
            sums = descend((*place, axis.at(last)), sums, uncounted)
        return sums

    across = axes[-1].width if axes else 1
    start = [neutral.splat(max(lanes, across))] * count
    rounds, block = name == "add" and dtype.kind == "f", BLOCK if count <= 8 else _PRODUCT_BLOCK
    sums = descend((), start)
    return each_across_lanes(name, sums) if across > 1 else sums


def _sum_of_blocks(
    code: Code,
    stop: Value | int,
    span: int,
    partial_sums: Callable[[Value, Value], Sequence[Value]],
    start: Sequence[Value],
) -> Sequence[Value]:
    """Add `partial_sums(first, count)` of each block of `span` indices to the sums in `start`.

    The error then grows with the length of a block, and not with that of the whole sum.
    """

    def add_block(first: Value, *carry: Value) -> list[Value]:
        terms = partial_sums(first, intrinsic("smin", stop - first, span))
        pairs = map(add_compensated, carry[::2], carry[1::2], terms)
        return [x for pair in pairs for x in pair]

    zero = code.constant(0, start[0].dtype).splat(start[0].width)
    return code.count(stop, add_block, [x for total in start for x in (total, zero)], span)[::2]


def add_compensated(total: Value, error: Value, term: Value) -> tuple[Value, Value]:
    """Return the next total of Kahan's summation, and what rounding has left out of that total."""
    corrected = error + term
    new = total + corrected
    return new, where(abs(new) < np.inf, corrected - (new - total), 0)


def fold_in_turns(
    code: Code,
    size: int,
    name: str,
    dtype: np.dtype,
    terms: Callable[[Place], list[Value]],
    count: int,
    lanes: int,
) -> Sequence[Value]:
    """`fold` over one axis without lanes, for so few sums that each would wait for itself."""

    def several(place: Place) -> list[Value]:
        return [x for k in range(_TURNS) for x in terms((place[0].times(_TURNS).plus(k),))]

    sums = list(fold(code, [Axis(size // _TURNS)], name, dtype, several, _TURNS * count, lanes))
    for k in range(size - size % _TURNS, size):
        sums += terms((Index(k),))
    return [reduce(lambda *x: operations.combine(name, x), sums[k::count]) for k in range(count)]


def across_lanes(name: str, x: Value) -> Value:
    """Combine the lanes, always in the same order."""
    while x.width > 2:
        halves = range(x.width // 2), range(x.width // 2, x.width)
        x = operations.combine(name, [shuffle(x, None, half) for half in halves])
    return operations.combine(name, [x.lane(lane) for lane in range(x.width)])


def each_across_lanes(name: str, vectors: Sequence[Value]) -> list[Value]:
    """`across_lanes` of each. Two vectors that are half done go on as one, which saves shuffles."""
    width = vectors[0].width
    if len(vectors) == 1:
        return [across_lanes(name, vectors[0])]
    homes, half = [(k, 0) for k in range(len(vectors))], width // 2
    while half:
        low = [k + (width - half) * bool(k & half) for k in range(width)]
        vectors = [
            operations.combine(name, [shuffle(a, b, [k + up for k in low]) for up in (0, half)])
            for a, b in itertools.zip_longest(vectors[::2], vectors[1::2])
        ]
        homes, half = [(k // 2, lane + k % 2 * half) for k, lane in homes], half // 2
    return [vectors[k].lane(lane) for k, lane in homes]


def tiled(axes: Sequence[Axis], tiled_axes: Sequence[int], registers: int) -> list[Axis]:
    """With the tiles that cost the fewest cycles for a product, on one or two of the axes."""

    def cost(tiles: tuple[int, ...]) -> tuple[float, int]:
        passes = math.prod(-(-axes[k].vectors // tile) for k, tile in zip(tiled_axes, tiles))
        # A pass waits for its products, for its loads, or for the last pass's sums.
        return passes * (max(math.prod(tiles), sum(tiles), 4) + 1), math.prod(tiles)

    def fits(tiles: tuple[int, ...]) -> bool:
        """The sums, a row of one factor, and an element of the other."""
        return math.prod(tiles) + (tiles[1] if tiles[1:] else 0) + 1 <= registers

    ranges = [
        range(1, (min(axes[k].vectors, registers) if axes[k].runtime is None else 1) + 1)
        for k in tiled_axes
    ]
    fitting = (tiles for tiles in itertools.product(*ranges) if fits(tiles))
    chosen = dict(zip(tiled_axes, min(fitting, key=cost)))
    return [axis._replace(tile=chosen.get(k, 1)) for k, axis in enumerate(axes)]
