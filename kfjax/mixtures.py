"""Mixtures: updating their weights, and merging their components into one Gaussian."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import standard_promotion, subprogram, sweep
from kfjax._linalg import Factor, gram, is_positive, matmul, ratio

TOLERANCE = 1e-4  # for a sum of probabilities, which may have been rounded to float32 or typed
_RECENTRINGS = 8


@standard_promotion
def merge_gaussians(
    weights: Float[ArrayLike, "*batch K"], gaussians: Gaussian | Sequence[Gaussian]
) -> Gaussian:
    """Return the Gaussian with the mean (..., n) and covariance (..., n, n) of a mixture.

    Args:
        weights: Shape (..., K): the weight of each component. They need not sum to 1.
        gaussians: The components: a Gaussian with means (..., K, n) and covariances (..., K, n, n),
            or a list of K Gaussians. One of zero weight may be NaN.

    Example:
        >>> merged = merge_gaussians([0.5, 0.5], [Gaussian(-1.0, 2.0), Gaussian(1.0, 2.0)])
        >>> merged.mean.tolist(), merged.cov.tolist()
        ([0.0], [[3.0]])
    """
    weights, (means, covs) = checks.vector("weights", weights), _stacked(gaussians)
    covs = checks.covariance("gaussians.cov", covs)
    count, n, match = weights.shape[-1], covs.shape[-1], checks.sized("weights", weights)
    means = checks.matrix("gaussians.mean", means, count, n, f"{match}, and gaussians.cov")
    if covs.shape[-3:-2] != (count,):
        raise ValueError(
            f"gaussians.cov must have shape (..., {count}, {n}, {n}) to match {match}, "
            f"but has shape {covs.shape}."
        )
    operands = {"weights": (weights, 1), "gaussians.mean": (means, 2), "gaussians.cov": (covs, 3)}
    return evaluate(_merge, n, operands)


def _stacked(gaussians: Any) -> tuple[Any, Any]:
    """Return the means (..., K, n) and covariances of a list of Gaussians, or of a batched one."""
    listed = isinstance(gaussians, list | tuple) and len(gaussians) > 0
    if not (listed and all(isinstance(each, Gaussian) for each in gaussians)):
        return checks.pair("gaussians", gaussians)
    means = [checks.vector("gaussians.mean", each.mean) for each in gaussians]
    covs = [checks.covariance("gaussians.cov", each.cov) for each in gaussians]
    if len(sizes := {x.shape[-1] for x in means + covs}) > 1:
        raise ValueError(f"The gaussians must have one size, but have sizes {sorted(sizes)}.")
    return jnp.stack(jnp.broadcast_arrays(*means), -2), jnp.stack(jnp.broadcast_arrays(*covs), -3)


def _merge(faults: Faults, weights: Array, means: Array, covs: Array) -> Gaussian:
    faults.require(faults.nonnegative("weights", weights).sum() > 0, "weights must not all be zero")

    def check(bits: Array, k: Any) -> tuple[Array, tuple[Array, Array]]:
        inner, unused = faults.nested(), weights[k] == 0
        mean, cov = (jnp.where(unused & ~jnp.isfinite(x).all(), 0, x) for x in (means[k], covs[k]))
        parts = inner.finite("gaussians.mean", mean), inner.covariance("gaussians.cov", cov)
        return inner.after(bits), parts

    faults.bits, (means, covs) = sweep(check, faults.bits, len(weights))
    weights = ratio(weights, weights.sum())
    centre = means[weights.argmax()]
    shift, between = scatter(weights, means - centre)
    return Gaussian(centre + shift, (weights[:, None, None] * covs).sum(0) + gram(between))


def scatter(weights: Array, points: Array) -> tuple[Array, Factor]:
    """Return the mean of points (K, n) whose weights sum to 1, and a factor of their covariance.

    The factor is the pair (A, weights) for A = (points − mean)ᵀ, and stands for A diag(weights) Aᵀ.
    """
    mean = matmul(weights, points)
    return mean, Factor((points - mean).T, weights)


def middle(weights: Array, points: Array, residual: Any, add: Any) -> Array:
    """Return a reference point about which to take the moments of `points` (K, n) with `weights`.

    `residual(a, b)` and `add(a, delta)` are the points' subtraction and addition. The result is the
    heaviest point if `residual` is `jnp.subtract`, or if `add` is `jnp.add` and the residuals have
    another size than the points. Otherwise, as for angles, it is the weighted mean, because
    residuals from any other point wrap on the far side of the cloud. That mean is found by adding
    the mean residual a fixed number of times, starting from the heaviest point.
    """

    def recentre(centre: Array, _: None) -> tuple[Array, None]:
        return add(centre, matmul(weights, jax.vmap(residual, (0, None))(points, centre))), None

    heaviest = points[subprogram(jnp.argmax, [lax.stop_gradient(weights)], len(weights))]
    if residual is jnp.subtract:
        return heaviest
    if add is jnp.add and jax.eval_shape(residual, heaviest, heaviest).shape != heaviest.shape:
        return heaviest  # The residual has another size than the point, so it can't be added.
    return lax.scan(recentre, heaviest, length=_RECENTRINGS)[0]


def reweigh(log_weights: Array, densities: Array) -> tuple[Array, Array]:
    """Apply Bayes' rule, and return a mixture's new normalized log-weights and the log-likelihood.

    `densities` holds each component's log-density of the measurement, and the log-likelihood is
    log Σ exp(log_weights + densities). If the measurement is impossible under every component of
    nonzero weight, that is −inf, and the weights are only normalized.
    """
    # Subtract the maximum first, or huge log-densities would round the log-weights away.
    top, densities = _below_peak(jnp.where(log_weights > -jnp.inf, densities, -jnp.inf))
    peak, relative = _below_peak(log_weights + jnp.where(top > -jnp.inf, densities, 0))
    log_total = jnp.log(jnp.exp(relative).sum())
    return relative - log_total, top + (peak + log_total)


def _below_peak(logs: Array) -> tuple[Array, Array]:
    """Return the maximum of `logs`, and `logs` minus that maximum unless it is −inf."""
    peak = lax.stop_gradient(logs.max())
    return peak, logs - jnp.where(peak > -jnp.inf, peak, 0)


def weigh(log_weights: Array, chances: Array) -> tuple[Array, Array]:
    """Return w / Σ w and log Σ w, for the vector w = exp(log_weights) · chances.

    Either factor may be zero. If all of w is zero, the results are zeros and −inf.
    """
    peak = lax.stop_gradient(jnp.where(is_positive(chances), log_weights, -jnp.inf).max())
    relative = log_weights - jnp.where(peak > -jnp.inf, peak, 0)
    # Only a term of zero chance can exceed the peak. It is kept, capped, for its derivative.
    terms = chances * jnp.exp(jnp.where(relative > 30, 30, relative))
    return ratio(terms, terms.sum()), peak + safe_log(terms.sum())


def safe_log(x: Array) -> Array:
    """Return log x, which is −inf at 0 but has a finite derivative there."""
    return jnp.where(is_positive(x), jnp.log(jnp.where(is_positive(x), x, 1)), -jnp.inf)


def checked_probabilities(faults: Faults, name: str, p: Array) -> Array:
    """Return the probabilities p divided by their sum along the last axis.

    Unless p ≥ 0 and each sum is within `TOLERANCE` of 1, a failed check is recorded in `faults`,
    with a message that calls p `name`.
    """
    total = faults.nonnegative(name, p).sum(-1, keepdims=True)
    subject = f"Each row of {name}" if p.ndim > 1 else name
    faults.require(abs(total - 1) <= TOLERANCE, f"{subject} must sum to 1")
    return ratio(p, total)
