"""The log-likelihood of an ARIMA series without gaps, in time proportional to its n states.

From a stationary start, the predicted covariance P changes in each step by a matrix of rank one,
−y yᵀ / s. Chandrasekhar's recursions (Morf, Sidhu and Kailath, 1974) carry y in place of P, with
the innovation variance s = hᵀ P h + r and the cross-covariance g = F P h:

    x ← F x + g (z − hᵀx) / s
    ρ = hᵀy / s,   s ← s (1 − ρ²),   (g, y) ← (g − ρ F y, F y − ρ g)

They start from y = g. An integrated series is differenced first. A series with gaps, or one whose
recursions would lose their digits, is left to the Kalman filter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, export, lax

from kfjax._calls.faults import Faults
from kfjax._compiler import scan, sizes
from kfjax._linalg import epsilon, inverse, is_differentiated, matmul
from kfjax._linalg.derivatives import without_derivative
from kfjax._linalg.sparse import Sparse
from kfjax._linalg.sums import Sum
from kfjax.filters.kalman.mean import MOST_BLUR
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.runs import likelihood
from kfjax.filters.runs.loop import Track
from kfjax.likelihood import LOG_TWO_PI

# The most by which one rounding of the series' variance may change the sum of all log s.
_MOST_ERROR = 0.01


class _Recursion(NamedTuple):
    """The variables of Chandrasekhar's recursions at one step, for the predicted covariance P.

    Attributes:
        s: The innovation variance hᵀ P h + r, for the measurement row h and noise variance r.
        g: The cross-covariance F P h of the next state and the innovation.
        y: The vector for which the next step's P is P − y yᵀ / s.
    """

    s: Array
    g: Array
    y: Array


class _Stationary(NamedTuple):
    """A stationary model of a scalar series z = hᵀ x + noise, for Chandrasekhar's recursions.

    `times_F(x)` is F x, and `start` holds the recursions' variables at the first step.
    """

    times_F: Callable[[Array], Array]
    h: Array
    start: _Recursion

    @classmethod
    def of(cls, F: Sparse, h: Array, r: Array, P: Array) -> "_Stationary":
        """Return the model x ← F x + noise, z = hᵀx + N(0, r), with the stationary covariance P."""
        Ph = matmul(P, h)
        # Linearizing takes F's diagonals out of the matrix here, and not in every step.
        g, times_F = jax.linearize(F.times, Ph)
        return cls(times_F, h, _Recursion(matmul(h, Ph) + r, g, g))

    def follow(self, now: _Recursion) -> _Recursion:
        """Return the variables of Chandrasekhar's recursions one step after `now`."""
        s, g, y = now
        rho, Fy = matmul(self.h, y) * inverse(s), self.times_F(y)
        return _Recursion(s * (1 - rho) * (1 + rho), g - rho * Fy, Fy - rho * g)

    def log_likelihood(self, z: Array) -> Array:
        """Return the log-likelihood of a series (T,) without gaps."""

        def advance(carry: tuple[Array, _Recursion, Sum], z: Array) -> tuple[Any, None]:
            x, now, total = carry
            error = z - matmul(self.h, x)
            weighted = error * inverse(now.s)
            total = total.add(-(jnp.log(now.s) + LOG_TWO_PI + error * weighted) / 2)
            return (self.times_F(x) + now.g * weighted, self.follow(now), total), None

        start = jnp.zeros_like(self.h), self.start, Sum.of((), z.dtype)
        return scan(advance, start, z)[0][2].total

    def accuracy(self, steps: int) -> tuple[Array, Array]:
        """Return whether the recursions stay accurate, and the innovation variance after `steps`.

        They do if Σ log s over the innovation variances s of those steps is finite, and a relative
        error of ε in the first s changes it by at most 0.01.
        """

        def log_determinant(s: Array) -> tuple[Array, Array]:
            def advance(carry: tuple[_Recursion, Array], _: None) -> tuple[Any, None]:
                now, total = carry
                return (self.follow(now), total + jnp.log(now.s)), None

            start = self.start._replace(s=s), jnp.zeros_like(s)
            last, total = lax.scan(advance, start, length=steps)[0]
            return total, last.s

        s = self.start.s
        total, error, last = jax.jvp(log_determinant, (s,), (epsilon(s) * s,), has_aux=True)
        return jnp.isfinite(total) & (abs(error) <= _MOST_ERROR), last


def task_for(model: Any, initial: Any, method: Any, parallel: bool) -> Any:
    """Return the function that computes a track's log-likelihood: `Arima`, or the general filter.

    `Arima` is the fast path by Chandrasekhar's recursions. It is chosen if `model` and `initial`
    are the same objects that `series.combine` made of one ARIMA or of stationary ARMAs, there are
    more than 6 states, `method` is None or `Kalman()`, and `parallel` is off.
    """
    start, lags = getattr(model, "_stationary", None) or (None, ())
    is_plain = method in (None, Kalman()) and not parallel
    if start is initial and start is not None and is_plain and len(model._pattern) > sizes.SCALAR:
        return Arima(lags)
    return likelihood.of_track


@dataclass(frozen=True)
class Arima:
    """A callable that returns an ARIMA series' log-likelihood, by Chandrasekhar's recursions.

    The series must be stationary once it is differenced at each of the `lags`, and the model's
    first sum(lags) states must be those that undo the differencing. It takes (faults, track,
    parallel), and ignores `parallel`. It falls back on the Kalman filter if the series has gaps or
    a symbolic length, has at most sum(lags) steps, or would lose accuracy. With `lags`, it also
    does so if R is nonzero or differentiated.
    """

    lags: tuple[int, ...]

    def __call__(self, faults: Faults, track: Track, parallel: bool) -> Array:
        by_filter, k = partial(likelihood.of_track, track=track), sum(self.lags)
        if export.is_symbolic_dim(steps := track.z.shape[0]) or steps <= k:
            return by_filter(faults)
        model: Any = track.schedule.fixed
        F = Sparse(model.F[k:, k:], tuple(row[k:] for row in model._pattern[k:]))
        P, r, z = track.start.belief.covariance.matrix(), model.R[0, 0], track.z[:, 0]
        series = _Stationary.of(F, model.H[0, k:], r, P[k:, k:])

        def by_recursions() -> Array:
            differences = self._differenced(z)
            if track.remainder is not None:
                differences += self._differenced(track.remainder[:, 0])
            # Each of the first k steps fixes one diffuse state, with a determinant of 1.
            return series.log_likelihood(differences) - k * LOG_TWO_PI / 2

        usable, s = without_derivative(partial(series.accuracy, steps - k))
        usable &= ((epsilon(z) * z) ** 2 < MOST_BLUR * s).all()  # A gap's NaN fails this too.
        if self.lags:  # Differences would give noise on the series a memory.
            usable &= (r == 0) & ~is_differentiated(r)
        total = lax.cond(usable, by_recursions, lambda: jnp.zeros_like(r))
        return faults.or_rerun(usable, total, len(P), by_filter)

    def _differenced(self, z: Array) -> Array:
        for lag in self.lags:
            z = z[lag:] - z[:-lag]
        return z
