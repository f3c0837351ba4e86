"""Fast blocked factorizations and solves, and a test of whether they were accurate."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg.floats import underflow_limit

MOST_LOSS = 100  # The factor by which a fast path may magnify rounding errors.


def solve_lower(L: Array, B: Array, **options: bool) -> Array:
    """Return L⁻¹ B for a vector or matrix B, with the options of `lax.linalg.triangular_solve`."""
    options = {"left_side": True, "lower": True} | options
    return lax.linalg.triangular_solve(L, B.reshape(len(B), -1), **options).reshape(B.shape)  # type: ignore[arg-type]


@jax.custom_jvp
def try_cholesky(A: Array) -> Array:
    """Return the Cholesky factor of A, read from its lower triangle, or NaN if A isn't definite.

    Under differentiation a failure gives −I instead, so that a discarded result puts no NaN into a
    derivative. Either way, the last diagonal entry is positive only on success.
    """
    return lax.linalg.cholesky(A, symmetrize_input=False)


@try_cholesky.defjvp
def _try_cholesky_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    C, (dA,) = try_cholesky(*primals), tangents
    eye, lower = jnp.eye(len(C), dtype=C.dtype), jnp.tri(len(C), dtype=bool)
    definite = C[-1, -1] > 0
    C = jnp.where(definite, C, eye)
    M = solve_lower(C, solve_lower(C, jnp.where(lower, dA, dA.T)).T)
    dC = jnp.matmul(C, M * (lower - eye / 2), precision=lax.Precision.HIGHEST)
    return jnp.where(definite, C, -eye), dC


def keeps_digits(pivots: Array, variances: Array) -> Array:
    """Return whether an LDLᵀ factorization is accurate, given its pivots and the matrix's diagonal.

    Every pivot must be at least its variance / MOST_LOSS, and must not underflow.
    """
    return ((MOST_LOSS * pivots >= variances) & (pivots > underflow_limit(pivots))).all()
