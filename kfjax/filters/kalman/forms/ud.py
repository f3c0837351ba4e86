"""The steps of Thornton and Bierman on the factors of P = L diag(d) Lᵀ.

The literature writes U D Uᵀ with an upper triangle. Here the states are factored in reverse order,
so that L √d is the Cholesky factor and all forms have the same sigma points.

No step subtracts one variance from another, so small pivots d keep their digits beside large ones.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import (
    DOUBLE_RESIDUE,
    Factor,
    Matrix,
    cancel,
    diagonal,
    flush,
    is_positive,
    joined,
    matmul,
    ratio,
    semidefinite,
    solve_unit_lower,
    triangularize,
)

# How F L and hᵀ L are computed: by `matmul`, or by `cancelling_product`.
Product = Callable[[Matrix, Array], Array]


def cancelling_product(A: Matrix, L: Array) -> Array:
    """Return A L, with exactly 0 where an entry's size is at most 2⁻⁴⁴ times |A| |L|.

    L holds a covariance factor's columns, and A is F or H, in float64. Without the zeros, rounding
    would make an unobservable direction of huge variance seem to be measured.
    """
    return flush(matmul(A, L), DOUBLE_RESIDUE * matmul(abs(A), abs(L)))


def predict(P: Factor, F: Matrix, *Q: Factor, product: Product = matmul) -> tuple[Factor, Array]:
    """Return the triangular factor of F P Fᵀ + Q by Thornton's step, and a matrix of zeros.

    It triangularizes the columns [F L, L_Q], which have the weights [d, d_Q]. Q may be left out.
    The zeros carry the part of the sum's derivative that the factor can't express at zero pivots.
    `product(F, L)` computes F L.
    """
    return _triangular(joined(Factor(product(F, P.columns), P.weights), *Q))


def update(P: Factor, h: Array, r: Array, precision: Array, product: Product = matmul) -> Factor:
    """Return the factor of P after hᵀx is measured with the noise variance r: Bierman's step.

    A `precision` (1 over the innovation variance) of 0 leaves P as it is. `product` computes hᵀ L.
    With P = L diag(d) Lᵀ, f = Lᵀ h, and α_j = r + Σ d_i f_i² over the columns i after j:

        d_j ← d_j α_j / (α_j + d_j f_j²)
        L_j ← L_j − (f_j / α_j) Σ L_i d_i f_i
    """
    L, d = P
    f, used = product(h, L), precision > 0
    alpha = r + _sum_of_later(d * f * f)
    total = alpha + d * f * f
    L = cancel(L, ratio(_sum_of_later(L * (d * f)), alpha) * jnp.where(used, f, 0))
    return Factor(L, jnp.where(used & is_positive(total), d * ratio(alpha, total), d))


def missed_by_update(P: Factor, h: Array, r: Array, used_up: Array) -> Array:
    """Return n×n zeros with the derivative that Bierman's update by z = hᵀx + N(0, r) loses.

    P = L diag(d) Lᵀ is the prior, and f = Lᵀ h. An exact measurement takes all weight from one
    column j, which the mask `used_up` marks, if any. The update then divides 0 by 0, since α_j = r
    + Σ d_i f_i² and g = Σ L_i d_i f_i over the later columns are zero. The result is that column's
    term of the updated P, multiplied out:

        (α_j d_j L_j L_jᵀ − d_j f_j (L_j gᵀ + g L_jᵀ) − g gᵀ) / (α_j + d_j f_j²)
    """
    L, d = P
    f = matmul(h, L)
    column, d_j, f_j, alpha, g = (
        jnp.where(used_up, x, 0).sum(-1)
        for x in (L, d, f, r + _sum_of_later(d * f * f), _sum_of_later(L * (d * f)))
    )
    total = alpha + d_j * f_j * f_j
    half = jnp.outer(ratio(d_j, total) * (alpha * column / 2 - f_j * g), column)
    return half + half.T - jnp.outer(g, ratio(g, total))


def change_of_factor(P: Factor, dP: Array) -> Factor:
    """Return the first-order changes of L and d when dP is added to P = L diag(d) Lᵀ.

    L may have more rows below its unit triangle, if dP lies in the span of its columns.
    """
    (L, d), n = P, len(P.weights)
    M = solve_unit_lower(L[:n], solve_unit_lower(L[:n], dP[:n, :n]).T)
    return Factor(matmul(L, ratio(jnp.tril(M, -1), d)), diagonal(M))


def mix(parts: Sequence[Factor], weights: Array, between: Factor) -> tuple[Factor, Array]:
    """Return the triangular factor of Σ weights[k] parts[k] + between, and a matrix of zeros.

    That is a mixture's covariance, if `between` is the factor of the covariance among its means.
    The zeros carry the part of the sum's derivative that the factor can't express at zero pivots.
    """
    weighted = [Factor(L, weight * d) for weight, (L, d) in zip(weights, parts)]
    return _triangular(joined(*weighted, between))


def variances(P: Factor) -> Array:
    return matmul(P.columns**2, P.weights)


def along(P: Factor, h: Array, product: Product = matmul) -> tuple[Array, Array]:
    """Return P h and hᵀ P h for P = L diag(d) Lᵀ, where `product(h, L)` computes hᵀ L."""
    L, d = P
    f = product(h, L)
    return matmul(L, d * f), matmul(f, d * f)


def terms_along(P: Factor, h: Array, prior: Factor) -> Array:
    """Return the sum Σ h_i² L_ij² d_j that sets the scale of the rounding error in hᵀ P h.

    Here P = L diag(d) Lᵀ. Each L_ij² is the larger of that in P and in `prior`, the factor before
    the updates, since an entry's rounding is relative to what it was. The weights d are those of P.
    """
    squares = jnp.maximum(prior.columns**2, P.columns**2)
    return matmul(h * h, squares, P.weights)


def resolution(like: Array) -> float:
    """Return (8 n ε)², the fraction of a factored covariance's variance that may be mere rounding.

    n is len(like), and ε is the precision of its dtype.
    """
    return (2 * semidefinite.rounding(like)) ** 2


def _triangular(wide: Factor) -> tuple[Factor, Array]:
    """Return the LDLᵀ factor of the matrix that the factor `wide` represents, and n×n zeros.

    Pivots that are zero get no derivative. The zeros carry the part of the matrix's derivative that
    the factor therefore lacks.
    """
    (L, d), below = triangularize(wide)
    return Factor(L, jnp.where(d == 0, 0, d)), below + below.T + jnp.diag(jnp.where(d == 0, d, 0))


def _sum_of_later(x: Array) -> Array:
    """Return, for each place in the last axis, the sum of the later ones."""
    later = jnp.concatenate([x[..., 1:], jnp.zeros_like(x[..., :1])], -1)
    return lax.cumsum(later, x.ndim - 1, reverse=True)
