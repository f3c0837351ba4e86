"""What goes into an update, and what comes out."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from kfjax._calls.types import variances_of
from kfjax._compiler import sweep
from kfjax._linalg import is_positive, matmul
from kfjax.filters.kalman.noise import Noise

Posterior = TypeVar("Posterior")


class Measurement(NamedTuple):
    """The linear equation error = H (x − mean) + noise, where mean is the predicted one.

    Attributes:
        error: The innovation: z minus its prediction, and 0 in a missing entry.
        observed: False for each missing entry, which no update uses.
        magnitudes: The scale of each entry of the mean, to which its rounding error is relative.
        blur: The variance that rounding alone can give each noise-free entry when H is estimated
            from differences of function values, as with sigma points. Otherwise it is None.
    """

    H: Array
    noise: Noise
    error: Array
    observed: Array
    magnitudes: Array
    blur: Array | None = None

    def rough_variances(self, variances: Array) -> Array:
        """Return the variances of z, if the states had these `variances` and no correlations."""
        return matmul(self.H * self.H, variances) + self.noise.variances()

    def largest_terms(self) -> Array:
        """Return maxⱼ |Hᵢⱼ · self.magnitudes[j]| for each entry i of z, or 0 where Rᵢᵢ is 0."""
        terms = abs(self.H * self.magnitudes).max(1, initial=0)
        return jnp.where(variances_of(self.noise.own) > 0, terms, 0)

    def decorrelated(self) -> "Entries":
        """Return the same equation as entries with independent noises: L⁻¹ z, for R = L D Lᵀ."""
        apply, variances, L = self.noise.whitening(self.observed)
        return Entries(apply(self.H), variances, apply(self.error), self, L)


class Entries(NamedTuple):
    """A measurement as scalar equations errors[j] = rows[j] · (x − mean) + N(0, variances[j]).

    Attributes:
        measurement: The measurement before it was decorrelated into these equations.
        L: The unit lower triangle of R = L D Lᵀ that decorrelated it, or None if none was formed.
    """

    rows: Array
    variances: Array
    errors: Array
    measurement: Measurement
    L: Array | None

    def are_noisy(self) -> Array:
        """Return whether each decorrelated entry's noise variance is positive.

        It must exceed `measurement.blur`, the variance that rounding alone can give, if that is
        set.
        """
        blur = self.measurement.blur
        return is_positive(self.variances if blur is None else self.variances - blur)


class Gains(NamedTuple):
    """The results of a sequential covariance update, with a row for each decorrelated entry of z.

    An entry is redundant if it has no noise and the state is already known exactly along its row.

    Attributes:
        gain: The Kalman gain (n,). A redundant entry may have a small one that corrects drift.
        variance: The innovation variance, or 0 if the entry isn't used.
        precision: 1 over that variance, or 0 if the entry isn't used.
        used: Whether the entry was observed, and isn't redundant.
        slack: The largest innovation that the rounding errors of P can explain.
    """

    gain: Array
    variance: Array
    precision: Array
    used: Array
    slack: Array


class Innovations(NamedTuple):
    """The scalar innovation of each decorrelated entry of z, given the entries before it.

    Attributes:
        gain: The Kalman gain (n,) by which the entry's error has moved the mean.
        error: The innovation: the entry minus its prediction after the earlier entries' updates.
        variance: The innovation variance, or a 0 with its derivative if the entry was skipped,
            for being missing or having no variance.
        precision: 1 over that variance, or 0 if the entry was skipped.
        slack: How much of the error the rounding of the mean can explain.
    """

    gain: Array
    error: Array
    variance: Array
    precision: Array
    slack: Array

    def carry(self, rows: Array, offsets: Array) -> Array:
        """Return (I − K H) offsets: how changes of the predicted mean change the updated mean.

        `offsets` (n, k) has a change in each column. `rows` is the decorrelated H of this update.
        """

        def take_entry(offsets: Array, j: Array) -> tuple[Array, None]:
            return offsets - self.gain[j][:, None] * matmul(rows[j], offsets), None

        return sweep(take_entry, offsets, len(rows))[0]


class Score(NamedTuple):
    """How well a measurement agrees with its prediction.

    Attributes:
        distance: The squared Mahalanobis distance of the innovation (the NIS).
        log_normalizer: The log-likelihood that an innovation of zero would have had.
        used: The number of entries that were used.
    """

    distance: Array
    log_normalizer: Array
    used: Array

    @property
    def log_likelihood(self) -> Array:
        return self.log_normalizer - self.distance / 2


class Update(NamedTuple, Generic[Posterior]):
    """The result of an update.

    Attributes:
        shift: The change of the mean: the Kalman gain times the innovation.
        posterior: The updated uncertainty, of the prior's type, such as a covariance or a `Belief`.
        score: How well z agreed with its prediction: the NIS, the log-likelihood and the number of
            entries used.
        innovations: The gain, error and variance of each scalar entry of z, or None if not kept.
    """

    shift: Array
    posterior: Posterior
    score: Score
    innovations: Innovations | None = None
