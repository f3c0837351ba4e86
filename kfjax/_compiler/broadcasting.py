"""Batch axes that broadcast: what compiled code must be equal to."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax


def batch_shape(args: Sequence[Any], rank: int) -> tuple[int, ...]:
    return broadcast_shapes(*(np.shape(x)[:rank] for x in args))


def broadcast_shapes(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """As NumPy's, but also for the symbolic sizes of `jax.export`."""
    return lax.broadcast_shapes((), *shapes)


def is_symbolic(args: Sequence[Any]) -> bool:
    """Whether the size of any axis is known only when an exported function runs."""
    return any(jax.export.is_symbolic_dim(size) for x in args for size in x.shape)


def broadcasting_vmap(
    function: Callable[..., Any], rank: int, totals: Sequence[bool] = ()
) -> Callable[..., Any]:
    """`vmap` over the first `rank` axes of all arguments, where an axis of size 1 is shared.

    `totals` says which results to sum over those axes.
    """
    if rank == 0:
        return function

    def mapped(*args: Array) -> Any:
        (size,) = batch_shape(args, 1)
        axes = [0 if x.shape[0] == size else None for x in args]
        operands = [x[0] if axis is None else x for x, axis in zip(args, axes)]
        results = jax.vmap(broadcasting_vmap(function, rank - 1), axes)(*operands)
        return sum_members(results, totals, range(rank)) if any(totals) else results

    return mapped


def sum_members(results: Sequence[Array], totals: Sequence[bool], axes: range) -> list[Array]:
    """The results, with those that are `totals` summed over the axes, which stay."""
    return [x.sum(axes, keepdims=True) if summed else x for x, summed in zip(results, totals)]
