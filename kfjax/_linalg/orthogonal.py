"""Triangular factors from wide ones, without the loss of digits that their matrices would bring.

Large ones go through the matrix all the same, at the speed of products, wherever that loses little.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import sizes, sweep, unless
from kfjax._linalg.blocks import MOST_LOSS, solve_lower, try_cholesky
from kfjax._linalg.floats import cancel, flush, inverse, ratio, underflow_limit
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
    """Orthogonalize against the first `count` rows, by modified weighted Gram-Schmidt.

    Returns two factors whose matrices add up to the given one: a unit lower triangular one with
    `count` columns, and the rest, in which those rows have become zero. A row is not
    orthogonalized against if its variance is under the `underflow_limit`.
    """
    index = jnp.arange(len(factor.columns))

    def project(W: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        products = matmul(W, W[j] * factor.weights)
        pivot = flush(products[j], underflow_limit(W))
        along = jnp.where(index > j, ratio(products, pivot), 0)
        rest = jnp.where((index > j)[:, None], cancel(W, jnp.outer(along, W[j])), 0)
        return rest, (jnp.where(index == j, 1, along), products[j])

    rest, (columns, pivots) = sweep(project, factor.columns, count)
    return Factor(columns.T, pivots), Factor(rest, factor.weights)


def triangularize(factor: Factor, refined: bool = True) -> Factor:
    """The unit lower triangular factor of the same matrix.

    Args:
        refined: Whether a large one's smallest pivots are accurate too. That takes a second pass.
    """

    def carefully(factor: Factor) -> Factor:
        return orthogonalize(factor, len(factor.columns))[0]

    if len(factor.columns) <= sizes.ELEMENTWISE:
        return carefully(factor)
    triangle, sound = quick_ldl(gram(factor))
    if refined:
        basis = factor._replace(columns=solve_unit_lower(triangle.columns, factor.columns))
        (L, d), _ = quick_ldl(gram(basis))
        triangle = Factor(matmul(triangle.columns, L), d)
    return unless(sound, triangle, carefully, factor)


def jointly(moved: Factor, noise: Factor) -> tuple[Factor, Factor]:
    """For x = A u + noise, where `moved` is A with the variances of u's independent entries.

    Returns the triangular factor of (x, u), which has a column for each entry of x, and the rest
    of u.
    """
    both, n = joined(moved, noise), len(moved.weights)
    own = jnp.eye(n, len(both.weights), dtype=both.weights.dtype)

    def carefully(both: Factor) -> tuple[Factor, Array]:
        triangle, rest = orthogonalize(both._replace(columns=jnp.vstack([both.columns, own])), n)
        return triangle, rest.columns[n:]

    if n <= sizes.ELEMENTWISE:
        triangle, rest = carefully(both)
    else:
        (L, d), sound = quick_ldl(gram(moved) + gram(noise))
        basis = solve_unit_lower(L, both.columns)
        gain = (basis[:, :n] * moved.weights * inverse(d)[:, None]).T
        quick = Factor(jnp.vstack([L, gain]), d), own - matmul(gain, basis)
        triangle, rest = unless(sound, quick, carefully, both)
    return triangle, Factor(rest, both.weights)


def downdated(factor: Factor, H: Array, R: Array, gains: Array) -> tuple[Factor, Array]:
    """Andrews's factor of P − P Hᵀ S⁻¹ H P, where S = H P Hᵀ + R and gains = S⁻¹ H P.

    It is no triangle. Also returns whether its subtraction has kept the digits.
    """
    seen = matmul(H, factor.columns)
    whole, own = (try_cholesky(A) for A in (gram(factor._replace(columns=seen)) + R, R))
    removed = matmul(gains.T, matmul(whole, solve_lower(whole + own, seen)))
    sound = ((diagonal(own) > 0) & (diagonal(whole) <= MOST_LOSS * diagonal(own))).all()
    return factor._replace(columns=factor.columns - removed), sound
