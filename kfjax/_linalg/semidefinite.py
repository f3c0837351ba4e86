"""Tests and factors for one covariance that may be singular and may mix any units.

Rounding leaves a singular covariance slightly indefinite. Enlarging each variance by a few
roundings of itself makes it definite again, whatever the units, and then it factors stably without
pivoting. A matrix that this doesn't rescue is not a covariance.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes, unless
from kfjax._linalg import (
    Factor,
    definite_ldl,
    diagonal,
    epsilon,
    identity,
    is_positive,
    matmul,
    root,
    solve_unit_lower,
    with_diagonal,
)


def rounding(P: Array) -> float:
    """The relative change of the variances that covers the rounding errors in a covariance."""
    return 4 * len(P) * epsilon(P)


def underflow(P: Array) -> float:
    """Variances below this count as zero."""
    return 4 * float(jnp.finfo(P.dtype).tiny)


def inflate(P: Array, amount: Array | float) -> Array:
    """P with its variances times 1 + amount, but for those that would overflow."""
    inflated = diagonal(P) * (1 + amount)
    return with_diagonal(P, jnp.where(inflated < jnp.inf, inflated, diagonal(P)))


def symmetrize(P: Array) -> Array:
    return with_diagonal(P / 2 + P.T / 2, diagonal(P))


def symmetric_entries(P: Array) -> Array:
    """False below the diagonal where an entry is far from its mirror image, as by a typo."""
    sigmas = jnp.sqrt(abs(diagonal(P)) + underflow(P))
    close = abs(P - P.T) <= jnp.outer(sigmas, sigmas) * epsilon(P) ** 0.4
    return close | ~jnp.tri(len(P), k=-1, dtype=bool)


@jax.jit
def is_symmetric(P: Array) -> Array:
    """Whether P is finite and symmetric."""
    return jnp.isfinite(diagonal(P)).all() & symmetric_entries(P).all()


def possible_pairs(P: Array) -> Array:
    """Where the correlation of two states is at most 1, to rounding."""
    sigmas = jnp.sqrt(abs(diagonal(P)) + underflow(P))
    return abs(P) <= jnp.outer(sigmas, sigmas) * (1 + rounding(P))


def _has_positive_pivots(P: Array) -> Array:
    return is_positive(definite_ldl(lax.stop_gradient(P)).weights).all()


@jax.jit
def is_semidefinite(P: Array) -> Array:
    return _has_positive_pivots(with_diagonal(P, diagonal(P) * (1 + rounding(P)) + underflow(P)))


def has_semidefinite_block(P: Array, chosen: Array) -> Array:
    """That of some rows and columns. If all of a large P passes, the choice doesn't matter."""

    def judge() -> Array:
        return is_semidefinite(jnp.where(chosen & chosen[:, None], P, identity(P)))

    return unless(is_semidefinite(P), jnp.bool_(True), judge) if len(P) > sizes.SCALAR else judge()


def is_definite(P: Array) -> Array:
    return _has_positive_pivots(inflate(P, -rounding(P) / 2))


def _fill_zero_variances(P: Array) -> Array:
    return with_diagonal(P, jnp.where(diagonal(P) > 0, diagonal(P), 1))


@jax.jit
def needed_inflation(P: Array) -> Array:
    """What to `inflate` P by before factoring it: nothing, unless it is singular to rounding."""
    return jnp.where(is_definite(_fill_zero_variances(P)), 0, P.dtype.type(rounding(P)))


@jax.jit
def factor(P: Array) -> Factor:
    """P = L diag(d) Lᵀ with L unit lower triangular. A zero variance has d = 0."""
    variances = diagonal(P)
    inflated = diagonal(inflate(P, needed_inflation(P))) + underflow(P)
    L, d = definite_ldl(with_diagonal(P, jnp.where(variances > 0, inflated, 1)))
    return Factor(L, jnp.where(variances > 0, d, variances))


def cholesky(P: Array) -> Array:
    """The lower triangular C with C Cᵀ = P."""
    L, d = factor(P)
    return L * root(d)


@jax.jit
def factoring_error(P: Array) -> Array:
    """What taking a covariance apart loses of it. Only correlated entries lose anything."""
    correlated = (with_diagonal(P, 0) != 0).any(1)
    nearer = inflate(P, -2 * rounding(P))  # P may be inflated already.
    amount = epsilon(P) + needed_inflation(nearer)
    return jnp.diag(jnp.where(correlated, amount * diagonal(P), 0))


def pivot_errors(P: Array, L: Array) -> Array:
    """What that loss does to d, in P = L diag(d) Lᵀ."""
    return matmul(solve_unit_lower(L, identity(L)) ** 2, diagonal(factoring_error(P)))
