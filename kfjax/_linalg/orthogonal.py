"""Triangularization of wide factors, without the loss of digits that forming their matrix brings.

For large factors a fast path does form the matrix, and falls back on Gram-Schmidt if that loses too
many digits.
"""

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import fast_path, sizes, sweep
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import epsilon, flush, inverse, ratio, underflow_limit
from kfjax._linalg.matrices import (
    Factor,
    diagonal,
    gram,
    joined,
    matmul,
    quick_ldl,
    solve_unit_lower,
)


def orthogonalize(factor: Factor, count: int) -> tuple[Factor, Factor]:
    """Orthogonalize a factor's rows against its first `count`, by modified weighted Gram-Schmidt.

    A factor (W, d) represents W diag(d) Wᵀ. Return two factors whose matrices add up to that: a
    unit lower triangular one with `count` columns, and a remainder whose first `count` rows are
    zero. A row whose variance is under the `underflow_limit` is not projected out of the others.

    An entry within rounding of the largest term that went into it counts as zero. In a column of a
    vague prior, with a weight of 10¹², its square would otherwise swamp the small variances.
    """
    index, rounding = jnp.arange(len(factor.columns)), 2 * epsilon(factor.columns)

    def project(rows: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Factor]:
        W, terms = rows
        row = flush(W[j], rounding * terms[j])
        products = matmul(jnp.where((index == j)[:, None], row, W), row * factor.weights)
        along = jnp.where(index > j, ratio(products, flush(products[j], underflow_limit(W))), 0)
        rest = jnp.where((index > j)[:, None], W - jnp.outer(along, row), 0)
        taken = jnp.outer(abs(along), jnp.where(row != 0, terms[j], 0))
        terms = jnp.maximum(terms, lax.stop_gradient(taken))
        return (rest, terms), Factor(jnp.where(index == j, 1, along), products[j])

    start = factor.columns, lax.stop_gradient(abs(factor.columns))
    (rest, terms), (columns, pivots) = sweep(project, start, count)
    return Factor(columns.T, pivots), Factor(flush(rest, rounding * terms), factor.weights)


def triangularize(factor: Factor, refined: bool = True) -> Factor:
    """Return the LDLᵀ factorization of W diag(d) Wᵀ, where `factor` holds W and d.

    Args:
        refined: Whether a large factor gets a second pass, which makes its smallest pivots accurate
            too.
    """

    def carefully(factor: Factor) -> Factor:
        return orthogonalize(factor, len(factor.columns))[0]

    if len(factor.columns) <= (sizes.ELEMENTWISE if refined else sizes.SCALAR):
        return carefully(factor)
    triangle, accurate = quick_ldl(gram(factor))
    if refined:
        basis = factor._replace(columns=solve_unit_lower(triangle.columns, factor.columns))
        (L, d), _ = quick_ldl(gram(basis))
        triangle = Factor(matmul(triangle.columns, L), d)
    return fast_path(accurate, triangle, carefully, factor)


def jointly(moved: Factor, noise: Factor) -> tuple[Factor, Factor]:
    """Factor the joint covariance of (x, u), where x = A u + noise and u has independent entries.

    `moved` holds the square A as its columns and the variances of u as its weights, and `noise` is
    a factor of the noise covariance. Return the first n columns (2n, n) and pivots of the LDLᵀ
    factorization of Cov((x, u)), and a factor of Cov(u | x).
    """
    both, n = joined(moved, noise), len(moved.weights)
    own = jnp.eye(n, len(both.weights), dtype=both.weights.dtype)

    def carefully(both: Factor) -> tuple[Factor, Array]:
        triangle, rest = orthogonalize(both._replace(columns=jnp.vstack([both.columns, own])), n)
        return triangle, rest.columns[n:]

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
