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

    return quickly_if_accurate(lambda factor: quick_ldl(gram(factor)), carefully, factor)


def _by_reflections(factor: Factor) -> tuple[Factor, Array]:
    triangle, _, missed = orthogonalize(factor, len(factor.columns))
    return triangle, missed


def quickly_if_accurate(
    quickly: Callable[..., tuple[Result, Array]], carefully: Callable[..., Result], *factors: Any
) -> Result:
    """Return the first result of `quickly(*factors)` if its second is True, or else `carefully`'s.

    With few rows, having both pays only where a branch can be skipped, and not in a derivative.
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
    """Return a factor of P − P Hᵀ S⁻¹ H P by Andrews's square-root update, and if it is accurate.

    `factor` is a factor of P, S = H P Hᵀ + R, and gains = S⁻¹ H P. The result isn't triangular.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    removed = matmul(gains.T, matmul(whole, solve_lower(whole + own, seen)))
    accurate = ((diagonal(own) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    return factor._replace(columns=factor.columns - removed), accurate
