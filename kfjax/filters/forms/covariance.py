"""The form that carries P itself."""

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import (
    Factor,
    diagonal,
    ldl,
    matmul,
    mirror,
    sandwich,
    with_diagonal,
)
from kfjax._linalg.semidefinite import inflate, rounding


def store(P: Array) -> Array:
    return P


def cov(P: Array) -> Array:
    return P


def factor(P: Array) -> Factor:
    return ldl(inflate(P, rounding(P)))


def project(P: Array, H: Array) -> Array:
    return sandwich(H, P)


def predict(P: Array, F: Array, Q: Array) -> Array:
    return sandwich(F, P) + Q


def moments(P: Array, h: Array) -> tuple[Array, Array]:
    g = matmul(P, h)
    return g, matmul(h, g)


def condition(P: Array, h: Array, r: Array, weight: Array) -> Array:
    """Joseph's (I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, as two corrections of rank one.

    Rounding can leave a variance that this cancels too small for its covariances, or negative.
    Adding the size of that `error` keeps P a covariance, and is lost in rounding elsewhere. An
    exact measurement leaves the states that it determines with no variance at all.
    """
    g = matmul(P, h)
    k = g * weight
    once = P - jnp.outer(k, g)
    left_over = (once * h).sum(1) - r * k
    twice, variances = once - jnp.outer(left_over, k), diagonal(P) - k * g - left_over * k

    removed, share = lax.stop_gradient((rounding(P) * k * g, k * h))
    error = removed * ((1 - share) ** 2 + abs((share**2).sum() - share**2))
    known = (r == 0) & (variances < error + rounding(P) * removed)
    covariances = mirror(jnp.where(known | known[:, None], 0, twice))
    return with_diagonal(covariances, jnp.where(known, 0, variances + error))


def resolution(P: Array) -> float:
    return 8 * rounding(P)
