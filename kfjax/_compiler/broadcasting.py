"""Batch axes that broadcast: what compiled code must be equal to."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array


def batch_shape(args: Sequence[Any], rank: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape[:rank] for x in args))


def broadcasting_vmap(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`vmap` over the first `rank` axes of all arguments, where an axis of size 1 is shared."""
    if rank == 0:
        return function

    def mapped(*args: Array) -> Any:
        (size,) = batch_shape(args, 1)
        axes = [0 if len(x) == size else None for x in args]
        operands = [x[0] if axis is None else x for x, axis in zip(args, axes)]
        return jax.vmap(broadcasting_vmap(function, rank - 1), axes)(*operands)

    return mapped
