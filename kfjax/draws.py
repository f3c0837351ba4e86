"""Random vectors with a given covariance, and random covariances."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.convert import as_array, as_key
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Diagonal
from kfjax._compiler import normal, standard_promotion, sweep
from kfjax._linalg import (
    Factor,
    gram,
    identity,
    matmul,
    matvec,
    reciprocal,
    root,
    semidefinite,
    spectral,
)


@standard_promotion
def draw_gaussian(
    key: PRNGKeyArray,
    cov: Float[ArrayLike, "*batch n n"] | Diagonal,
    sample_shape: int | Sequence[int] = (),
    *,
    mean: Float[ArrayLike, "*batch n"] | None = None,
    method: str = "cholesky",
) -> Float[Array, "*samples n"]:
    """Draw independent samples (*sample_shape, ..., n) of N(mean, cov), differentiably in both.

    Args:
        key: One random key for all draws.
        cov: Shape (..., n, n): the covariance. It may be singular, and an entry of zero variance
            always equals its mean.
        sample_shape: The number or shape of the draws for each batch element.
        mean: Shape (..., n): the mean, by default zero.
        method: Which square root of `cov` scales the draws. "cholesky" is faster, and "svd" doesn't
            depend on the states' order.

    Example:
        >>> draw_gaussian(jax.random.key(0), [[1.0, 1.0], [1.0, 1.0]], 1000).shape
        (1000, 2)
    """
    key, cov = as_key(key), checks.noise("cov", cov)
    (stored,), axes = jax.tree.leaves(cov), checks.own_axes(cov)
    n, samples = stored.shape[-1], checks.shape("sample_shape", sample_shape)
    mean = None if mean is None else checks.vector("mean", mean, n, checks.sized("cov", cov))
    checks.option("method", method, ("cholesky", "svd"))
    mean = jnp.zeros_like(stored, shape=n) if mean is None else mean
    batch = checks.broadcast({"mean": mean.shape[:-1], "cov": stored.shape[:-axes]})
    noise = normal(key, (math.prod(samples), *batch, n), jnp.result_type(mean, stored))
    operands = {"mean": (mean, 1), "cov": (cov, axes), "noise": (jnp.moveaxis(noise, 0, -2), 2)}
    draws = evaluate(_draw, n, operands, method=method)
    return jnp.moveaxis(draws, -2, 0).reshape(*samples, *batch, n)


def _draw(faults: Faults, mean: Array, cov: Array | Diagonal, noise: Array, method: str) -> Array:
    if isinstance(cov, Diagonal):
        sigmas = root(faults.covariance("cov", cov).variances)
        return faults.finite("mean", mean) + sigmas * noise
    P = faults.covariance("cov", cov)
    C = spectral.eigen_root(P, symmetric=True) if method == "svd" else semidefinite.cholesky(P)
    return faults.finite("mean", mean) + matvec(C, noise)


@standard_promotion
def random_covariance(
    key: PRNGKeyArray,
    n: int,
    shape: int | Sequence[int] = (),
    *,
    min_eig: Float[ArrayLike, "*batch"] = 0.0,
    max_eig: Float[ArrayLike, "*batch"] = 1.0,
    dtype: DTypeLike = float,
) -> Float[Array, "*batch n n"]:
    """Draw covariances (*shape, n, n) with uniform eigenvalues and a uniform orientation.

    The eigenvalues lie between `min_eig` and `max_eig`, which are scalars, or arrays that broadcast
    against `shape`.

    Example:
        >>> P = random_covariance(jax.random.key(0), 3, 100, min_eig=0.5)
        >>> P.shape, bool(is_positive_definite(P).all())
        ((100, 3, 3), True)
    """
    n, dtype = checks.count("n", n), jax.dtypes.canonicalize_dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype must be float32 or float64, but is {dtype}.")
    given = {"min_eig": min_eig, "max_eig": max_eig}
    bounds = {name: as_array(name, bound).astype(dtype) for name, bound in given.items()}
    shapes = {name: bound.shape for name, bound in bounds.items()}
    batch = checks.broadcast({"shape": checks.shape("shape", shape), **shapes})
    first, second = jax.random.split(as_key(key))
    operands = {
        "fractions": (jax.random.uniform(first, (*batch, n), dtype), 1),
        "directions": (normal(second, (*batch, n, n), dtype), 2),
        **{name: (bound, 0) for name, bound in bounds.items()},
    }
    return evaluate(_orient, n, operands)


def _orient(faults: Faults, fractions: Array, directions: Array, low: Array, high: Array) -> Array:
    """Return U diag(λ) Uᵀ, with eigenvalues λ = low + (high − low) · fractions.

    U is a uniformly random orthogonal matrix, built from the standard normal `directions`.
    """
    faults.nonnegative("min_eig", low)
    faults.require(faults.finite("max_eig", high) >= low, "max_eig must be at least min_eig")
    index = jnp.arange(len(fractions))

    def reflect(U: Array, j: Any) -> tuple[Array, None]:
        """Return U times a random Householder reflection of the axes from j on, and None.

        The reflection takes axis j to a uniformly distributed direction, up to sign (Stewart's
        method).
        """
        v = jnp.where(index >= j, directions[j], 0)
        v += jnp.where(index == j, jnp.where(v[j] < 0, -1, 1) * root(matmul(v, v)), 0)
        return U - jnp.outer(matmul(U, v), v * (2 * reciprocal(matmul(v, v)))), None

    U, _ = sweep(reflect, identity(directions), len(index))
    return gram(Factor(U, low + (high - low) * fractions))
