"""Writes an array to memory: a rule for each primitive whose elements aren't computed alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import lax

from kfjax._compiler.graph.nodes import Kind, Node, operation
from kfjax._compiler.ir import operations
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.ir.values import where
from kfjax._compiler.loops import cholesky, solves, sums, views
from kfjax._compiler.loops.copying import contiguous, copy, each, elementwise_axes
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer, row_major
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part
from kfjax._compiler.ops import REDUCTIONS


def write(part: Part, node: Node) -> None:
    """Give a node its buffer."""
    places, (name, args) = part.places, operation(node)
    is_simple = node.kind is not Kind.RESULT or views.is_view(name, node)
    if node in places.patches:
        target = places.buffers[places.patches[node]]
        part.forget()
        if name == "select_n":
            copy(part, node, target)
        else:
            _RULES[name](part, node, target, *args, **node.args[0].detail.params)
        places.buffers[node] = target
    elif is_simple or (operations.is_elementwise(name) and _keeps_shape(name, node)):
        target = places.room(node)
        part.forget()
        crossed = copy(part, node, target)
        # Lanes along a row overlap, and would read what they have written.
        if not places.along_rows(target.lanes > 1):
            target.region.crossed = crossed
        places.buffers[node] = target
    elif name == "reshape":
        source = contiguous(part, args[0])
        strides = row_major(node.shape, source.strides[-1])
        places.buffers[node] = source._replace(strides=strides)
    elif name in _RULES:
        _RULES[name](part, node, places.allocate(node), *args, **node.args[0].detail.params)
    else:
        raise UnsupportedError(f"it uses {name}")


def _keeps_shape(name: str, node: Node) -> bool:
    return name != "bitcast_convert_type" or node.shape == operation(node)[1][0].shape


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


def _start_from(part: Part, x: Node, target: Buffer) -> None:
    """Copy an array that is about to be updated, unless that happens in place."""
    if part.places.buffers.get(x) is not target:
        copy(part, x, target)


def _update_slice(
    part: Part, node: Node, target: Buffer, x: Node, new: Node, *starts: Node
) -> None:
    _start_from(part, x, target)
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
    def put(place: Place) -> None:
        nearest, inside = views.indexed(part, node.args[0], place)
        old, value = target.load(part, nearest, fresh=True), part.element(new, place)
        value = value if name is None else operations.combine(name, [old, value])
        clips = params["mode"] == lax.GatherScatterMode.CLIP
        target.store(part, nearest, value if clips else where(inside, value, old))

    _start_from(part, x, target)
    if new.size:
        each(part, part.axes(new), put)


_RULES: dict[str, Callable[..., None]] = {
    **{name: partial(sums.reduce, op.name) for name, op in REDUCTIONS.items()},
    **{f"scatter-{name}": partial(_scatter, name) for name in ("add", "sub", "mul", "min", "max")},
    "cholesky": cholesky.cholesky,
    "concatenate": _concatenate,
    "cummax": partial(sums.accumulate, "max"),
    "cummin": partial(sums.accumulate, "min"),
    "cumprod": partial(sums.accumulate, "mul"),
    "cumsum": partial(sums.accumulate, "add"),
    "dot_general": sums.dot,
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "scatter": partial(_scatter, None),
    "stack": _stack,
    "triangular_solve": solves.triangular_solve,
}
