"""Sorts, and searches for the largest elements."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_COUNTED = 64  # elements, up to which comparing all pairs beats a network


def _first_extreme(extreme: Any, x: Array, *, axes: Any, index_dtype: Any) -> Array:
    """NaN is more extreme than any number."""
    (axis,) = axes
    found = (x == extreme(x, axis, keepdims=True)) | (x != x)
    index = lax.broadcasted_iota(index_dtype, x.shape, axis)
    return jnp.where(found, index, x.shape[axis] - 1).min(axis)


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Sort stably, with NaN last."""
    moved = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    find = _order_by_counting if moved[0].shape[-1] <= _LONGEST_COUNTED else _order_by_network
    sources = find(moved[:num_keys])
    return [jnp.moveaxis(jnp.take_along_axis(x, sources, -1), -1, dimension) for x in moved]


def _precedes(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Compare by the first pair of keys that differ. The last pair never ties."""
    before = left[-1] < right[-1]
    for a, b in reversed(list(zip(left[:-1], right[:-1]))):
        tied = (a == b) | ((a != a) & (b != b))
        before = jnp.where(tied, before, (a < b) | (b != b))
    return before


def _order_by_counting(keys: Sequence[Array]) -> Array:
    """Each element's place is the number of those that come before it."""
    index = jnp.arange(keys[0].shape[-1], dtype=jnp.int32)
    keys = [*keys, index]
    before = _precedes([x[..., None, :] for x in keys], [x[..., None] for x in keys])
    places = before.sum(-1, dtype=jnp.int32)[..., None]
    return jnp.where(places == index, index[:, None], 0).sum(-2, dtype=jnp.int32)


def _order_by_network(keys: Sequence[Array]) -> Array:
    """Use Batcher's bitonic network, in the form in which every comparison sorts upwards.

    In that form any length will do, since an element without a partner stays where it is.
    """
    size = keys[0].shape[-1]
    index = jnp.arange(size, dtype=jnp.int32)
    levels = range((size - 1).bit_length())
    masks = [x for k in levels for x in (2 ** (k + 1) - 1, *(2**j for j in reversed(range(k))))]

    def exchange(own: list[Array], mask: Any) -> tuple[list[Array], None]:
        partner = jnp.where(index ^ mask < size, index ^ mask, index)
        others = [x.at[..., partner].get(mode="clip", wrap_negative_indices=False) for x in own]
        stays = _precedes(own, others) == (index < partner)
        return [jnp.where(stays, a, b) for a, b in zip(own, others)], None

    start = [*keys, jnp.broadcast_to(index, keys[0].shape)]
    return lax.scan(exchange, start, np.array(masks, np.int32))[0][-1]


def _top_k(x: Array, *, k: int, axis: int = -1, **_: Any) -> list[Array]:
    """Floats compare by their bits, so that NaN is the largest and 0 lies above −0."""
    key, axis = x, axis % x.ndim
    if x.dtype.kind == "f":
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        key = jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
    index = lax.broadcasted_iota(np.int32, x.shape, axis)
    _, *ranked = _sort(~key, x, index, dimension=axis, num_keys=1)  # type: ignore[assignment]
    return [lax.slice_in_dim(each, 0, k, axis=axis) for each in ranked]


RULES: dict[str, Callable[..., Any]] = {
    "argmax": partial(_first_extreme, jnp.max),
    "argmin": partial(_first_extreme, jnp.min),
    "sort": _sort,
    "top_k": _top_k,
}
