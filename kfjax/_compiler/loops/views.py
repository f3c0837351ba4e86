"""Primitives that only choose elements: from a place in the result, each reads its operand."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np
from jax import lax

from kfjax._compiler.front import windows
from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX
from kfjax._compiler.ir.values import Value, vector, where
from kfjax._compiler.loops.indices import Index, Place, clamp
from kfjax._compiler.loops.nests import lane_zero


class Source(Protocol):
    code: Code

    def element(self, node: Node, place: Place = ()) -> Value: ...


def _broadcast(place: Place, x: Node, *, broadcast_dimensions: Any, **_: Any) -> Place:
    return tuple(
        place[k] if size > 1 else Index() for k, size in zip(broadcast_dimensions, x.shape)
    )


def _slice(place: Place, x: Node, *, start_indices: Any, strides: Any, **_: Any) -> Place:
    steps = strides or [1] * len(place)
    return tuple(k.times(step).plus(start) for k, step, start in zip(place, steps, start_indices))


def _reverse(place: Place, x: Node, *, dimensions: Any) -> Place:
    return tuple(
        k.times(-1).plus(x.shape[axis] - 1) if axis in dimensions else k
        for axis, k in enumerate(place)
    )


def _transpose(place: Place, x: Node, *, permutation: Any) -> Place:
    return tuple(place[permutation.index(axis)] for axis in range(len(place)))


_PLACES: dict[str, Callable[..., Place]] = {
    "broadcast_in_dim": _broadcast,
    "rev": _reverse,
    "slice": _slice,
    "transpose": _transpose,
}


def keeps_axes(node: Node) -> bool:
    """Whether a reshape only adds or drops axes of size 1."""
    shapes = node.args[0].args[0].shape, node.shape
    before, after = ([size for size in shape if size != 1] for shape in shapes)
    return before == after


def _same_axes(source: Source, node: Node, place: Place, x: Node) -> Value:
    kept = (k for k, size in zip(place, node.shape) if size != 1)
    return source.element(x, tuple(Index() if size == 1 else next(kept) for size in x.shape))


def _split(source: Source, node: Node, place: Place, x: Node, *, sizes: Any, axis: int) -> Value:
    moved = place[axis].plus(int(sum(sizes[: node.detail])))
    return source.element(x, (*place[:axis], moved, *place[axis + 1 :]))


def _unstack(source: Source, node: Node, place: Place, x: Node, *, axis: int) -> Value:
    return source.element(x, (*place[:axis], Index(node.detail), *place[axis:]))


def _iota(source: Source, node: Node, place: Place, *, dimension: int, **_: Any) -> Value:
    if node.dtype.kind in "iu":
        return counted(source.code, place[dimension], node.dtype)
    return place[dimension].value(source.code).astype(node.dtype)


def counted(code: Code, index: Index, dtype: np.dtype) -> Value:
    """An index as an integer of that type, which it takes before it spreads over the lanes."""
    steps = [code.constant(index.stride * lane, dtype) for lane in range(index.width)]
    return lane_zero(index).value(code).astype(dtype) + vector(steps)


def window(source: Source, place: Place, x: Node, part: Node, starts: Sequence[Node]) -> Place:
    """Where a place of a part lies in x. A part that would stick out moves inside."""
    return tuple(
        k.plus(clamp(source.element(start), size - own)) if size > own else k
        for k, start, size, own in zip(place, starts, x.shape, part.shape)
    )


def _dynamic_slice(
    source: Source, node: Node, place: Place, x: Node, *starts: Node, **_: Any
) -> Value:
    return source.element(x, window(source, place, x, node, starts))


def indexed(source: Source, call: Node, place: Place) -> tuple[Place, Value]:
    """The nearest place in the operand of a gather or scatter, and whether it is the one meant."""
    axes = windows.locate(
        call.detail, place, lambda at: source.element(call.args[1], tuple(map(Index.of, at)))
    )
    inside = [x.start.astype(INDEX).view("u8") <= x.last for x in axes if x.start is not None]
    nearest = [
        Index.of(x.offset).plus(0 if x.start is None else clamp(x.start, x.last)) for x in axes
    ]
    return tuple(nearest), reduce(Value.__and__, inside, source.code.constant(True, bool))


def _gather(source: Source, node: Node, place: Place, x: Node, _: Node, **params: Any) -> Value:
    nearest, inside = indexed(source, node.args[0], place)
    value = source.element(x, nearest)
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    return where(inside, value, params["fill_value"]) if fills else value


_RULES: dict[str, Callable[..., Value]] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "iota": _iota,
    "split": _split,
    "unstack": _unstack,
}


def is_view(name: str, node: Node) -> bool:
    return (
        name in _PLACES or name in _RULES or (name in ("reshape", "squeeze") and keeps_axes(node))
    )


def element(source: Source, node: Node, place: Place) -> Value:
    call = node.args[0]
    name, params = call.detail.primitive.name, call.detail.params
    if name in _PLACES:
        return source.element(call.args[0], _PLACES[name](place, call.args[0], **params))
    if name in _RULES:
        return _RULES[name](source, node, place, *call.args, **params)
    return _same_axes(source, node, place, call.args[0])
