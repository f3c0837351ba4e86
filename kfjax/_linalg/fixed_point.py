"""The fixed point of a contraction, with derivatives of every order in both modes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg.floats import epsilon


def fixed_point(step: Callable[[Array], Array], start: Array, most: int) -> Array:
    """Return the x with x = step(x), or the last of `most` iterates if they don't converge.

    The iteration runs from `start` until x changes only by rounding errors. Entries of x should be
    of order 1. Derivatives are the fixed point of the linearized step, which converges at the same
    rate.
    """

    def sum_series(linear: Callable[[Array], Array], b: Array) -> Array:
        return _iterate(lambda x: x - linear(x) + b, b, most, 0)

    return lax.custom_root(
        lambda x: x - step(x),
        start,
        lambda _, x: _iterate(step, x, most, 1),
        lambda linear, b: lax.custom_linear_solve(linear, b, sum_series, sum_series),
    )


def _iterate(step: Callable[[Array], Array], start: Array, most: int, least_scale: int) -> Array:
    """Repeat x = step(x) from `start` until x converges, at most `most` times, and return x.

    It has converged when its change is within rounding errors of max(|x|, least_scale).
    """

    def advance(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        old, count, _ = state
        new = step(old)
        noise = 4 * epsilon(new) * jnp.maximum(abs(new).max(), least_scale)
        return new, count + 1, abs(new - old).max() > noise

    first = start, np.int32(0), np.True_
    return lax.while_loop(lambda state: state[2] & (state[1] < most), advance, first)[0]
