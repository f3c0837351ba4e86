"""The moments of a Gaussian that is truncated to bounds."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import fast_path, sweep
from kfjax._linalg import Factor, epsilon, flush, gram, matmul, ratio, root, semidefinite

_ROUNDS = 12  # of expectation propagation, each of which about halves the error or better


class _Moments(NamedTuple):
    """A Gaussian's mean, and the L of its covariance L diag(d) Lᵀ. The constant d is kept apart."""

    mean: Array
    L: Array


class _Site(NamedTuple):
    """A Gaussian pseudo-measurement of one entry, with the same effect as truncating that entry.

    Its value is at + shift / share. Its variance is noise / share, which may be zero or infinite.

    Attributes:
        at: The entry's mean before the truncation.
        shift: The entry's mean after the truncation, minus `at`.
        share: The fraction of the entry's variance that the truncation removed.
        noise: The entry's variance after the truncation.
    """

    at: Array
    shift: Array
    share: Array
    noise: Array

    def effect(self, mean: Array, variance: Array, counts: Array) -> tuple[Array, Array]:
        """Return an entry's mean after this pseudo-measurement, and its ratio of new to old sigma.

        `mean` and `variance` are the entry's prior moments. If `counts` is false, nothing changes.
        """
        total = jnp.where(counts, self.share * variance + self.noise, 0)
        shift = ratio(variance, total) * (self.shift + self.share * (self.at - mean))
        return mean + shift, jnp.where(total > 0, root(ratio(self.noise, total)), 1)


def truncate(
    gaussian: Gaussian,
    lower: Float[ArrayLike, "*batch n"] | None = None,
    upper: Float[ArrayLike, "*batch n"] | None = None,
) -> Gaussian:
    """Return the mean (..., n) and covariance (..., n, n) of a Gaussian truncated to bounds.

    Entries without bounds change too, through their correlation with the bounded ones. The result
    is exact for one bounded entry, or for independent entries. Several correlated ones have no
    closed form, and get the approximation of expectation propagation, whose mean is always within
    the bounds.

    Args:
        gaussian: The Gaussian to truncate, such as a filter's estimate.
        lower: The lower bounds (..., n), or one number for all entries. −inf or None means none.
        upper: The upper bounds likewise, with inf for none. An entry whose bounds are equal gets
            that value, and zero variance.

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

    prior = _Moments(faults.finite("gaussian.mean", mean), L)
    index = jnp.arange(len(d))

    def variance_of(given: _Moments, j: Any) -> Array:
        return flush(matmul(given.L[j] ** 2, d), rounding[j])

    def moved(given: _Moments, j: Any, centre: Array, shrinkage: Array) -> _Moments:
        """Return the moments with entry j's mean at `centre` and its sigma times `shrinkage`.

        The other entries follow by their regression on entry j.
        """
        (mean, L), own = given, index == j
        gain = jnp.where(own, 1, ratio(matmul(L, d * L[j]), variance_of(given, j)))
        explained = jnp.outer(gain, L[j])
        mean = jnp.where(own, centre, mean + gain * (centre - mean[j]))
        return _Moments(mean, (L - explained) + shrinkage * explained)

    def cut(given: _Moments, j: Any) -> tuple[_Moments, _Site]:
        """Truncate entry j, and return the new moments and the equivalent pseudo-measurement."""
        at, variance = given.mean[j], variance_of(given, j)
        centre, shrinkage = _within(at, root(variance), lower[j], upper[j])
        share = jnp.where(variance > 0, jnp.maximum(1 - shrinkage**2, 0), 0)
        site = _Site(at, centre - at, share, shrinkage**2 * variance)
        return moved(given, j, centre, shrinkage), site

    def with_sites(sites: _Site, left_out: Any) -> _Moments:
        def measure(given: _Moments, j: Array) -> tuple[_Moments, None]:
            site = jax.tree.map(lambda x: x[j], sites)
            effect = site.effect(given.mean[j], variance_of(given, j), j != left_out)
            return moved(given, j, *effect), None

        return lax.scan(measure, prior, index)[0]

    def propagate(sites: _Site) -> _Moments:
        """Return the truncated moments after `_ROUNDS` rounds of expectation propagation.

        A round truncates each entry anew, given the pseudo-measurements (`sites`) of all others.
        """

        def renew(sites: _Site, j: Array) -> tuple[_Site, None]:
            new = cut(with_sites(sites, j), j)[1]
            return jax.tree.map(lambda old, x: jnp.where(index == j, x, old), sites, new), None

        mean, L = with_sites(lax.scan(renew, sites, jnp.tile(index, _ROUNDS))[0], -1)
        return _Moments(jnp.clip(mean, lower, upper), L)

    result, sites = sweep(cut, prior, len(d))
    tolerated = 4 * epsilon(d) * abs(sites.at + sites.shift) + root(rounding)
    possible = (sites.share > 0) | (sites.noise > 0) | (abs(sites.shift) <= tolerated)
    faults.require(possible, "gaussian has an entry without variance that is outside its bounds")
    if len(d) > 1:
        bounded = (lower > -jnp.inf) | (upper < jnp.inf)
        coupled = (jnp.triu(P, 1) != 0) & bounded & bounded[:, None]
        result = fast_path(~coupled.any() | (sites.share == 0).all(), result, propagate, sites)
    return Gaussian(result.mean, gram(Factor(result.L, d)))


def _within(mean: Array, sigma: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the mean of N(mean, sigma²) truncated to [lower, upper], and its deviation / sigma.

    All are scalars. The closed forms cancel in the far tails and in narrow intervals. So this uses
    a quadrature with positive weights, over the range where the density isn't negligible.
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
