"""Tests and factors for one covariance that may be singular and may mix any units.

Rounding leaves a singular covariance slightly indefinite. Enlarging each variance by a few
roundings of itself makes it definite again, whatever the units, and then it factors stably without
pivoting. A matrix that this doesn't rescue is not a covariance.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import fast_path, sizes, sweep
from kfjax._linalg import (
    Factor,
    definite_ldl,
    diagonal,
    epsilon,
    identity,
    is_differentiated,
    is_positive,
    quick_ldl,
    ratio,
    root,
    with_diagonal,
    zeroed,
)

_Pair = tuple[Array, Array]


def rounding(P: Array) -> float:
    """Return the relative tolerance for a covariance's rounding errors: 4 n ε, for n rows."""
    return 4 * len(P) * epsilon(P)


def underflow(P: Array) -> float:
    """Return the size below which a variance counts as zero: 4 times the smallest normal float."""
    return 4 * float(jnp.finfo(P.dtype).tiny)


def inflate(P: Array, amount: Array | float) -> Array:
    """Return P with its variances multiplied by 1 + amount, except any that would overflow."""
    inflated = diagonal(P) * (1 + amount)
    return with_diagonal(P, jnp.where(inflated < jnp.inf, inflated, diagonal(P)))


def symmetrize(P: Array) -> Array:
    return with_diagonal(P / 2 + P.T / 2, diagonal(P))


def symmetric_entries(P: Array) -> Array:
    """Return a mask of |Pᵢⱼ − Pⱼᵢ| ≤ ε^0.4 √|Pᵢᵢ Pⱼⱼ| below the diagonal, and True elsewhere."""
    sigmas = jnp.sqrt(abs(diagonal(P)) + underflow(P))
    close = abs(P - P.T) <= jnp.outer(sigmas, sigmas) * epsilon(P) ** 0.4
    return close | ~jnp.tri(len(P), k=-1, dtype=bool)


@jax.jit
def is_symmetric(P: Array) -> Array:
    """Return whether P is finite, and |Pᵢⱼ − Pⱼᵢ| ≤ ε^0.4 √|Pᵢᵢ Pⱼⱼ| for all i and j."""
    return jnp.isfinite(diagonal(P)).all() & symmetric_entries(P).all()


def possible_pairs(P: Array) -> Array:
    """Return a mask of the entries whose correlation is at most 1 in magnitude, to rounding."""
    sigmas = jnp.sqrt(abs(diagonal(P)) + underflow(P))
    return abs(P) <= jnp.outer(sigmas, sigmas) * (1 + rounding(P))


def has_positive_pivots(P: Array) -> Array:
    """Return whether elimination finds P positive definite, with no allowance for rounding."""
    return is_positive(definite_ldl(lax.stop_gradient(P)).weights).all()


@jax.jit
def is_semidefinite(P: Array) -> Array:
    """Return whether P (n, n) is positive semidefinite once its variances grow by 4 n ε of each."""
    return has_positive_pivots(with_diagonal(P, diagonal(P) * (1 + rounding(P)) + underflow(P)))


def has_semidefinite_block(P: Array, chosen: Array) -> Array:
    """Return whether P's rows and columns marked in the mask `chosen` pass `is_semidefinite`.

    A large P is first tested as a whole, since every block passes if the whole does.
    """

    def judge() -> Array:
        return is_semidefinite(jnp.where(chosen & chosen[:, None], P, identity(P)))

    return (
        fast_path(is_semidefinite(P), jnp.bool_(True), judge) if len(P) > sizes.SCALAR else judge()
    )


def is_definite(P: Array) -> Array:
    """Return whether P (n, n) is positive definite even with its variances times 1 − 2 n ε."""
    return has_positive_pivots(inflate(P, -rounding(P) / 2))


def _fill_zero_variances(P: Array) -> Array:
    return with_diagonal(P, jnp.where(diagonal(P) > 0, diagonal(P), 1))


@jax.jit
def needed_inflation(P: Array) -> Array:
    """Return the fraction by which to enlarge P's variances so that P can be factored.

    It is 4 n ε if P (n, n), apart from its zero variances, is numerically singular, and else 0.
    """
    return jnp.where(is_definite(_fill_zero_variances(P)), 0, P.dtype.type(rounding(P)))


@jax.jit
def factor(P: Array) -> Factor:
    """Return L and d with P = L diag(d) Lᵀ, where L is unit lower triangular.

    If P (n, n) is numerically singular, its variances are first enlarged by the fraction 4 n ε. A
    zero variance gets d = 0.
    """
    variances = diagonal(P)
    inflated = diagonal(inflate(P, needed_inflation(P))) + underflow(P)
    L, d = definite_ldl(with_diagonal(P, jnp.where(variances > 0, inflated, 1)))
    return Factor(L, jnp.where(variances > 0, d, variances))


def cholesky(P: Array) -> Array:
    """Return the lower triangular C with C Cᵀ = P, where P may be singular."""
    L, d = factor(P)
    return L * root(d)


@jax.jit
def exact_factor(P: Array) -> Factor:
    """Return the LDLᵀ factor of a covariance P, keeping its rank if it is singular.

    A trial elimination finds the columns that hold only rounding errors, which then count as zero.
    Only if another column has a pivot too small to divide by are the variances slightly enlarged.
    `factor` does that for any singular P, which can distort an update by a very precise sensor.
    """
    if len(P) <= sizes.ELEMENTWISE:
        return _factor_around_null_columns(P)
    (L, d), accurate = quick_ldl(_fill_zero_variances(P))
    quick = Factor(L, jnp.where(diagonal(P) > 0, d, diagonal(P)))
    return fast_path(accurate, quick, _factor_around_null_columns, P)


def _factor_around_null_columns(P: Array) -> Factor:
    index, fixed = jnp.arange(len(P)), lax.stop_gradient(P)
    sigmas = jnp.sqrt(abs(diagonal(fixed)) + underflow(P))

    def judge(carry: _Pair, j: Array) -> tuple[_Pair, _Pair]:
        rest, terms = carry
        column, errors = rest[:, j], rounding(P) * terms * terms[j]
        null, regular = ((index < j) | (abs(column) <= errors)).all(), column[j] > errors[j]
        below = jnp.where((index > j) & regular, ratio(column, column[j]), 0)
        # A small pivot magnifies the rounding errors of the rows that it is taken from.
        terms = jnp.maximum(terms, abs(below) * terms[j])
        return (rest - jnp.outer(below, column), terms), (null, null | regular)

    null, stable = sweep(judge, (fixed, sigmas), len(P))[1]
    null &= stable.all()
    # Under differentiation a null column's pivot is barely positive, so that the factor still has
    # P's derivatives.
    raised = null & (diagonal(P) > 0) & is_differentiated(P)
    barely = jnp.where(raised, (epsilon(P) ** 1.5 * sigmas) ** 2, 0)

    def eliminate(rest: Array, j: Array) -> tuple[Array, _Pair]:
        column = zeroed(rest[:, j], null[j])
        pivot = column[j] + barely[j]
        below = jnp.where(index > j, ratio(column, pivot), 0)
        return rest - jnp.outer(below, column), (below, pivot)

    enlarged = inflate(P, jnp.where(stable.all(), 0, P.dtype.type(rounding(P))))
    columns, pivots = sweep(eliminate, enlarged, len(P))[1]
    return Factor(with_diagonal(columns.T, 1), pivots)
