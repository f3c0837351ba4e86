"""Functions of one covariance's eigenvalues, with derivatives that survive repeated ones.

All use the correlation matrix, since eigenvalues are accurate only relative to the largest.
"""

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import (
    Factor,
    diagonal,
    eigh,
    epsilon,
    gram,
    identity,
    matmul,
    reciprocal,
    root,
    sandwich,
)
from kfjax._linalg.semidefinite import underflow


def _standardize(P: Array) -> tuple[Array, Array]:
    """Return the standard deviations and correlation matrix. A zero variance gives a zero row."""
    sigmas = root(abs(diagonal(P)))
    scales = reciprocal(sigmas)
    return sigmas, scales[:, None] * P * scales


def smallest_eigenvalue(P: Array) -> Array:
    """Return the smallest eigenvalue of P's correlation matrix, whose entries are clipped to ±2.

    The result is negative if a state with zero variance has a nonzero covariance.
    """
    scales = lax.rsqrt(abs(diagonal(P)) + underflow(P))
    return eigh(jnp.clip(jnp.nan_to_num(scales[:, None] * P * scales), -2, 2))[0][-1]


def _change(A: Array, U: Array) -> Array:
    """Return a zero matrix that has the derivatives of Uᵀ A U, for a fixed U."""
    return matmul(U.T, A - lax.stop_gradient(A), U)


def _root_change(roots: Array, change: Array) -> Array:
    """Return √(diag(roots)² + change) − diag(roots), to second order in `change`."""
    sums = jnp.maximum(roots[:, None] + roots, epsilon(roots) ** 0.5)
    first = change / sums
    return first - matmul(first, first) / sums


def _turn(values: Array, change: Array) -> Array:
    """Return the eigenvectors of diag(values) + change, to second order in `change`.

    Eigenvectors that share an eigenvalue don't rotate into each other.
    """
    gaps = values - values[:, None]
    inverse = 1 / jnp.where(abs(gaps) > epsilon(values) ** 0.5, gaps, jnp.inf)
    first = change * inverse
    second = (matmul(change, first) - first * diagonal(change)) * inverse
    return identity(change) * (1 - (first**2).sum(0) / 2) + first + second


def eigen_root(P: Array, *, symmetric: bool) -> Array:
    """Return a C with C Cᵀ = P: diag(σ) U √S or, if `symmetric`, diag(σ) U √S Uᵀ.

    Here σ holds the standard deviations, and U S Uᵀ is the correlation matrix. Only the `symmetric`
    root is a smooth function of P where eigenvalues repeat.
    """
    sigmas, correlation = _standardize(P)
    values, U = eigh(correlation)
    change = _change(correlation, U)
    middle = identity(P) * root(values) + _root_change(root(values), change)
    return sigmas[:, None] * matmul(U, middle, U.T if symmetric else _turn(values, change))


def clip_eigenvalues(P: Array, units: Array) -> Array:
    """Return P made positive semidefinite, by zeroing negative eigenvalues in scaled coordinates.

    They are those of A: P's correlation matrix, with each row and column divided by its entry of
    `units`. The scaling is then undone. Derivatives come from writing the clipped A as (A + √(A²))
    / 2.
    """
    sigmas, correlation = _standardize(P)
    sigmas, A = sigmas * units, correlation / jnp.outer(units, units)
    values, U = eigh(A)
    change = (_change(A, U) + _root_change(abs(values), _change(matmul(A, A), U))) / 2
    scaled = sigmas[:, None] * U
    return gram(Factor(scaled, jnp.maximum(values, 0))) + sandwich(scaled, change)
