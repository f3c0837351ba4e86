"""Products, reductions and running sums: the primitives that combine elements along axes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.ir import operations
from kfjax._compiler.ir.values import Value, intrinsic
from kfjax._compiler.loops import nests, panels
from kfjax._compiler.loops.copying import each, elementwise_axes
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part

_LONG = 32  # terms in a sum


def _contract(
    part: Part,
    node: Node,
    target: Buffer,
    summed: list[Axis],
    name: str,
    term: Callable[[Part, Place, Place], Value],
    tiled_axes: Sequence[int],
    cheap: bool = False,
) -> None:
    """target[place] is term(part, place, k), combined over all places k of the summed axes.

    If a term is `cheap`, the code may hold many of them.
    """
    axes = part.axes(node)
    if any(axis.size == 0 for axis in summed):
        neutral = part.code.constant(operations.identity(name, node.dtype), node.dtype)
        return each(part, axes, lambda place: target.store(part, place, neutral))
    if along_rows := part.places.along_rows(target.lanes > 1):
        axes, summed = _with_row_lanes(part, node, axes, summed, term)
    wide = cheap and along_rows
    registers = part.places.processor.registers if tiled_axes[1:] else 9 if wide else 6
    axes = nests.tiled(axes, tiled_axes, registers)
    is_long = len(summed) == 1 and summed[0] == Axis(summed[0].size) and summed[0].size >= _LONG
    lanes = max([target.lanes] + [axis.width for axis in axes])

    def tile(places: list[Place]) -> None:
        def terms(k: Place) -> list[Value]:
            part.known = {}
            return [term(part, place, k) for place in places]

        rest = name, node.dtype, terms, len(places), lanes
        if wide and is_long and len(places) <= 2:
            sums = nests.fold_in_turns(part.code, summed[0].size, *rest)
        else:
            sums = nests.fold(part.code, summed, *rest)
        for place, value in zip(places, sums):
            target.store(part, place, value)

    nests.visit(part.code, axes, tile, lower=node in part.places.halves)
    part.forget()


def _with_row_lanes(
    part: Part, node: Node, axes: list[Axis], summed: list[Axis], term: Any
) -> tuple[list[Axis], list[Axis]]:
    """Lanes along a kept axis or the last summed one: whichever takes the fewest instructions."""
    both, kept = axes + summed, len(axes)

    def cost(k: int) -> float:
        trial, axis = Part("trial", part.places), both[k].along(part.places.row_lanes(node.dtype))
        trial.scalars = {
            x: Value(trial.code, "%x", v.dtype, v.width, 0) for x, v in part.scalars.items()
        }
        term(trial, *_at(both, kept, None, axis))
        before = trial.code.size
        term(trial, *_at(both, kept, k, axis))
        ending = 2 * math.log2(axis.width) / axis.vectors if k >= kept else 0
        return (trial.code.size - before + ending) * axis.vectors / axis.size

    candidates = [
        k for k, axis in enumerate(both) if axis.size > 1 and (k < kept or k == len(both) - 1)
    ]
    if candidates:
        best = min(reversed(candidates), key=cost) if candidates[1:] else candidates[0]
        both[best] = both[best].along(part.places.row_lanes(node.dtype))
    return both[:kept], both[kept:]


def _at(axes: list[Axis], kept: int, chosen: int | None, axis: Axis) -> tuple[Place, Place]:
    place = tuple(axis.at(0) if k == chosen else Index() for k in range(len(axes)))
    return place[:kept], place[kept:]


def _merge(rank: int, *placed: tuple[Sequence[int], Sequence[Index]], rest: Place) -> Place:
    """A place with given indices at given axes, and the `rest` at the others."""
    fixed, others = {axis: k for axes, at in placed for axis, k in zip(axes, at)}, iter(rest)
    return tuple(fixed[axis] if axis in fixed else next(others) for axis in range(rank))


def dot(part: Part, node: Node, target: Buffer, a: Node, b: Node, **params: Any) -> None:
    (a_summed, b_summed), (a_batch, b_batch) = params["dimension_numbers"]
    batch, split = len(a_batch), len(a.shape) - len(a_summed)
    of_matrices = len(a.shape) == len(b.shape) == 2 and len(a_summed) == 1 and not batch
    along_rows = part.places.along_rows(target.lanes > 1)
    if of_matrices and along_rows and panels.suits(part, node, a, b, *b_summed):
        return panels.multiply(part, node, target, a, b, a_summed[0], b_summed[0])
    add, multiply = ("or", "and") if node.dtype == bool else ("add", "mul")

    def term(part: Part, place: Place, k: Place) -> Value:
        left = _merge(len(a.shape), (a_summed, k), (a_batch, place), rest=place[batch:split])
        right = _merge(len(b.shape), (b_summed, k), (b_batch, place), rest=place[split:])
        factors = part.element(a, left), part.element(b, right)
        return operations.combine(multiply, [operations.convert(x, node.dtype) for x in factors])

    ends = [end - 1 for start, end in [(batch, split), (split, len(node.shape))] if end > start]
    summed = [part.axes(a)[axis] for axis in a_summed]
    return _contract(part, node, target, summed, add, term, ends, cheap=True)


def reduce(
    name: str, part: Part, node: Node, target: Buffer, x: Node, *, axes: Any, **_: Any
) -> None:
    axes = sorted(axes)

    def term(part: Part, place: Place, k: Place) -> Value:
        return part.element(x, _merge(len(x.shape), (axes, k), rest=place))

    summed = [part.axes(x)[axis] for axis in axes]
    _contract(part, node, target, summed, name, term, range(len(node.shape))[-1:])


def accumulate(
    name: str, part: Part, node: Node, target: Buffer, x: Node, *, axis: int, reverse: bool
) -> None:
    others = part.axes(node)
    along = others.pop(axis)
    if others and axis < len(others):
        others = elementwise_axes(part, node, target.lanes, others)
    lanes = max([target.lanes] + [each.width for each in others])
    neutral = part.code.constant(operations.identity(name, node.dtype), node.dtype).splat(lanes)
    if others:  # Several sums at once hide the time that each addition takes.
        others = nests.tiled(others, [len(others) - 1], 5)

    def running(rests: list[Place], first: Value | int, count: Value | int, finish: Any) -> Any:
        """Store `finish(position, sum)` of the running sums over `count` indices from `first`."""

        def step(k: Value, *sums: Value) -> list[Value]:
            part.known, index = {}, Index.of(k).plus(first)
            index = index.times(-1).plus(along.stop - 1) if reverse else index
            places = [(*rest[:axis], index, *rest[axis:]) for rest in rests]
            new = [
                operations.combine(name, [a, part.element(x, at)]) for a, at in zip(sums, places)
            ]
            for position, (place, value) in enumerate(zip(places, new)):
                target.store(part, place, finish(position, value))
            return new

        return part.code.count(count, step, [neutral] * len(rests))

    def at_once(rests: list[Place]) -> None:
        running(rests, 0, along.stop, lambda _, value: value)

    def in_blocks(rests: list[Place]) -> None:
        """Each block's sums start anew, and are added to a compensated total of those before."""

        def block(first: Value, *carry: Value) -> list[Value]:
            totals, errors = carry[::2], carry[1::2]
            count = intrinsic("smin", along.stop - first, nests.BLOCK)
            sums = running(rests, first, count, lambda k, value: totals[k] + (errors[k] + value))
            return [x for pair in map(nests.add_compensated, totals, errors, sums) for x in pair]

        part.code.count(along.stop, block, [neutral] * (2 * len(rests)), nests.BLOCK)

    is_long = along.runtime is not None or along.size > 2 * nests.BLOCK
    rounds = name == "add" and node.dtype.kind == "f"
    nests.visit(part.code, others, in_blocks if is_long and rounds else at_once)
    part.forget()
