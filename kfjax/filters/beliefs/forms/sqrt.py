"""The form that carries the lower Cholesky factor C of P = C Cᵀ.

With unit weights, Thornton's step is a plain orthogonal triangularization, and Bierman's is the
closed form of the Givens rotations that triangularize [[√r, hᵀC], [0, C]] (Carlson).
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import Factor, diagonal, ratio, root, with_diagonal
from kfjax.filters.beliefs.forms import ud


def _weighted(C: Array) -> Factor:
    return Factor(C, jnp.ones_like(C[0]))


def _scaled(spread: Factor) -> Array:
    return spread.columns * root(spread.weights)


def store(P: Array) -> Array:
    return _scaled(ud.store(P))


def cov(C: Array) -> Array:
    return ud.cov(_weighted(C))


def variances(C: Array) -> Array:
    return ud.variances(_weighted(C))


def factor(C: Array) -> Factor:
    return Factor(with_diagonal(ratio(C, diagonal(C)), 1), diagonal(C) ** 2)


def project(C: Array, H: Array) -> Array:
    return ud.project(_weighted(C), H)


def predict(C: Array, F: Array, Q: Array) -> Array:
    return _scaled(ud.predict(_weighted(C), F, Q))


def moments(C: Array, h: Array) -> tuple[Array, Array]:
    return ud.moments(_weighted(C), h)


def condition(C: Array, h: Array, r: Array, weight: Array) -> Array:
    return _scaled(ud.condition(_weighted(C), h, r, weight))


def mix(spreads: Sequence[Array], weights: Array, more: Factor) -> Array:
    return _scaled(ud.mix(list(map(_weighted, spreads)), weights, more))


noise, resolution = ud.noise, ud.resolution
