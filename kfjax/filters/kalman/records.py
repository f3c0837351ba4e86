"""What goes into an update, and what comes out."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.types import variances_of
from kfjax._compiler import sweep
from kfjax._linalg import (
    derivative_only,
    from_inside,
    identity,
    is_positive,
    matmul,
    solve_unit_lower,
    zeroed,
)
from kfjax.filters.kalman.noise import Noise
from kfjax.likelihood import observed_block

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
        unseen = None
        if L is not None and len(L) > 1:
            unseen = derivative_only(L, _left_over, self.noise.cov(), self.observed, L, variances)
        return Entries(apply(self.H), variances, apply(self.error), self, L, unseen)


def _left_over(R: Array, observed: Array, L: Array, variances: Array) -> Array:
    """Return zeros with the derivative of L⁻¹ R L⁻ᵀ between noise-free entries and later ones."""
    whole = solve_unit_lower(L, solve_unit_lower(L, observed_block(R[0], R, observed)[1]).T)
    below = jnp.where(variances == 0, jnp.tril(zeroed(whole, jnp.bool_(True)), -1), 0)
    return below + below.T


class Entries(NamedTuple):
    """A measurement as scalar equations errors[j] = rows[j] · (x − mean) + N(0, variances[j]).

    Attributes:
        measurement: The measurement before it was decorrelated into these equations.
        L: The unit lower triangle of R = L D Lᵀ that decorrelated it, or None if none was formed.
        unseen: Zeros (m, m) with the derivative of the entries' noise covariance that decorrelating
            couldn't remove, or None: see `exact_correlations.py`.
    """

    rows: Array
    variances: Array
    errors: Array
    measurement: Measurement
    L: Array | None
    unseen: Array | None

    def from_inside(self, scales: Array) -> "Entries":
        """Return the entries with zero variances made a rounding of `scales` under differentiation.

        They still count as noise-free, so that a constraint which is measured again is skipped.
        """
        variances, blur = from_inside(self.variances, scales), self.measurement.blur
        blur = 4 * lax.stop_gradient(variances - self.variances) + (0 if blur is None else blur)
        return self._replace(variances=variances, measurement=self.measurement._replace(blur=blur))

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
        coupling: Zeros (m, m) with the derivative of the map from the entries' errors to what they
            tell of each later entry's noise, or None: see `exact_correlations.py`.
    """

    gain: Array
    error: Array
    variance: Array
    precision: Array
    slack: Array
    coupling: Array | None = None

    def carry(self, rows: Array, offsets: Array) -> Array:
        """Return (I − K H) offsets: how changes of the predicted mean change the updated mean.

        `offsets` (n, k) has a change in each column. `rows` is the decorrelated H of this update.
        """

        told = self.told(rows, offsets)

        def take_entry(offsets: Array, j: Array) -> tuple[Array, None]:
            return offsets - self.gain[j][:, None] * (matmul(rows[j], offsets) - told[j]), None

        return sweep(take_entry, offsets, len(rows))[0]

    def whitening(self, rows: Array) -> Array:
        """Return the matrix (m, m) from the errors of the decorrelated `rows` to `self.error`."""
        W = whitening(rows, self.gain)
        return W if self.coupling is None else W - derivative_only(W, matmul, W, self.coupling)

    def told(self, rows: Array, offsets: Array) -> Array:
        """Return zeros (m, k) with the derivative of `self.coupling @ rows @ offsets`."""
        zeros = jnp.zeros((len(rows), offsets.shape[1]), offsets.dtype)
        if self.coupling is None:
            return zeros
        return derivative_only(zeros, matmul, self.coupling, rows, offsets)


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


def whitening(rows: Array, gains: Array) -> Array:
    """Return the matrix (m, m) from the entries' prior errors to their sequential innovations.

    `rows` and `gains`, both (m, n), hold each entry's row of H and its Kalman gain. The innovations
    are uncorrelated, but not scaled to unit variance.
    """
    return solve_unit_lower(matmul(rows, gains.T), identity(gains))
