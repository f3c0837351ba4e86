"""Triangularization of wide factors, without the loss of digits that forming their matrix brings.

For large factors a fast path does form the matrix, and falls back on reflections if that loses too
many digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import fast_path, sizes, sweep
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import flush, inverse, ratio, reciprocal, root, underflow_limit
from kfjax._linalg.matrices import (
    Factor,
    diagonal,
    gram,
    joined,
    matmul,
    quick_ldl,
    solve_unit_lower,
)


class Split(NamedTuple):
    """A covariance as the sum of three parts.

    Attributes:
        triangle: A unit lower triangular factor of the part that the first rows explain.
        rest: A factor of what they leave unexplained. It is zero in those rows.
        missed: The covariances of each such row that has a pivot of zero, below the diagonal.
            They are zero too, but have derivatives, which no triangular factor can express.
    """

    triangle: Factor
    rest: Factor
    missed: Array


def orthogonalize(factor: Factor, count: int) -> Split:
    """Split W diag(d) Wᵀ into what the first `count` rows explain and the rest, given (W, d).

    For each row, a Householder reflection gathers all its variance in the column that has the
    largest share of it (Powell and Reid, 1969). That column then has no weight. Gram-Schmidt would
    leave its rounding errors behind, which a vague prior's weight of 10¹² makes into variances.
    A row whose variance is under the `underflow_limit` explains nothing of the others.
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
        W = jnp.where((rows > j)[:, None], W - jnp.outer(along, W[j]), 0)

        column = jnp.where(rows == j, 1, ratio(covariances, variance))
        missed = jnp.where(variance > 0, 0, covariances)
        return Factor(W, jnp.where(chosen, 0, weights)), (column, shares.sum(), missed)

    rest, (columns, pivots, missed) = sweep(reflect, factor, count)
    return Split(Factor(columns.T, pivots), rest, missed.T)


def last_of(marks: Array) -> Array:
    """Return the mask `marks` with only its last True kept."""
    places = jnp.arange(len(marks))
    return places == jnp.where(marks, places, -1).max()


def triangularize(factor: Factor, refined: bool = True) -> Factor:
    """Return the LDLᵀ factorization of W diag(d) Wᵀ, where `factor` holds W and d.

    Args:
        refined: Whether a large factor gets a second pass, which makes its smallest pivots accurate
            too.
    """
    return triangle_and_missed(factor, refined)[0]


def triangle_and_missed(factor: Factor, refined: bool = True) -> tuple[Factor, Array]:
    """Return `triangularize(factor, refined)`, and the covariances that `Split` calls `missed`."""

    def carefully(factor: Factor) -> tuple[Factor, Array]:
        triangle, _, missed = orthogonalize(factor, len(factor.columns))
        return triangle, missed

    if len(factor.columns) <= (sizes.ELEMENTWISE if refined else sizes.SCALAR):
        return carefully(factor)
    triangle, accurate = quick_ldl(gram(factor))
    if refined:
        basis = factor._replace(columns=solve_unit_lower(triangle.columns, factor.columns))
        (L, d), _ = quick_ldl(gram(basis))
        triangle = Factor(matmul(triangle.columns, L), d)
    return fast_path(accurate, (triangle, jnp.zeros_like(triangle.columns)), carefully, factor)


def jointly(moved: Factor, noise: Factor) -> tuple[Factor, Factor]:
    """Factor the joint covariance of (x, u), where x = A u + noise and u has independent entries.

    `moved` holds the square A as its columns and the variances of u as its weights, and `noise` is
    a factor of the noise covariance. Return the first n columns (2n, n) and pivots of the LDLᵀ
    factorization of Cov((x, u)), and a factor of Cov(u | x).
    """
    both, n = joined(moved, noise), len(moved.weights)
    own = jnp.eye(n, len(both.weights), dtype=both.weights.dtype)

    def carefully(both: Factor) -> tuple[Factor, Factor]:
        stacked = both._replace(columns=jnp.vstack([both.columns, own]))
        triangle, (columns, weights), _ = orthogonalize(stacked, n)
        return triangle, Factor(columns[n:], weights)

    if n <= sizes.SCALAR:
        return carefully(both)
    (L, d), accurate = quick_ldl(gram(moved) + gram(noise))
    basis = solve_unit_lower(L, both.columns)
    gain = (basis[:, :n] * moved.weights * inverse(d)[:, None]).T
    quick = Factor(jnp.vstack([L, gain]), d), Factor(own - matmul(gain, basis), both.weights)
    return fast_path(accurate, quick, carefully, both)


def downdated(factor: Factor, H: Array, R: Array, gains: Array) -> tuple[Factor, Array]:
    """Return a factor of P − P Hᵀ S⁻¹ H P by Andrews's square-root update, and if it is accurate.

    `factor` is a factor of P, S = H P Hᵀ + R, and gains = S⁻¹ H P. The result isn't triangular.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    removed = matmul(gains.T, matmul(whole, solve_lower(whole + own, seen)))
    accurate = ((diagonal(own) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    return factor._replace(columns=factor.columns - removed), accurate
