"""The form that carries U and D of P = U D Uᵀ, with the steps of Thornton and Bierman.

It factors the states in reverse order, which makes the triangle a lower one, L. Then L √D is the
Cholesky factor, and all forms have the same sigma points.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import (
    Factor,
    cancel,
    epsilon,
    gram,
    is_positive,
    joined,
    matmul,
    ratio,
    semidefinite,
    triangularize,
)


def store(P: Array) -> Factor:
    return semidefinite.factor(P)


def cov(spread: Factor) -> Array:
    return gram(spread)


def variances(spread: Factor) -> Array:
    return matmul(spread.columns**2, spread.weights)


def factor(spread: Factor) -> Factor:
    return spread


def project(spread: Factor, H: Array) -> Array:
    return gram(Factor(matmul(H, spread.columns), spread.weights))


def predict(spread: Factor, F: Array, Q: Array) -> Factor:
    """Thornton: triangularize [F L, L_Q] with the weights [d, d_Q]."""
    L, d = spread
    L, d = triangularize(joined(Factor(matmul(F, L), d), semidefinite.factor(Q)))
    # A zero's derivative would go on without its correlations, and so could grow without bound.
    return Factor(L, jnp.where(d == 0, 0, d))


def moments(spread: Factor, h: Array) -> tuple[Array, Array]:
    L, d = spread
    f = matmul(h, L)
    return matmul(L, d * f), matmul(f, d * f)


def condition(spread: Factor, h: Array, r: Array, weight: Array) -> Factor:
    """Bierman: each column takes its share of what the columns after it left of the variance."""
    L, d = spread
    f = jnp.where(weight > 0, matmul(h, L), 0)
    before = r + _sum_after(d * f * f)
    after = before + d * f * f
    L = cancel(L, ratio(_sum_after(L * (d * f)), before) * f)
    return Factor(L, jnp.where(is_positive(after), d * ratio(before, after), d))


def cross(spread: Factor, H: Array) -> Array:
    return matmul(matmul(H, spread.columns) * spread.weights, spread.columns.T)


def mix(spreads: Sequence[Factor], weights: Array, more: Factor) -> Factor:
    parts = [Factor(L, w * d) for w, (L, d) in zip(weights, spreads)]
    return triangularize(joined(*parts, more))


def _sum_after(x: Array) -> Array:
    """For each place in the last axis, the sum of the later ones."""
    later = jnp.concatenate([x[..., 1:], jnp.zeros_like(x[..., :1])], -1)
    return lax.cumsum(later, x.ndim - 1, reverse=True)


def noise(like: Array) -> float:
    return epsilon(like) ** 2


def resolution(like: Array) -> float:
    return (2 * semidefinite.rounding(like)) ** 2
