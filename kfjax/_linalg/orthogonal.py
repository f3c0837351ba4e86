"""Triangularization of wide factors, without the loss of digits that forming their matrix brings.

For large factors a fast path does form the matrix, and falls back on reflections if that loses too
many digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import fast_path, sizes, sweep
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import cancel, flush, inverse, ratio, root, underflow_limit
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
    largest share of it (Powell and Reid, 1969). That column then leaves W. Gram-Schmidt would
    leave its rounding errors behind, which a vague prior's weight of 10¹² makes into variances.
    A row whose variance is under the `underflow_limit` explains nothing of the others.
    """
    rows, columns = map(jnp.arange, factor.columns.shape)

    def reflect(W: Array, j: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        shares = W[j] * factor.weights * W[j]
        covariances = jnp.where(rows > j, matmul(W, W[j] * factor.weights), 0)
        variance = flush(shares.sum(), underflow_limit(W))
        slopes = ratio(covariances, variance)

        largest = jnp.where(shares == shares.max(), columns, 0).max()
        chosen = (columns == largest) & (variance > 0)
        column, share = (jnp.where(chosen, x, 0).sum(-1) for x in (W, shares))
        cosine = root(ratio(share, variance))
        own_slopes = column * inverse(jnp.where(variance > 0, column[j], 1))
        normal = (slopes + cosine * own_slopes) * inverse(1 + cosine)
        rest = jnp.where((rows > j)[:, None] & ~chosen, cancel(W, jnp.outer(normal, W[j])), 0)
        missed = jnp.where(variance > 0, 0, covariances)
        return rest, (jnp.where(rows == j, 1, slopes), shares.sum(), missed)

    rest, (slopes, pivots, missed) = sweep(reflect, factor.columns, count)
    return Split(Factor(slopes.T, pivots), Factor(rest, factor.weights), missed.T)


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

    def carefully(both: Factor) -> tuple[Factor, Array]:
        split = orthogonalize(both._replace(columns=jnp.vstack([both.columns, own])), n)
        return split.triangle, split.rest.columns[n:]

    if n <= sizes.SCALAR:
        triangle, rest = carefully(both)
    else:
        (L, d), accurate = quick_ldl(gram(moved) + gram(noise))
        basis = solve_unit_lower(L, both.columns)
        gain = (basis[:, :n] * moved.weights * inverse(d)[:, None]).T
        quick = Factor(jnp.vstack([L, gain]), d), own - matmul(gain, basis)
        triangle, rest = fast_path(accurate, quick, carefully, both)
    return triangle, Factor(rest, both.weights)


def downdated(factor: Factor, H: Array, R: Array, gains: Array) -> tuple[Factor, Array]:
    """Return a factor of P − P Hᵀ S⁻¹ H P by Andrews's square-root update, and if it is accurate.

    `factor` is a factor of P, S = H P Hᵀ + R, and gains = S⁻¹ H P. The result isn't triangular.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    removed = matmul(gains.T, matmul(whole, solve_lower(whole + own, seen)))
    accurate = ((diagonal(own) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    return factor._replace(columns=factor.columns - removed), accurate
