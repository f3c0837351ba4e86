"""The steps of Thornton and Bierman on the factors of P = L diag(d) Lᵀ.

The literature writes U D Uᵀ with an upper triangle. Here the states are factored in reverse order,
so that L √d is the Cholesky factor and all forms have the same sigma points.

No step subtracts one variance from another, so small pivots d keep their digits beside large ones.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import (
    Factor,
    Matrix,
    cancel,
    is_positive,
    joined,
    matmul,
    ratio,
    semidefinite,
    triangularize,
)


def predict(P: Factor, F: Matrix, Q: Array) -> Factor:
    """Return the triangular factor of F P Fᵀ + Q, by Thornton's step.

    It triangularizes the columns [F L, L_Q], which have the weights [d, d_Q].
    """
    moved = Factor(matmul(F, P.columns), P.weights)
    both = joined(moved, semidefinite.exact_factor(Q))
    L, d = triangularize(both)
    # The rank is at most the number of columns with a weight. An exact sensor would take a further
    # pivot, which is only rounding, for a real variance.
    surplus = jnp.cumsum(d > 0) > (both.weights > 0).sum()
    negligible = (L * d * L <= resolution(d) * variances(Factor(L, d))[:, None]).all(0)
    # The derivative of a zero pivot would go on without its correlations, and could grow for ever.
    return Factor(L, jnp.where((d == 0) | (surplus & negligible), 0, d))


def update(P: Factor, h: Array, r: Array, precision: Array) -> Factor:
    """Return the factor of P after hᵀx is measured with the noise variance r: Bierman's step.

    A `precision` (1 over the innovation variance) of 0 leaves P as it is.
    With P = L diag(d) Lᵀ, f = Lᵀ h, and α_j = r + Σ d_i f_i² over the columns i after j:

        d_j ← d_j α_j / (α_j + d_j f_j²)
        L_j ← L_j − (f_j / α_j) Σ L_i d_i f_i
    """
    L, d = P
    f = jnp.where(precision > 0, matmul(h, L), 0)
    alpha = r + _sum_of_later(d * f * f)
    total = alpha + d * f * f
    L = cancel(L, ratio(_sum_of_later(L * (d * f)), alpha) * f)
    return Factor(L, jnp.where(is_positive(total), d * ratio(alpha, total), d))


def mix(parts: Sequence[Factor], weights: Array, between: Factor) -> Factor:
    """Return the factor of a mixture's covariance, Σ weights[k] parts[k] + between.

    `between` is the factor of the covariance among the components' means.
    """
    weighted = [Factor(L, weight * d) for weight, (L, d) in zip(weights, parts)]
    return triangularize(joined(*weighted, between))


def variances(P: Factor) -> Array:
    return matmul(P.columns**2, P.weights)


def along(P: Factor, h: Array) -> tuple[Array, Array]:
    """Return P h and hᵀ P h."""
    L, d = P
    f = matmul(h, L)
    return matmul(L, d * f), matmul(f, d * f)


def terms_along(P: Factor, h: Array, prior: Factor) -> Array:
    """Return the sum Σ h_i² L_ij² d_j that sets the scale of the rounding error in hᵀ P h.

    Here P = L diag(d) Lᵀ. Each L_ij² is the larger of that in P and in `prior`, the factor before
    the updates, since an entry's rounding is relative to what it was. The weights d are those of P.
    """
    squares = jnp.maximum(prior.columns**2, P.columns**2)
    return (squares * P.weights * (h * h)[:, None]).sum()


def resolution(like: Array) -> float:
    """Return the fraction of a variance below which it can't be told from rounding error.

    That is the square of the relative error in L, for P = L diag(d) Lᵀ and arrays such as `like`.
    """
    return (2 * semidefinite.rounding(like)) ** 2


def _sum_of_later(x: Array) -> Array:
    """Return, for each place in the last axis, the sum of the later ones."""
    later = jnp.concatenate([x[..., 1:], jnp.zeros_like(x[..., :1])], -1)
    return lax.cumsum(later, x.ndim - 1, reverse=True)
