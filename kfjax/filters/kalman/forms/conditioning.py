"""Tests of whether a covariance P keeps its digits as a plain matrix.

Storing P rounds each entry relative to the variances in its row and column. That is harmless while
no combination of the states is known far better than the states themselves:

    P ⪰ diag(P) / κ,   with κ = `most_condition`.

A prediction tests this. An update adds Hᵀ R⁻¹ H to P⁻¹, so it raises κ by at most that matrix's
largest eigenvalue, in units of the states' deviations. Its trace or its Frobenius norm bounds that
beforehand.

An exact sensor makes P singular, and nothing is relative to zero. So the tests take a `floor`: for
each state, the variance below which it needs no relative accuracy.
"""

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import fast_path, sizes
from kfjax._linalg import (
    Factor,
    diagonal,
    epsilon,
    gram,
    is_positive,
    matmul,
    semidefinite,
    underflow_limit,
    with_diagonal,
)

# A pivot must be this far inside the limit, since it can overstate the smallest eigenvalue.
_PIVOT_MARGIN = 8
# Process noise whose correlation matrix has no eigenvalue under this can vouch for P by itself.
_LEAST_EIGENVALUE = 1 / 32


def most_condition(like: Array) -> float:
    """Return the largest condition number κ at which a covariance is stored as a plain matrix.

    It is 1 / √ε for the dtype of `like`, which loses half of the digits: an error of 3e-4 in
    float32.
    """
    return epsilon(like) ** -0.5


def is_well_conditioned(P: Array, sizes: Array, floor: Array | float) -> Array:
    """Return whether P + diag(floor) − diag(sizes) / κ is positive definite.

    κ is `most_condition`. `sizes` are the variances to which P's rounding errors are relative, and
    `floor` those below which no accuracy is needed. States whose size underflows don't count.
    """
    variances = diagonal(P) + floor - sizes / most_condition(P)
    counted = jnp.where(sizes < underflow_limit(P), 1, variances)
    return semidefinite.has_positive_pivots(with_diagonal(P, counted))


def stays_well_conditioned(P: Array, terms: Array, floor: Array | float, Q: Array) -> Array:
    """Return whether the predicted P + diag(floor) − diag(terms) / κ is positive definite.

    κ is `most_condition`. `terms` are the variances to which P's rounding errors are relative, and
    `floor` those below which no accuracy is needed. P − Q must be semidefinite, so P isn't factored
    if the process noise Q alone is enough to pass the test.
    """
    least = _LEAST_EIGENVALUE * diagonal(Q)
    rest = with_diagonal(Q, jnp.where(is_positive(least), diagonal(Q) - least, 1))
    assured = floor + jnp.where(semidefinite.has_positive_pivots(rest), least, 0)
    enough = (terms <= most_condition(P) * assured).all()
    return fast_path(enough, jnp.bool_(True), is_well_conditioned, P, terms, floor)


def has_large_pivots(pivots: Array, variances: Array) -> Array:
    """Return whether all pivots of P = L diag(`pivots`) Lᵀ are at least 8 √ε times their variances.

    `variances` is the diagonal of P. A state whose variance is zero or nearly underflows passes.
    """
    needed = variances * (_PIVOT_MARGIN / most_condition(variances))
    return ((pivots >= needed) | (variances < underflow_limit(needed))).all()


def is_clearly_definite(pivots: Array, variances: Array) -> Array:
    """Return whether all pivots of P = L diag(`pivots`) Lᵀ exceed 8 √ε times their variances.

    `variances` is the diagonal of P. A pivot that is zero or nearly underflows gives False.
    """
    scaled = pivots * (most_condition(variances) / _PIVOT_MARGIN)
    return (scaled > variances + underflow_limit(variances)).all()


def most_information(H: Array, variances: Array, precisions: Array) -> Array:
    """Return an upper bound on the largest eigenvalue of D Hᵀ R⁻¹ H D, for D² = diag(`variances`).

    R⁻¹ is diag(`precisions`). The bound is the trace, which is cheap. With many states, and at most
    twice as many rows in H, it is the tighter Frobenius norm.
    """
    m, n = H.shape
    if n <= sizes.ELEMENTWISE or m > 2 * n:
        return matmul(matmul(H * H, variances), precisions)
    return jnp.sqrt((gram(Factor(H * jnp.sqrt(precisions)[:, None], variances)) ** 2).sum())
