"""The moments of a Gaussian that is truncated to bounds."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import sweep
from kfjax._linalg import Factor, epsilon, flush, gram, matmul, ratio, root, semidefinite


def truncate(
    gaussian: Gaussian,
    lower: Float[ArrayLike, "*batch n"] | None = None,
    upper: Float[ArrayLike, "*batch n"] | None = None,
) -> Gaussian:
    """Return the mean (..., n) and covariance (..., n, n) of a Gaussian truncated to bounds.

    The entries are truncated one at a time, and each truncation also moves the correlated entries.
    That is exact for one bounded entry, or for independent entries. Otherwise a later truncation
    may push an earlier entry's mean out of its bounds again.

    Args:
        gaussian: The Gaussian to truncate, such as a filter's estimate.
        lower: Shape (..., n), with −inf for an entry that has no bound, or one number for all.
        upper: Likewise, with inf. Where it equals `lower`, the entry becomes exact.

    Example:
        >>> half = truncate(Gaussian(0.0, 1.0), lower=0.0)
        >>> round(float(half.mean[0]), 4), round(float(half.cov[0, 0]), 4)
        (0.7979, 0.3634)
    """
    mean, cov = checks.pair("gaussian", gaussian)
    cov = checks.covariance("gaussian.cov", cov)
    n, match = cov.shape[-1], checks.sized("gaussian.cov", cov)
    operands = {"gaussian.mean": (checks.vector("gaussian.mean", mean, n, match), 1)}
    for name, given, none in ("lower", lower, -np.inf), ("upper", upper, np.inf):
        bound = as_array(name, none if given is None else given)
        operands[name] = (checks.vector(name, bound, n, match), 1) if bound.ndim else (bound, 0)
    return evaluate(_truncate, n, operands | {"gaussian.cov": (cov, 2)})


def _truncate(faults: Faults, mean: Array, lower: Array, upper: Array, P: Array) -> Gaussian:
    faults.require(lower < jnp.inf, "lower must not be NaN or +inf")
    faults.require(upper > -jnp.inf, "upper must not be NaN or -inf")
    faults.require(lower <= upper, "lower must not be above upper")
    lower, upper = (jnp.broadcast_to(bound, mean.shape) for bound in (lower, upper))
    L, d = semidefinite.factor(faults.covariance("gaussian.cov", P))
    rounding = (4 * len(d) * epsilon(d)) ** 2 * matmul(L**2, d)

    def cut(carry: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], Array]:
        """Truncate entry j, and update the mean and the factor L of P = L diag(d) Lᵀ.

        The flag returned is False if the entry has no variance and lies outside its bounds.
        """
        (mean, L), own = carry, jnp.arange(len(d)) == j
        variance = flush(matmul(L[j] ** 2, d), rounding[j])
        centre, shrinkage = _within(mean[j], root(variance), lower[j], upper[j])
        gain = jnp.where(own, 1, ratio(matmul(L, d * L[j]), variance))
        explained, moved = jnp.outer(gain, L[j]), centre - mean[j]
        possible = (variance > 0) | (abs(moved) <= 4 * epsilon(d) * abs(centre) + root(rounding[j]))
        mean = jnp.where(own, centre, mean + gain * moved)
        return (mean, (L - explained) + shrinkage * explained), possible

    (mean, L), possible = sweep(cut, (faults.finite("gaussian.mean", mean), L), len(d))
    faults.require(possible, "gaussian has an entry without variance that is outside its bounds")
    return Gaussian(mean, gram(Factor(L, d)))


def _within(mean: Array, sigma: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the mean of a truncated scalar normal, and its standard deviation divided by sigma.

    The closed forms cancel in the far tails and in narrow intervals. So this uses a quadrature,
    whose terms are all positive, over the range about the peak where the density isn't negligible.
    """
    nodes, weights = (x.astype(mean.dtype) for x in _legendre(8 * mean.dtype.itemsize))
    fall = 5 - float(np.log(epsilon(mean)))  # A larger drop in log-density is negligible.
    peak = lax.stop_gradient(jnp.clip(mean, lower, upper))
    out = ratio(peak - mean, sigma)
    reach = lax.stop_gradient(sigma * (2 * fall / (abs(out) + jnp.hypot(out, (2 * fall) ** 0.5))))
    low = ratio(jnp.maximum(lower - peak, -reach), sigma)
    width = ratio(jnp.minimum(upper - peak, reach), sigma) - low
    offsets = low + width * nodes
    weights = weights * jnp.exp(-offsets * (out + offsets / 2))
    weights /= weights.sum()
    middle = matmul(weights, nodes)
    deviation = width * jnp.sqrt(matmul(weights, (nodes - middle) ** 2))
    untouched = (lower <= mean - reach) & (mean + reach <= upper)
    centre = peak + sigma * (low + width * middle)
    return jnp.where(untouched, mean, centre), jnp.where(untouched, 1, deviation)


@cache
def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
