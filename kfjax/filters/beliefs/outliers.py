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
from kfjax._compiler import seldom
from kfjax._linalg import chi_square, inverse, is_positive
from kfjax.filters.beliefs.belief import Belief
from kfjax.filters.beliefs.conditioning import correct
from kfjax.filters.beliefs.records import Correction, Measurement
from kfjax.likelihood import t_tail


class Verdict(NamedTuple):
    """A correction, the measurement as it was used, and what any rule made of it."""

    done: Correction
    used: Measurement
    log_likelihood: Array
    weight: Array | None = None

    @classmethod
    def plain(cls, belief: Belief, given: Measurement) -> "Verdict":
        done = correct(belief, given)
        return cls(done, given, done.log_peak - done.distance / 2)


class Rule(abc.ABC):
    """Gives a measurement a weight from 0 to 1, by how far it is from its prediction."""

    @abc.abstractmethod
    def _correct(self, belief: Belief, given: Measurement) -> Verdict: ...


@jax.tree_util.register_static
@dataclass(frozen=True)
class Gate(Rule):
    """Skips an update whose NIS is beyond a chi-square quantile, for the entries observed.

    `innovation.weight` is then 0, and else 1. The log-likelihood stays the Gaussian one, so that
    tuning gains nothing by rejecting.

    Args:
        probability: The share of sound measurements that pass.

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

    def _correct(self, belief: Belief, given: Measurement) -> Verdict:
        done, _, log_likelihood, _ = Verdict.plain(belief, given)
        limit = _by_count(given, done, lambda k: chi_square.fixed_quantile(k, self.probability))
        passes = seldom((done.distance <= limit) & (done.log_peak > -jnp.inf))
        shift, belief = jax.tree.map(partial(jnp.where, passes), done[:2], (0, belief))
        used = given._replace(
            error=jnp.where(passes, given.error, 0), observed=given.observed & passes
        )
        done = done._replace(shift=shift, belief=belief)
        return Verdict(done, used, log_likelihood, passes.astype(limit.dtype))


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

    def _correct(self, belief: Belief, given: Measurement) -> Verdict:
        trial = correct(belief, given)
        k = trial.entries.astype(trial.distance.dtype)
        weight = jnp.minimum(1, (self.dof + k) * inverse(self.dof + trial.distance))
        log_peak = trial.log_peak + _by_count(given, trial, self._log_peak_ratio)
        log_likelihood = log_peak - t_tail(trial.distance, self.dof, k) / 2
        used = _weighted(given, weight)
        done = correct(belief, used)._replace(distance=trial.distance)
        return Verdict(done, used, log_likelihood, weight)

    def _log_peak_ratio(self, k: int) -> float:
        """How much higher the log-density is at zero than a Gaussian's."""
        a, h = self.dof / 2, k / 2
        if a > 1e6:  # The gamma functions would cancel all that matters.
            return h * (h - 1) / (2 * a)
        return math.lgamma(a + h) - math.lgamma(a) - h * math.log(a)


def _weighted(given: Measurement, weight: Array) -> Measurement:
    """The measurement with its sensor's noise divided by the weight. Too much removes it."""
    (own,), restore = jax.tree.flatten(given.noise.own)
    wider = own * inverse(jnp.where(is_positive(weight), weight, 1))
    kept = is_positive(weight) & jnp.isfinite(wider).all()
    noise = given.noise._replace(own=jax.tree.unflatten(restore, [jnp.where(kept, wider, own)]))
    error, observed = jnp.where(kept, given.error, 0), given.observed & kept
    return given._replace(noise=noise, error=error, observed=observed)


def _by_count(given: Measurement, done: Correction, function: Callable[[int], float]) -> Array:
    """A function of the number of entries that had a say, or 0 if none had."""
    counts = np.arange(1, len(given.error) + 1)
    values = np.array(list(map(function, counts.tolist())), done.distance.dtype)
    return jnp.where(done.entries == counts, values, 0).sum()
