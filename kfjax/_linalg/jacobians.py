"""Jacobians of users' functions, in whichever mode their derivative rules allow."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def value_and_jacobians(f: Callable[..., Array], *points: Array) -> tuple[Array, tuple[Array, ...]]:
    """Return f(*points) and its Jacobian by each of the points, for one batch element.

    Forward mode is tried first, since it stores nothing and passes through a `while_loop`. Reverse
    mode is the fallback for a function with a `custom_vjp`.
    """

    def differentiate(mode: Any) -> tuple[Array, tuple[Array, ...]]:
        twice = lambda *args: (f(*args),) * 2  # noqa: E731
        jacobians, value = mode(twice, range(len(points)), has_aux=True)(*points)
        return value, jacobians

    try:
        return differentiate(jax.jacfwd)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
    return differentiate(jax.jacrev)
