"""Writes an array to memory: a rule for each primitive whose elements aren't computed alone."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import lax

from kfjax._compiler.graph import windows
from kfjax._compiler.graph.entries import REDUCTIONS
from kfjax._compiler.graph.nodes import Kind, Node, operation
from kfjax._compiler.native import nests, operations, triangles, views
from kfjax._compiler.native.indices import Index, Place
from kfjax._compiler.native.ir import Value, where
from kfjax._compiler.native.memory import Buffer, row_major
from kfjax._compiler.native.nests import Axis
from kfjax._compiler.native.operations import UnsupportedError
from kfjax._compiler.native.parts import Part

Move = Callable[[Place], Place]


def each(part: Part, axes: Sequence[Axis], body: Callable[[Place], None]) -> None:
    """Run `body` at every place."""

    def tile(places: list[Place]) -> None:
        for place in places:
            body(place)

    nests.visit(part.code, axes, tile)
    part.forget()


def elementwise_axes(part: Part, node: Node, lanes: int, axes: Sequence[Axis]) -> list[Axis]:
    """The loops in which to read all of a node, with lanes along its rows unless it has `lanes`."""
    axes = list(axes)
    if unrolled := _unrolled_axes(part, node):
        return axes[:-unrolled] + [axis._replace(tile=axis.size) for axis in axes[-unrolled:]]
    if long := [k for k, axis in enumerate(axes) if axis.size > 1]:
        last = axes[long[-1]].along(part.row_lanes(node.dtype) if lanes == 1 else 1)
        short = last.runtime is None and last.vectors <= 2
        axes[long[-1]] = last._replace(tile=last.vectors if short else 1)
    return axes


def _unrolled_axes(part: Part, node: Node) -> int:
    """How many last axes choose between values, and so need constant indices."""
    if node in part.places.buffers:
        return 0
    if node.kind in (Kind.STACK, Kind.SERIES):
        return len(node.shape) - (node.kind is Kind.SERIES)
    name, args = operation(node)
    if node.kind is Kind.RESULT and operations.is_elementwise(name):
        return max(_unrolled_axes(part, x) for x in args)
    return 0


def _has_triangles(part: Part, node: Node) -> bool:
    name, args = operation(node)
    if node in part.places.buffers or not operations.is_elementwise(name) or len(node.shape) != 2:
        return False
    own = name == "select_n" and triangles.sides(args[0]) is not None
    return own or any(x.shape == node.shape and _has_triangles(part, x) for x in args)


def _each_by_triangles(part: Part, size: int, body: Callable[[Place], None]) -> None:
    def opposite(i: Value, j: Value) -> None:
        below, above = (Index.of(i), Index.of(j)), (Index.of(j), Index.of(i))
        part.sides |= {below: triangles.BELOW, above: triangles.ABOVE}
        body(below)
        body(above)

    def diagonal(i: Value) -> None:
        part.sides[Index.of(i), Index.of(i)] = triangles.ON
        body((Index.of(i), Index.of(i)))

    part.code.count(size - 1, lambda i: part.code.count(i + 1, partial(opposite, i + 1)))
    part.code.count(size, diagonal)
    part.forget()


def copy(part: Part, node: Node, target: Buffer, move: Move = lambda place: place) -> None:
    """Put each element of a node at its moved place in the target."""

    def put(place: Place) -> None:
        target.store(part, move(place), part.element(node, place))

    if target.lanes > 1 and _has_triangles(part, node) and not _unrolled_axes(part, node):
        _each_by_triangles(part, node.shape[0], put)
    elif node.size:
        each(part, elementwise_axes(part, node, target.lanes, part.axes(node)), put)


def write(part: Part, node: Node) -> None:
    """Give a node its buffer."""
    places, (name, args) = part.places, operation(node)
    is_simple = node.kind is not Kind.RESULT or views.is_view(name, node)
    if is_simple or (operations.is_elementwise(name) and _keeps_shape(name, node)):
        target = places.room(node)
        copy(part, node, target)
        places.buffers[node] = target
    elif name == "reshape" and node.args[0].detail.params["dimensions"] is None:
        source = contiguous(part, args[0])
        strides = row_major(node.shape, source.strides[-1])
        places.buffers[node] = source._replace(strides=strides)
    elif name in _RULES:
        _RULES[name](part, node, places.allocate(node), *args, **node.args[0].detail.params)
    else:
        raise UnsupportedError(f"it uses {name}")


def _keeps_shape(name: str, node: Node) -> bool:
    return name != "bitcast_convert_type" or node.shape == operation(node)[1][0].shape


def contiguous(part: Part, node: Node) -> Buffer:
    """A buffer that holds a node without gaps: its own, if it has such a one."""
    found = part.places.buffers.get(node)
    if found and found.strides == row_major(node.shape, found.strides[-1] if node.shape else 0):
        return found
    target = part.places.room(node)
    copy(part, node, target)
    return target


def _contract(
    part: Part,
    node: Node,
    target: Buffer,
    summed: list[Axis],
    name: str,
    term: Callable[[Part, Place, Place], Value],
    tiled_axes: Sequence[int],
) -> None:
    """target[place] is term(part, place, k), combined over all places k of the summed axes."""
    axes = part.axes(node)
    if any(axis.size == 0 for axis in summed):
        neutral = part.code.constant(operations.identity(name, node.dtype), node.dtype)
        return each(part, axes, lambda place: target.store(part, place, neutral))
    if target.lanes == 1:
        axes, summed = _with_row_lanes(part, node, axes, summed, term)
    axes = nests.tiled(axes, tiled_axes, part.places.processor.registers if tiled_axes[1:] else 6)
    lanes = max([target.lanes] + [axis.width for axis in axes])

    def tile(places: list[Place]) -> None:
        def terms(k: Place) -> list[Value]:
            part.known = {}
            return [term(part, place, k) for place in places]

        sums = nests.fold(part.code, summed, name, node.dtype, terms, len(places), lanes)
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
        trial, axis = Part("trial", part.places), both[k].along(part.row_lanes(node.dtype))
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
        both[best] = both[best].along(part.row_lanes(node.dtype))
    return both[:kept], both[kept:]


def _at(axes: list[Axis], kept: int, chosen: int | None, axis: Axis) -> tuple[Place, Place]:
    place = tuple(axis.at(0) if k == chosen else Index() for k in range(len(axes)))
    return place[:kept], place[kept:]


def _merge(rank: int, *placed: tuple[Sequence[int], Sequence[Index]], rest: Place) -> Place:
    """A place with given indices at given axes, and the `rest` at the others."""
    fixed, others = {axis: k for axes, at in placed for axis, k in zip(axes, at)}, iter(rest)
    return tuple(fixed[axis] if axis in fixed else next(others) for axis in range(rank))


def _dot(part: Part, node: Node, target: Buffer, a: Node, b: Node, **params: Any) -> None:
    (a_summed, b_summed), (a_batch, b_batch) = params["dimension_numbers"]
    batch, split = len(a_batch), len(a.shape) - len(a_summed)
    add, multiply = ("or", "and") if node.dtype == bool else ("add", "mul")

    def term(part: Part, place: Place, k: Place) -> Value:
        left = _merge(len(a.shape), (a_summed, k), (a_batch, place), rest=place[batch:split])
        right = _merge(len(b.shape), (b_summed, k), (b_batch, place), rest=place[split:])
        factors = part.element(a, left), part.element(b, right)
        return operations.combine(multiply, [operations.convert(x, node.dtype) for x in factors])

    ends = [end - 1 for start, end in [(batch, split), (split, len(node.shape))] if end > start]
    _contract(part, node, target, [part.axes(a)[axis] for axis in a_summed], add, term, ends)


def _reduce(
    name: str, part: Part, node: Node, target: Buffer, x: Node, *, axes: Any, **_: Any
) -> None:
    axes = sorted(axes)

    def term(part: Part, place: Place, k: Place) -> Value:
        return part.element(x, _merge(len(x.shape), (axes, k), rest=place))

    summed = [part.axes(x)[axis] for axis in axes]
    _contract(part, node, target, summed, name, term, range(len(node.shape))[-1:])


def _accumulate(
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

    def tile(rests: list[Place]) -> None:
        def step(k: Value, *sums: Value) -> list[Value]:
            part.known = {}
            index = Index.of(k).times(-1).plus(along.stop - 1) if reverse else Index.of(k)
            places = [(*rest[:axis], index, *rest[axis:]) for rest in rests]
            new = [
                operations.combine(name, [a, part.element(x, at)]) for a, at in zip(sums, places)
            ]
            for place, value in zip(places, new):
                target.store(part, place, value)
            return new

        part.code.count(along.stop, step, [neutral] * len(rests))

    nests.visit(part.code, others, tile)
    part.forget()


def _shifted(axis: int, distance: int, place: Place) -> Place:
    return (*place[:axis], place[axis].plus(distance), *place[axis + 1 :])


def _concatenate(part: Part, node: Node, target: Buffer, *pieces: Node, dimension: int) -> None:
    start = 0
    for piece in pieces:
        copy(part, piece, target, partial(_shifted, dimension, start))
        start += piece.shape[dimension]


def _stack(part: Part, node: Node, target: Buffer, *pieces: Node, axis: int) -> None:
    for k, piece in enumerate(pieces):
        copy(part, piece, target, lambda at, k=k: (*at[:axis], Index(k), *at[axis:]))  # type: ignore[misc]


def _pad(
    part: Part, node: Node, target: Buffer, x: Node, fill: Node, *, padding_config: Any
) -> None:
    axes = elementwise_axes(part, node, target.lanes, part.axes(node))
    each(part, axes, lambda place: target.store(part, place, part.element(fill)))
    kept = [  # Negative padding cuts some away.
        range(max(-(low // (gap + 1)), 0), min(size, -((low - padded) // (gap + 1))))
        for size, padded, (low, _, gap) in zip(x.shape, node.shape, padding_config)
    ]

    def put(place: Place) -> None:
        source = tuple(k.plus(own.start) for k, own in zip(place, kept))
        moved = (k.times(gap + 1).plus(low) for k, (low, _, gap) in zip(source, padding_config))
        target.store(part, tuple(moved), part.element(x, source))

    if all(kept):
        each(part, elementwise_axes(part, x, target.lanes, [Axis(len(own)) for own in kept]), put)


def _update_slice(
    part: Part, node: Node, target: Buffer, x: Node, new: Node, *starts: Node
) -> None:
    copy(part, x, target)
    copy(part, new, target, lambda place: views.window(part, place, x, new, starts))


def _scatter(
    name: str | None,
    part: Part,
    node: Node,
    target: Buffer,
    x: Node,
    _: Node,
    new: Node,
    **params: Any,
) -> None:
    if windows.applies_function(node.args[0].detail):
        raise UnsupportedError("it uses .at[...].apply")

    def put(place: Place) -> None:
        nearest, inside = views.indexed(part, node.args[0], place)
        old, value = target.load(part, nearest, fresh=True), part.element(new, place)
        value = value if name is None else operations.combine(name, [old, value])
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        target.store(part, nearest, value if clips else where(inside, value, old))

    copy(part, x, target)
    if new.size:
        each(part, part.axes(new), put)


_RULES: dict[str, Callable[..., None]] = {
    **{name: partial(_reduce, op.name) for name, op in REDUCTIONS.items()},
    **{f"scatter-{name}": partial(_scatter, name) for name in ("add", "sub", "mul", "min", "max")},
    "concatenate": _concatenate,
    "cummax": partial(_accumulate, "max"),
    "cummin": partial(_accumulate, "min"),
    "cumprod": partial(_accumulate, "mul"),
    "cumsum": partial(_accumulate, "add"),
    "dot_general": _dot,
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "scatter": partial(_scatter, None),
    "stack": _stack,
}
