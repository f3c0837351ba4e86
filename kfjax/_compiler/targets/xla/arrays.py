"""Operations on whole arrays, for a batch.

`vmap` would move the lanes to the front at every turn. So where they are the last axis, the common
operations are written out here, and small products and sums become elementwise arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._compiler import ops, sizes
from kfjax._compiler.front.entries import outer_products
from kfjax._compiler.ops import ELEMENTWISE, REDUCTIONS
from kfjax._compiler.program import invert, keep, merge

# The factor forms multiply by two square factors side by side.
_MOST_TERMS = 2 * sizes.ELEMENTWISE + 1

_MOST_GATHERED = 16  # rows

_LAPACK = {"cholesky", "custom_linear_solve", "eigh", "lu", "triangular_solve"}


class Target(NamedTuple):
    """What XLA will do with the code.

    Attributes:
        cpu: There it recomputes each entry for every use, so matrices had better stay whole.
        partitioned: It will shard the code, so the batch axes must stay as they are.
    """

    cpu: bool
    partitioned: bool


def call(
    eqn: Any, args: Sequence[Array], varies: Sequence[bool], lane_axis: int, target: Target
) -> list[Array]:
    """An equation's results. They have lanes if any argument `varies`."""
    if not target.cpu and _turns_small_squares(eqn):
        return [_gathered_transpose(args[0], lane_axis if varies[0] else 0)]
    if lane_axis == -1 and _is_plain(eqn):
        lanes = next((x.shape[-1:] for x, own in zip(args, varies) if own), ())
        widened = [
            x if own else lax.broadcast_in_dim(x, x.shape + lanes, range(x.ndim))
            for x, own in zip(map(jnp.asarray, args), varies)
        ]
        if (results := _lanes_last(eqn, widened, args, varies, lanes)) is not None:
            return results
    if not any(varies):
        return _bind(eqn, *args)
    axes = [lane_axis if own else None for own in varies]
    together = jax.vmap(partial(_bind, eqn), axes, lane_axis)
    if eqn.primitive is lax.dot_general_p and _is_plain(eqn) and _is_short(eqn, target):
        product = jax.vmap(lambda a, b: _dot(eqn, a, b, ()) or _bind(eqn, a, b), axes, lane_axis)
        return product(*args)
    if eqn.primitive.name not in _LAPACK or lane_axis != 0 or target.partitioned:
        return together(*args)

    # Batched LAPACK calls wait for XLA's threads while they hold one, so two at once can deadlock.
    def in_turn(*args: Array) -> list[Array]:
        own, shared = keep(args, tuple(varies)), keep(args, invert(tuple(varies)))
        return lax.map(lambda own: _bind(eqn, *merge(tuple(varies), own, shared)), own)

    return lax.platform_dependent(*args, cpu=in_turn, default=together)


def _is_short(product: Any, target: Target) -> bool:
    """A long series of small matrices is no work for a library, nor on a GPU are a few terms."""
    (summed, _), (batch, _) = product.params["dimension_numbers"]
    if (
        not target.cpu
        and math.prod(product.invars[0].aval.shape[k] for k in summed) <= sizes.SCALAR
    ):
        return True
    return bool(batch) and max(product.outvars[0].aval.shape[1:], default=1) <= sizes.ELEMENTWISE


def _turns_small_squares(eqn: Any) -> bool:
    if eqn.primitive is not lax.transpose_p or eqn.params["permutation"] != (1, 0):
        return False
    rows, columns = eqn.invars[0].aval.shape
    return rows == columns <= _MOST_GATHERED and _is_plain(eqn)


def _gathered_transpose(x: Array, lane_axis: int) -> Array:
    """XLA fuses a gather with its neighbours, where a transpose would take a launch."""
    n = x.shape[-2]
    places = np.arange(n * n).reshape(n, n).T
    if lane_axis == -1:
        return x.reshape(n * n, -1).at[places].get(mode="promise_in_bounds")
    return jnp.reshape(x, (*x.shape[:-2], n * n)).at[..., places].get(mode="promise_in_bounds")


def _is_plain(eqn: Any) -> bool:
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    plain = all(a.size and not jnp.issubdtype(a.dtype, jax.dtypes.extended) for a in avals)
    return plain and not ops.unknown(eqn)


def _bind(eqn: Any, *args: Array) -> list[Array]:
    op = eqn.primitive
    unplaced = dict.fromkeys(eqn.params.keys() & {"sharding", "out_sharding"})
    results = op.bind(*args, **op.get_bind_params({**eqn.params, **unplaced}))
    return list(results) if op.multiple_results else [results]


def _lanes_last(
    eqn: Any, args: list[Array], given: Sequence[Array], varies: Sequence[bool], lanes: Any
) -> list[Array] | None:
    """`args` are the `given` ones, all with the `lanes`: one last axis, or none."""
    name, result = eqn.primitive.name, eqn.outvars[0].aval
    if name == "dot_general":
        return _dot(eqn, args[0], args[1], lanes)
    if name in REDUCTIONS:
        return _reduce(eqn, args[0], lanes)
    if not lanes:
        return None
    if name in ELEMENTWISE - {"bitcast_convert_type"}:
        shape = result.shape + lanes
        return _bind(eqn, *(jnp.broadcast_to(x, shape) for x in args))
    if name in _UNCHANGED:
        return _bind(eqn, *args)
    if name in _EXTENDED and not any(varies[_EXTENDED[name][0] :]):
        arrays, rule = _EXTENDED[name]
        return [rule(*args[:arrays], *given[arrays:], **eqn.params)]
    return None


def _dot(eqn: Any, a: Array, b: Array, lanes: Any) -> list[Array] | None:
    numbers = eqn.params["dimension_numbers"]
    terms = math.prod(a.shape[axis] for axis in numbers[0][0])
    if terms > _MOST_TERMS or not a.dtype == b.dtype == eqn.outvars[0].aval.dtype != bool:
        return None
    a, b = outer_products(a, b, numbers, len(lanes))
    return [reduce(jnp.add, (a[k : k + 1] * b[k : k + 1] for k in range(terms)))[0]]


def _reduce(eqn: Any, x: Array, lanes: Any) -> list[Array]:
    op = REDUCTIONS[eqn.primitive.name]
    if any(x.shape[axis] > _MOST_TERMS for axis in eqn.params["axes"]):
        return _bind(eqn, x)
    for axis in sorted(eqn.params["axes"], reverse=True):
        parts = (lax.index_in_dim(x, k, axis) for k in range(x.shape[axis]))
        x = reduce(op.bind, parts).squeeze(axis)
    return [x]


def _broadcast(x: Array, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Array:
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _reshape(x: Array, *, new_sizes: Any, dimensions: Any, **_: Any) -> Array:
    return lax.reshape(x, (*new_sizes, x.shape[-1]), dimensions and (*dimensions, x.ndim - 1))


def _slice(x: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    limits = *limit_indices, x.shape[-1]
    return lax.slice(x, (*start_indices, 0), limits, strides and (*strides, 1))


def _dynamic_slice(x: Array, *starts: Array, slice_sizes: Any) -> Array:
    extent = *slice_sizes, x.shape[-1]
    return lax.dynamic_slice_p.bind(x, *starts, jnp.zeros_like(starts[0]), slice_sizes=extent)


def _update_slice(x: Array, update: Array, *starts: Array) -> Array:
    return lax.dynamic_update_slice_p.bind(x, update, *starts, jnp.zeros_like(starts[0]))


# These name only the axes that they work on.
_UNCHANGED = {"concatenate", "copy", "rev", "split", "squeeze", "stack", "stop_gradient", "unstack"}

# For the others: how many arguments take lanes, and the operation with one more axis.
_EXTENDED: dict[str, tuple[int, Callable[..., Array]]] = {
    "broadcast_in_dim": (1, _broadcast),
    "dynamic_slice": (1, _dynamic_slice),
    "dynamic_update_slice": (2, _update_slice),
    "pad": (1, lambda x, fill, padding_config: lax.pad(x, fill, (*padding_config, (0, 0, 0)))),
    "reshape": (1, _reshape),
    "slice": (1, _slice),
    "transpose": (1, lambda x, permutation: x.transpose(*permutation, x.ndim - 1)),
}
