"""Triangularization of wide factors, without the loss of digits that forming their matrix brings.

A fast path does form the matrix, and falls back on reflections if that loses too many digits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import branch_pays, fast_path, sizes, sweep
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import (
    DOUBLE_RESIDUE,
    flush,
    ratio,
    reciprocal,
    root,
    underflow_limit,
)
from kfjax._linalg.matrices import (
    Factor,
    diagonal,
    gram,
    identity,
    matmul,
    quick_ldl,
    solve_unit_lower,
)

Result = TypeVar("Result")


class Split(NamedTuple):
    """A covariance P (n, n) with k steps of its LDLᵀ factorization done: P = L diag(d) Lᵀ + S.

    Attributes:
        triangle: `Factor(L, d)`, with a unit lower trapezoidal L (n, k) and the pivots d (k,).
        rest: A factor of the Schur complement S, the covariance given the first k variables. Its
            first k rows are zero.
        missed: M (n, k). Where d[j] is zero or underflows, M[i, j] for i > j is the covariance of
            variables i and j, given those before j. All else is 0. M is negligible, but carries the
            derivatives of P that L diag(d) Lᵀ can't express at a zero pivot.
    """

    triangle: Factor
    rest: Factor
    missed: Array


def orthogonalize(factor: Factor, count: int) -> Split:
    """Do `count` steps of the LDLᵀ factorization of P = W diag(w) Wᵀ, given `factor` = (W, w).

    Return a `Split` of three parts: the first `count` columns of L with their pivots, a factor of
    the Schur complement, and the entries (n, count) that stay uneliminated below zero pivots. A
    pivot up to the `underflow_limit` counts as zero, and L is zero below it.

    P is never formed. For each row of W, a Householder reflection gathers all its variance in the
    column that has the largest share of it (Powell and Reid, 1969), whose weight then becomes 0.
    Gram-Schmidt would leave rounding errors behind, which a weight of 10¹² makes into variances.
    """
    rows = jnp.arange(len(factor.columns))

    def reflect(rest: Factor, j: Array) -> tuple[Factor, tuple[Array, Array, Array]]:
        W, weights = rest
        weighted = W[j] * weights
        shares, covariances = weighted * W[j], jnp.where(rows > j, matmul(W, weighted), 0)
        variance = flush(shares.sum(), underflow_limit(W))

        largest = lax.stop_gradient(shares.max())
        chosen = last_of((shares == largest) & (variance > 0))
        # The reflection's normal is the row, with its chosen entry enlarged by the row's length.
        cosine = root(ratio(jnp.where(chosen, shares, 0).sum(), variance))
        normal = jnp.where(chosen, weighted * (1 + reciprocal(cosine)), weighted)
        along = ratio(matmul(W, normal), variance * (1 + cosine))
        reflected = flush(W - jnp.outer(along, W[j]), DOUBLE_RESIDUE * abs(W))
        W = jnp.where((rows > j)[:, None], reflected, 0)

        column = jnp.where(rows == j, 1, ratio(covariances, variance))
        missed = jnp.where(variance > 0, 0, covariances)
        return Factor(W, jnp.where(chosen, 0, weights)), (column, shares.sum(), missed)

    rest, (columns, pivots, missed) = sweep(reflect, factor, count)
    return Split(Factor(columns.T, pivots), rest, missed.T)


def last_of(marks: Array) -> Array:
    """Return the mask `marks` with only its last True kept."""
    places = jnp.arange(len(marks))
    return places == jnp.where(marks, places, -1).max()


def triangularize(factor: Factor) -> tuple[Factor, Array]:
    """Return the LDLᵀ factor of W diag(w) Wᵀ, given `factor` = (W, w), and a matrix M (n, n).

    Below a zero pivot j, M[i, j] is the covariance of variables i and j given those before j. All
    else is 0, so that W diag(w) Wᵀ = L D Lᵀ + M + Mᵀ. M is negligible, but carries the derivatives
    that L D Lᵀ can't express.
    """
    if len(factor.columns) <= sizes.ELEMENTWISE:
        return _by_reflections(factor)
    (first, _), accurate = quick_ldl(gram(factor))
    # A second pass makes the smallest pivots accurate too.
    (L, d), _ = quick_ldl(gram(factor._replace(columns=solve_unit_lower(first, factor.columns))))
    quick = Factor(matmul(first, L), d), jnp.zeros_like(L)
    return fast_path(accurate, quick, _by_reflections, factor)


def narrowed(factor: Factor) -> Factor:
    """Return the square LDLᵀ factor of W diag(w) Wᵀ, given `factor` = (W, w).

    For speed it may form that matrix and factor it, if that loses at most two digits. Otherwise it
    applies Householder reflections to W.
    """

    def carefully(factor: Factor) -> Factor:
        return _by_reflections(factor)[0]

    return quickly_if_accurate(lambda factor: quick_ldl(gram(factor)), carefully, factor)


def _by_reflections(factor: Factor) -> tuple[Factor, Array]:
    triangle, _, missed = orthogonalize(factor, len(factor.columns))
    return triangle, missed


def quickly_if_accurate(
    quickly: Callable[..., tuple[Result, Array]], carefully: Callable[..., Result], *factors: Any
) -> Result:
    """Return the result of `quickly(*factors)` if it is accurate, or else `carefully(*factors)`.

    `quickly` returns (result, whether it is accurate). `factors[0]` must be a `Factor`. If
    that has at most `sizes.SCALAR` rows, `carefully` alone is used under differentiation, and
    wherever `branch_pays` is false.
    """
    size = len(factors[0].columns)

    def either(*factors: Factor) -> Result:
        result, accurate = quickly(*factors)
        return fast_path(accurate & branch_pays(size), result, carefully, *factors)

    if size > sizes.SCALAR:
        return either(*factors)
    differentiable = jax.custom_jvp(either)
    differentiable.defjvp(partial(jax.jvp, carefully))
    return differentiable(*factors)


def downdated(factor: Factor, H: Array, R: Array, gains: Array) -> tuple[Factor, Array]:
    """Return a factor of P − P Hᵀ S⁻¹ H P by Andrews's update, and whether it is accurate.

    `factor` is a factor of P, S = H P Hᵀ + R, and gains = S⁻¹ H P. The result has the same weights,
    and isn't triangular. It is accurate if R is positive definite, and the diagonal of S's Cholesky
    factor is at most `MOST_LOSS` times that of R's.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    accurate = ((diagonal(whole) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    both = jnp.where(accurate, whole + own, identity(R))  # A failed one may be singular.
    removed = matmul(gains.T, matmul(whole, solve_lower(both, seen)))
    return factor._replace(columns=factor.columns - removed), accurate
