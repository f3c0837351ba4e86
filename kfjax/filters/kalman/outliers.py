"""Rules that limit what one wild measurement does to a Gaussian filter."""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._compiler import rarely_changing
from kfjax._linalg import chi_square, inverse, is_positive
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.records import Measurement, Score, Update
from kfjax.filters.kalman.update import update
from kfjax.likelihood import t_tail


class Verdict(NamedTuple):
    """An update, and what any rule made of its measurement.

    Attributes:
        used: The measurement as the update took it: reweighted, or with all entries missing.
        weight: From 0 to 1, or None without a rule.
    """

    update: Update[Belief]
    used: Measurement
    log_likelihood: Array
    weight: Array | None = None


class Rule(abc.ABC):
    """Gives a measurement a weight from 0 to 1, by how far it is from its prediction."""

    @abc.abstractmethod
    def _update(self, belief: Belief, measurement: Measurement) -> Verdict: ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class Gate(Rule):
    """Skips an update whose NIS is beyond a chi-square quantile, for the entries observed.

    `innovation.weight` is then 0, and else 1. The log-likelihood stays the Gaussian one, so that
    tuning gains nothing by rejecting.

    Args:
        probability: The share of valid measurements that pass.

    Example:
        >>> unit, method = LinearModel(1.0, 1.0, 1.0, 1.0), Kalman(outliers=Gate())
        >>> result = run_filter(unit, Gaussian(0.0, 1.0), [0.0, 50.0], method=method)
        >>> result.innovation.weight.tolist(), result.filtered.mean.tolist()
        ([1.0, 0.0], [[0.0], [0.0]])
    """

    probability: float = 0.999

    def __post_init__(self) -> None:
        vars(self)["probability"] = p = checks.number("probability", self.probability)
        if not 0 < p < 1:
            raise ValueError(f"probability must be above 0 and below 1, but is {p}.")

    def _update(self, belief: Belief, measurement: Measurement) -> Verdict:
        shift, updated, score, _ = update(belief, measurement)
        limit = _by_count(
            measurement, score, lambda k: chi_square.fixed_quantile(k, self.probability)
        )
        passes = rarely_changing((score.distance <= limit) & (score.log_normalizer > -jnp.inf))
        shift, updated = jax.tree.map(partial(jnp.where, passes), (shift, updated), (0, belief))
        used = measurement._replace(
            error=jnp.where(passes, measurement.error, 0), observed=measurement.observed & passes
        )
        weight = passes.astype(limit.dtype)
        return Verdict(Update(shift, updated, score), used, score.log_likelihood, weight)


@jax.tree_util.register_static
@dataclass(frozen=True)
class StudentT(Rule):
    """Updates with R / weight, where weight = min(1, (dof + k) / (dof + NIS)) for k entries.

    The log-likelihood is that of a t distribution with the scale H P Hᵀ + R, so outliers don't
    spoil a fit.

    Args:
        dof: The degrees of freedom. The fewer, the more it forgives.

    Example:
        >>> unit, method = LinearModel(1.0, 1.0, 1.0, 2.0), Kalman(outliers=StudentT())
        >>> run_filter(unit, Gaussian(0.0, 1.0), [8.0], method=method).innovation.weight.tolist()
        [0.25]
    """

    dof: float = 4.0

    def __post_init__(self) -> None:
        vars(self)["dof"] = checks.number("dof", self.dof)
        if self.dof <= 0:
            raise ValueError(f"dof must be positive, but is {self.dof}.")

    def _update(self, belief: Belief, measurement: Measurement) -> Verdict:
        score = update(belief, measurement).score
        k = score.used.astype(score.distance.dtype)
        weight = jnp.minimum(1, (self.dof + k) * inverse(self.dof + score.distance))
        normalizer = score.log_normalizer + _by_count(measurement, score, self._normalizer_gain)
        log_likelihood = normalizer - t_tail(score.distance, self.dof, k) / 2
        used = _weighted(measurement, weight)
        return Verdict(update(belief, used)._replace(score=score), used, log_likelihood, weight)

    def _normalizer_gain(self, k: int) -> float:
        """Return how much higher the log-density of k entries is at zero than a Gaussian's."""
        a, h = self.dof / 2, k / 2
        if a > 1e6:  # The gamma functions would cancel all that matters.
            return h * (h - 1) / (2 * a)
        return math.lgamma(a + h) - math.lgamma(a) - h * math.log(a)


def _weighted(measurement: Measurement, weight: Array) -> Measurement:
    """The measurement with its sensor's noise divided by the weight. Too much removes it."""
    (own,), restore = jax.tree.flatten(measurement.noise.own)
    wider = own * inverse(jnp.where(is_positive(weight), weight, 1))
    kept = is_positive(weight) & jnp.isfinite(wider).all()
    noise = measurement.noise._replace(
        own=jax.tree.unflatten(restore, [jnp.where(kept, wider, own)])
    )
    error, observed = jnp.where(kept, measurement.error, 0), measurement.observed & kept
    return measurement._replace(noise=noise, error=error, observed=observed)


def _by_count(measurement: Measurement, score: Score, function: Callable[[int], float]) -> Array:
    """A function of the number of entries that were used, or 0 if none was."""
    counts = np.arange(1, len(measurement.error) + 1)
    values = np.array(list(map(function, counts.tolist())), score.distance.dtype)
    return jnp.where(score.used == counts, values, 0).sum()
