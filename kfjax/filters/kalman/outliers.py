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
from kfjax._calls.types import variances_of
from kfjax._compiler import rarely_changing
from kfjax._linalg import chi_square, inverse, is_positive
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.groups import Groups, as_groups, group_of_each, marginal_scores
from kfjax.filters.kalman.records import Measurement, Score, Update
from kfjax.filters.kalman.update import update
from kfjax.likelihood import t_tail


class Verdict(NamedTuple):
    """The result of an update after any outlier rule has weighted or rejected the measurement.

    Attributes:
        update: The update as it is applied, but with the Gaussian score of the whole measurement.
        used: The measurement as the update took it: reweighted, or with entries missing.
        log_likelihood: The step's log-likelihood: Gaussian, or a t distribution's for `StudentT`.
        weight: From 0 to 1, or None without a rule. With groups, there is one for each entry.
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
        groups: With "each", every entry of z passes or not by its own innovation, as satellites'
            ranges should. With an integer for each entry, those that share a number are judged
            together. `innovation.weight` then has the shape (..., m).

    Example:
        >>> unit, method = LinearModel(1.0, 1.0, 1.0, 1.0), Kalman(outliers=Gate())
        >>> result = run_filter(unit, Gaussian(0.0, 1.0), [0.0, 50.0], method=method)
        >>> result.innovation.weight.tolist(), result.filtered.mean.tolist()
        ([1.0, 0.0], [[0.0], [0.0]])
    """

    probability: float = 0.999
    groups: Groups = None

    def __post_init__(self) -> None:
        vars(self)["groups"] = as_groups(self.groups)
        vars(self)["probability"] = p = checks.number("probability", self.probability)
        if not 0 < p < 1:
            raise ValueError(f"probability must be above 0 and below 1, but is {p}.")

    def _update(self, belief: Belief, measurement: Measurement) -> Verdict:
        shift, updated, score, _ = update(belief, measurement)
        if self.groups is None:
            used = _only(measurement, passes := self._passes(measurement, score))
            shift, updated = jax.tree.map(partial(jnp.where, passes), (shift, updated), (0, belief))
        else:
            group = group_of_each(self.groups, len(measurement.error))
            passes = self._passes(measurement, marginal_scores(belief, measurement, group))[group]
            shift, updated, _, _ = update(belief, used := _only(measurement, passes))
        weight = passes.astype(shift.dtype)
        return Verdict(Update(shift, updated, score), used, score.log_likelihood, weight)

    def _passes(self, measurement: Measurement, score: Score) -> Array:
        limit = _by_count(
            measurement, score, lambda k: chi_square.fixed_quantile(k, self.probability)
        )
        return rarely_changing((score.distance <= limit) & (score.log_normalizer > -jnp.inf))


@jax.tree_util.register_static
@dataclass(frozen=True)
class StudentT(Rule):
    """Downweights outliers, by updating with R / weight in place of R.

    For k observed entries of z, weight = min(1, (dof + k) / (dof + NIS)).

    The log-likelihood is that of a t distribution with the scale H P Hᵀ + R, so outliers don't
    spoil a fit.

    Args:
        dof: The degrees of freedom. The fewer they are, the less an outlier counts.
        groups: As for `Gate`. Each group then gets its own weight and its own t distribution. The
            log-likelihood adds to these what the correlations between the groups add to the
            Gaussian one under the weighted R.

    Example:
        >>> unit, method = LinearModel(1.0, 1.0, 1.0, 2.0), Kalman(outliers=StudentT())
        >>> run_filter(unit, Gaussian(0.0, 1.0), [8.0], method=method).innovation.weight.tolist()
        [0.25]
    """

    dof: float = 4.0
    groups: Groups = None

    def __post_init__(self) -> None:
        vars(self)["groups"] = as_groups(self.groups)
        vars(self)["dof"] = checks.number("dof", self.dof)
        if self.dof <= 0:
            raise ValueError(f"dof must be positive, but is {self.dof}.")

    def _update(self, belief: Belief, measurement: Measurement) -> Verdict:
        score = update(belief, measurement).score
        if self.groups is None:
            weight, log_likelihood = self._weigh(measurement, score)
            result = update(belief, used := _weighted(measurement, weight))
            return Verdict(result._replace(score=score), used, log_likelihood, weight)

        group = group_of_each(self.groups, len(measurement.error))
        weights, logs = self._weigh(measurement, marginal_scores(belief, measurement, group))
        result = update(belief, used := _weighted(measurement, weights[group]))
        apart = marginal_scores(belief, used, group).log_likelihood.sum()
        dependence = jnp.where(apart > -jnp.inf, result.score.log_likelihood - apart, 0)
        return Verdict(result._replace(score=score), used, logs.sum() + dependence, weights[group])

    def _weigh(self, measurement: Measurement, score: Score) -> tuple[Array, Array]:
        """Return the weight that divides R, and the Student-t log-likelihood of z.

        The weight is min(1, (dof + k) / (dof + NIS)), for the NIS and the k used entries that
        `score` records of the ordinary update by `measurement`.
        """
        k = score.used.astype(score.distance.dtype)
        weight = jnp.minimum(1, (self.dof + k) * inverse(self.dof + score.distance))
        normalizer = score.log_normalizer + _by_count(measurement, score, self._normalizer_gain)
        return weight, normalizer - t_tail(score.distance, self.dof, k) / 2

    def _normalizer_gain(self, k: int) -> float:
        """Return log t(0) − log N(0), for a k-variate t and a Gaussian of the same scale matrix."""
        a, h = self.dof / 2, k / 2
        if a > 1e6:  # The gamma functions would cancel all that matters.
            return h * (h - 1) / (2 * a)
        return math.lgamma(a + h) - math.lgamma(a) - h * math.log(a)


def _only(measurement: Measurement, kept: Array) -> Measurement:
    """Return the measurement with the entries that aren't `kept` missing."""
    error, observed = jnp.where(kept, measurement.error, 0), measurement.observed & kept
    return measurement._replace(error=error, observed=observed)


def _weighted(measurement: Measurement, weight: Array) -> Measurement:
    """Divide the sensor's variances by a weight, or by one for each entry, and keep correlations.

    An entry whose variance would overflow becomes missing.
    """
    variances = variances_of(measurement.noise.own)
    fits = jnp.isfinite(variances * inverse(jnp.where(is_positive(weight), weight, 1)))
    kept = is_positive(weight) & (fits if weight.ndim else fits.all())
    noise = measurement.noise.scaled(inverse(jnp.where(kept, weight, 1)))
    return _only(measurement._replace(noise=noise), kept)


def _by_count(measurement: Measurement, score: Score, function: Callable[[int], float]) -> Array:
    """Return `function(k)` for the number k of entries of z that `score` covers, or 0 if k = 0.

    k may be traced, so `function` is called on every count from 1 to the length of `measurement`.
    """
    counts = np.arange(1, len(measurement.error) + 1)
    values = np.array(list(map(function, counts.tolist())), score.distance.dtype)
    return jnp.where(score.used[..., None] == counts, values, 0).sum(-1)
