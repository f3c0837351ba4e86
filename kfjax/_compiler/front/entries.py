"""JAX's primitives on small arrays that are held as NumPy arrays of scalar nodes."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Primitive

from kfjax._compiler.front import windows
from kfjax._compiler.graph.nodes import Graph, Kind, Node
from kfjax._compiler.ops import ELEMENTWISE, REDUCTIONS

Entries = np.ndarray
# From the operands to the result or a list of them, or to None if they need indices not yet known.
Rule = Callable[..., Any]


def _broadcast(x: Entries, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Entries:
    kept = dict(zip(broadcast_dimensions, x.shape))
    result = np.empty(shape, x.dtype)
    result[...] = x.reshape([kept.get(axis, 1) for axis in range(len(shape))])
    return result


def _slice(x: Entries, *, start_indices: Any, limit_indices: Any, strides: Any) -> Entries:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: Entries, fill: Entries, *, padding_config: Any) -> Entries:
    for axis, (low, high, gap) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (gap + 1)
        size = low + high + max(x.shape[axis] * (gap + 1) - gap, 0)
        inside = (places >= 0) & (places < size)
        rows = np.moveaxis(x, axis, 0)
        padded = np.full((size, *rows.shape[1:]), fill, object)
        padded[places[inside]] = rows[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}


def rule(graph: Graph, eqn: Any) -> Rule | None:
    name, aval = eqn.primitive.name, eqn.outvars[0].aval
    if name in REARRANGEMENTS:
        return partial(REARRANGEMENTS[name], **eqn.params)
    if name == "bitcast_convert_type" and eqn.invars[0].aval.shape != aval.shape:
        return None
    if name in ELEMENTWISE:
        return _elementwise(graph, eqn.primitive, aval, **eqn.params)
    if name in REDUCTIONS:
        return partial(_reduce, graph, REDUCTIONS[name], aval, axes=eqn.params["axes"])
    return partial(_RULES[name], graph, eqn) if name in _RULES else None


def on_scalars(graph: Graph, eqn: Any) -> Callable[..., Node] | None:
    """The rule of an equation whose operands and result are single nodes, which need no arrays."""
    if eqn.primitive.name not in ELEMENTWISE or any(x.aval.shape for x in eqn.invars + eqn.outvars):
        return None
    return _scalar(graph, eqn.primitive, eqn.outvars[0].aval.dtype, eqn.params)


def each(function: Callable[..., Node], *arrays: Any) -> Entries:
    """Apply a function to the entries of arrays that broadcast against each other."""
    result = np.empty(np.broadcast(*arrays).shape, object)
    return np.frompyfunc(function, len(arrays), 1)(*arrays, out=result)


def _scalar(graph: Graph, op: Primitive, dtype: Any, params: Any) -> Callable[..., Node]:
    if op.name == "add_any":
        op = lax.add_p
    if op is lax.convert_element_type_p:
        params = {**params, "weak_type": False, "sharding": None}
    items = tuple(item for item in params.items() if item != ("out_dtype", None))
    return lambda *nodes: graph.scalar(op, nodes, dtype, items)


def _elementwise(graph: Graph, op: Primitive, aval: Any, **params: Any) -> Rule:
    return partial(each, _scalar(graph, op, aval.dtype, params))


def _reduce(graph: Graph, op: Primitive, aval: Any, x: Entries, axes: Any) -> Entries:
    kept = (axis for axis in range(x.ndim) if axis not in axes)
    terms = x.transpose(*axes, *kept).reshape(-1, *aval.shape)
    rows = [terms[k, ...] for k in range(len(terms))]
    if graph.ieee and op is lax.add_p and len(rows) > 1:
        # A sum of negative zeros is a positive one.
        rows.insert(0, np.array(graph.constant(0, aval.dtype), object))
    return reduce(_elementwise(graph, op, aval), rows)


def _add_any(graph: Graph, eqn: Any, a: Entries, b: Entries) -> Entries:
    return _elementwise(graph, lax.add_p, eqn.outvars[0].aval)(a, b)


def _iota(graph: Graph, eqn: Any) -> Entries:
    indices = np.indices(eqn.params["shape"])[eqn.params["dimension"]]
    return each(lambda index: graph.constant(index, eqn.params["dtype"]), indices)


def _cumsum(graph: Graph, eqn: Any, x: Entries) -> Entries:
    axis, direction = eqn.params["axis"], -1 if eqn.params["reverse"] else 1
    sums = np.moveaxis(x, axis, 0)[::direction].copy()
    for row in range(1, len(sums)):
        sums[row : row + 1] = _add_any(graph, eqn, sums[row - 1 : row], sums[row : row + 1])
    return np.moveaxis(sums[::direction], 0, axis)


def outer_products(a: Any, b: Any, dimension_numbers: Any, trailing: int = 0) -> tuple[Any, Any]:
    """Arrange the operands of `dot_general` so that it is the sum over k of a[k] * b[k].

    Both may have `trailing` more axes, which stay last.
    """
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    lanes = a.shape[a.ndim - trailing :]

    def arrange(x: Any, summed: Any, batch: Any) -> tuple[Any, tuple[int, ...], tuple[int, ...]]:
        rest = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        free = rest[: len(rest) - trailing]
        shared, own = (tuple(x.shape[axis] for axis in axes) for axes in (batch, free))
        return x.transpose([*summed, *batch, *rest]), shared, own

    (a, shared, a_own), (b, _, b_own) = arrange(a, a_summed, a_batch), arrange(b, b_summed, b_batch)
    return (
        a.reshape(-1, *shared, *a_own, *[1] * len(b_own), *lanes),
        b.reshape(-1, *shared, *[1] * len(a_own), *b_own, *lanes),
    )


def _dot(graph: Graph, eqn: Any, a: Entries, b: Entries) -> Entries | None:
    aval = eqn.outvars[0].aval
    if any(var.aval.dtype != aval.dtype for var in eqn.invars) or aval.dtype == bool:
        return None
    a, b = outer_products(a, b, eqn.params["dimension_numbers"])
    return _reduce(graph, lax.add_p, aval, _elementwise(graph, lax.mul_p, aval)(a, b), (0,))


def _values(x: Entries) -> np.ndarray | None:
    if any(node.kind is not Kind.CONSTANT for node in x.flat):
        return None
    return np.array([node.detail for node in x.flat]).reshape(x.shape)


def _dynamic_slice(graph: Graph, eqn: Any, x: Entries, *starts: Entries) -> Entries | None:
    window = _window(x, starts, eqn.params["slice_sizes"])
    return None if window is None else x[window]


def _update_slice(graph: Graph, eqn: Any, x: Entries, new: Entries, *starts: Entries) -> Any:
    if (window := _window(x, starts, new.shape)) is None:
        return None
    x = x.copy()
    x[window] = new if window else new[()]
    return x


def _window(x: Entries, starts: Any, extents: Any) -> tuple[slice, ...] | None:
    if (known := _values(np.array([start[()] for start in starts], object))) is None:
        return None
    firsts = [min(max(int(k), 0), size - n) for k, size, n in zip(known, x.shape, extents)]
    return tuple(slice(first, first + n) for first, n in zip(firsts, extents))


def _targets(eqn: Any, indices: Entries, shape: Any) -> list[tuple[int, ...]] | None:
    """For each place of a gather's result or a scatter's update, that in the operand.

    Indices that are unknown or out of range are left to the back ends.
    """
    if (known := _values(indices)) is None:
        return None
    found = [windows.locate(eqn, place, known.__getitem__) for place in np.ndindex(shape)]
    if any(not 0 <= (x.start or 0) <= x.last for axes in found for x in axes):
        return None
    return [tuple(int(x.start or 0) + x.offset for x in axes) for axes in found]


def _gather(graph: Graph, eqn: Any, x: Entries, indices: Entries) -> Entries | None:
    shape = eqn.outvars[0].aval.shape
    if (sources := _targets(eqn, indices, shape)) is None:
        return None
    return np.array([x[source] for source in sources], object).reshape(shape)


def _scatter(graph: Graph, eqn: Any, x: Entries, indices: Entries, new: Entries) -> Entries | None:
    if (targets := _targets(eqn, indices, new.shape)) is None:
        return None
    x, adds = x.copy(), eqn.primitive is lax.scatter_add_p
    for target, update in zip(targets, new.flat):
        x[target] = _add_any(graph, eqn, x[target], update)[()] if adds else update
    return x


_RULES: dict[str, Callable[..., Entries | None]] = {
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "iota": _iota,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
