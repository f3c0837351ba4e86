"""Triangularization of wide factors, without the loss of digits that forming their matrix brings.

A fast path does form the matrix, and falls back on reflections if that loses too many digits.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._compiler import can_skip, fast_path, sizes, sweep
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import (
    epsilon,
    flush,
    inverse,
    ratio,
    reciprocal,
    root,
    underflow_limit,
)
from kfjax._linalg.matrices import (
    Factor,
    diagonal,
    gram,
    joined,
    matmul,
    quick_ldl,
    solve_unit_lower,
)

Result = TypeVar("Result")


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


def triangularize(factor: Factor) -> tuple[Factor, Array]:
    """Return the LDLᵀ factor of W diag(d) Wᵀ, given (W, d), and what `Split` calls `missed`."""
    if len(factor.columns) <= sizes.ELEMENTWISE:
        return _by_reflections(factor)
    (first, _), accurate = quick_ldl(gram(factor))
    # A second pass makes the smallest pivots accurate too.
    (L, d), _ = quick_ldl(gram(factor._replace(columns=solve_unit_lower(first, factor.columns))))
    quick = Factor(matmul(first, L), d), jnp.zeros_like(L)
    return fast_path(accurate, quick, _by_reflections, factor)


def narrowed(factor: Factor) -> Factor:
    """Return the factor that `triangularize` gives, but faster, and with up to two digits less."""

    def carefully(factor: Factor) -> Factor:
        return _by_reflections(factor)[0]

    return _quickly_if_accurate(lambda factor: quick_ldl(gram(factor)), carefully, factor)


def jointly(moved: Factor, noise: Factor) -> tuple[Factor, Factor]:
    """Factor the joint covariance of (x, u), where x = A u + noise and u has independent entries.

    `moved` holds the square A as its columns and the variances of u as its weights, and `noise` is
    a factor of the noise covariance. Return the first n columns (2n, n) and pivots of the LDLᵀ
    factorization of Cov((x, u)), and a factor of Cov(u | x).
    """
    n = len(moved.weights)
    own = np.eye(n, n + len(noise.weights), dtype=moved.weights.dtype)

    def quickly(moved: Factor, noise: Factor) -> tuple[tuple[Factor, Factor], Array]:
        (L, d), accurate = quick_ldl(gram(moved) + (Q := gram(noise)))
        columns, weights = joined(moved, noise)
        basis = solve_unit_lower(L, columns)
        gain = (basis[:, :n] * moved.weights * inverse(d)[:, None]).T
        rest = Factor(own - matmul(gain, basis), weights)
        # The rounding of `rest` is relative to the variances of u, which may dwarf the noise.
        accurate &= (diagonal(Q) >= MOST_LOSS * epsilon(d) * d).any()
        return (Factor(jnp.vstack([L, gain]), d), rest), accurate

    def carefully(moved: Factor, noise: Factor) -> tuple[Factor, Factor]:
        columns, weights = joined(moved, noise)
        triangle, rest, _ = orthogonalize(Factor(jnp.vstack([columns, own]), weights), n)
        return triangle, rest._replace(columns=rest.columns[n:])

    return _quickly_if_accurate(quickly, carefully, moved, noise)


def _by_reflections(factor: Factor) -> tuple[Factor, Array]:
    triangle, _, missed = orthogonalize(factor, len(factor.columns))
    return triangle, missed


def _quickly_if_accurate(
    quickly: Callable[..., tuple[Result, Array]], carefully: Callable[..., Result], *factors: Factor
) -> Result:
    """Return the first result of `quickly(*factors)` if its second is True, or else `carefully`'s.

    With few rows, having both pays only where a branch can be skipped, and not in a derivative.
    """
    is_large = len(factors[0].columns) > sizes.SCALAR

    def either(*factors: Factor) -> Result:
        result, accurate = quickly(*factors)
        return fast_path(accurate & (is_large | can_skip()), result, carefully, *factors)

    if is_large:
        return either(*factors)
    differentiable = jax.custom_jvp(either)
    differentiable.defjvp(partial(jax.jvp, carefully))
    return differentiable(*factors)


def downdated(factor: Factor, H: Array, R: Array, gains: Array) -> tuple[Factor, Array]:
    """Return a factor of P − P Hᵀ S⁻¹ H P by Andrews's square-root update, and if it is accurate.

    `factor` is a factor of P, S = H P Hᵀ + R, and gains = S⁻¹ H P. The result isn't triangular.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    removed = matmul(gains.T, matmul(whole, solve_lower(whole + own, seen)))
    accurate = ((diagonal(own) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    return factor._replace(columns=factor.columns - removed), accurate
