"""Factorizations at the speed of matrix products, which say whether they have kept their digits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg.floats import underflow_limit

MOST_LOSS = 100  # The factor by which a quick way may magnify rounding errors.


def solve_lower(L: Array, B: Array, **options: bool) -> Array:
    """L⁻¹ B for a vector or matrix B, with the options of `lax.linalg.triangular_solve`."""
    options = {"left_side": True, "lower": True} | options
    return lax.linalg.triangular_solve(L, B.reshape(len(B), -1), **options).reshape(B.shape)  # type: ignore[arg-type]


@jax.custom_jvp
def try_cholesky(A: Array) -> Array:
    """The factor of A's lower triangle, or NaN. A result that goes unused spoils no derivative."""
    return lax.linalg.cholesky(A, symmetrize_input=False)


@try_cholesky.defjvp
def _try_cholesky_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    C, (dA,) = try_cholesky(*primals), tangents
    eye, lower = jnp.eye(len(C), dtype=C.dtype), jnp.tri(len(C), dtype=bool)
    sound = C[-1, -1] > 0
    C = jnp.where(sound, C, eye)
    M = solve_lower(C, solve_lower(C, jnp.where(lower, dA, dA.T)).T)
    dC = jnp.matmul(C, M * (lower - eye / 2), precision=lax.Precision.HIGHEST)
    return jnp.where(sound, C, -eye), dC


def keeps_digits(pivots: Array, variances: Array) -> Array:
    """Whether elimination has left enough of each variance."""
    return ((MOST_LOSS * pivots >= variances) & (pivots > underflow_limit(pivots))).all()
