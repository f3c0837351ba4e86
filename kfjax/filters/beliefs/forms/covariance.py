"""The form that carries P itself."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    diagonal,
    epsilon,
    gram,
    ldl,
    matmul,
    mirror,
    sandwich,
    turn_rows,
    with_diagonal,
)
from kfjax._linalg.semidefinite import inflate, rounding


def store(P: Array) -> Array:
    return P


def cov(P: Array) -> Array:
    return P


def variances(P: Array) -> Array:
    return diagonal(P)


def factor(P: Array) -> Factor:
    return ldl(inflate(P, rounding(P)))


def project(P: Array, H: Array) -> Array:
    return sandwich(H, P)


def predict(P: Array, F: Array, Q: Array) -> Array:
    return sandwich(F, P) + Q


def moments(P: Array, h: Array) -> tuple[Array, Array]:
    g = matmul(P, h)
    return g, matmul(h, g)


def joseph(P: Array, h: Array, r: Array | float, k: Array) -> tuple[Array, Array]:
    """(I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, as two corrections of rank one, and its diagonal."""
    g = matmul(P, h)
    once = P - jnp.outer(k, g)
    left_over = (once * h).sum(1) - r * k
    return once - jnp.outer(left_over, k), diagonal(P) - k * g - left_over * k


@jax.custom_jvp
def condition(P: Array, h: Array, r: Array, weight: Array) -> Array:
    """Joseph's update.

    Rounding can leave a variance that this cancels too small for its covariances, or negative.
    Adding the size of that `error` keeps P a covariance, and is lost in rounding elsewhere. An
    exact measurement leaves the states that it determines with no variance at all.
    """
    g = matmul(P, h)
    k = g * weight
    after, left = joseph(P, h, r, k)

    removed, share = noise(P) * k * g, k * h
    error = removed * ((1 - share) ** 2 + abs((share**2).sum() - share**2))
    known = (r == 0) & (left < error + rounding(P) * removed)
    covariances = mirror(jnp.where(known | known[:, None], 0, after))
    return with_diagonal(covariances, jnp.where(known, 0, left + error))


@condition.defjvp
def _condition_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The gain minimizes the result, so its own change counts for nothing."""
    (P, h, _, weight), (dP, dh, dr, _) = primals, tangents
    after, k = condition(*primals), matmul(P, h) * weight
    turn = matmul(after, dh)
    return after, mirror(joseph(dP, h, dr, k)[0] - jnp.outer(k, turn) - jnp.outer(turn, k))


def cross(P: Array, H: Array) -> Array:
    return matmul(H, P)


def joseph_all(P: Array, H: Array, R: Array, gains: Array) -> Array:
    """`joseph` for many entries, whose gains are rows."""
    once = P - matmul(cross(P, H).T, gains)
    return mirror(once - matmul(gains.T, matmul(H, once) - matmul(R, gains)))


def condition_all(P: Array, H: Array, R: Array, gains: Array) -> tuple[Array, Array]:
    """What is left of the gains' errors is their square, times the variance before."""
    sound = (diagonal(project(P, H)) <= MOST_LOSS**3 * diagonal(R)).all()
    return _condition_all(P, H, R, gains), sound


@jax.custom_jvp
def _condition_all(P: Array, H: Array, R: Array, gains: Array) -> Array:
    """Its margin, as that of `condition`, is the diagonal of (I − K H) diag(removed) (I − K H)ᵀ."""
    removed = noise(P) * abs((gains * cross(P, H)).sum(0))
    through = (matmul(gram(Factor(H, removed)), gains) * gains).sum(0)
    error = abs(removed * (1 - 2 * (gains * H).sum(0)) + through)
    return joseph_all(P, H, R, gains) + jnp.diag(error)


@_condition_all.defjvp
def _condition_all_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, H, _, gains), (dP, dH, dR, _), after = primals, tangents, _condition_all(*primals)
    turn = matmul(gains.T, matmul(dH, after))
    return after, joseph_all(dP, H, dR, gains) - turn - turn.T


def mix(spreads: Sequence[Array], weights: Array, more: Factor) -> Array:
    return sum((w * P for w, P in zip(weights, spreads)), gram(more))


def perturb(P: Array, change: Array) -> Array:
    return P + change


def turn(P: Array, start: int, J: Array) -> Array:
    return mirror(turn_rows(turn_rows(P, start, J).T, start, J))


def noise(like: Array) -> float:
    return (1 + len(like) ** 0.5) * epsilon(like)


def resolution(like: Array) -> float:
    return 8 * rounding(like)
