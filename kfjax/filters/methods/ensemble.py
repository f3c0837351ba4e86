"""The ensemble Kalman filter with perturbed measurements (Burgers, van Leeuwen and Evensen)."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._calls.convert import as_numbers
from kfjax._calls.faults import Faults
from kfjax._calls.tracing import is_traced
from kfjax._calls.types import Diagonal
from kfjax._compiler import normal
from kfjax._linalg import Factor, gram, is_positive, matmul
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.origin import Origin
from kfjax.filters.methods.sampling import Samples, Sampling, Sensor
from kfjax.filters.methods.state import Innovation
from kfjax.filters.models import Model
from kfjax.filters.models.equations import coloured
from kfjax.likelihood import observed_block, observed_logpdf

_SINGULAR = "The ensemble's H P Hᵀ + R is not positive definite: it is singular or indefinite"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnsembleState(Samples):
    """An ensemble filter's state: equally weighted `particles` (..., num, n), and a random key.

    The key for the next draw is stored as its integers, `key_data`, and its PRNG type, `key_impl`.
    """

    particles: Array
    key_data: Array
    key_impl: Any = field(metadata={"static": True})
    origin: Origin | None = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @classmethod
    def _fresh(cls, particles: Array, key: Array) -> Self:
        return cls(particles, jax.random.key_data(key), jax.random.key_impl(key))

    @property
    def _weights(self) -> Array:
        return jnp.full_like(self.particles[:, 0], 1 / len(self.particles))

    def _cov_weights(self, weights: Array) -> Array:
        return jnp.full_like(weights, 1 / (len(weights) - 1))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ensemble(Sampling):
    """The ensemble Kalman filter, for states too large for a covariance.

    An update moves each particle by the gain that the ensemble's own covariance gives, toward its
    own perturbed copy of the measurement. On a linear model the filter tends to `Kalman` as `num`
    grows. Its states have `.particles` (..., num, n).

    `log_likelihood` and the steps make no n×n matrix of their own, so for a large state start from
    samples, and pass a short noise vector to `f` instead of adding noise with an n×n Q. `estimate`
    and `run_filter` do return n×n covariances.

    Args:
        num: The number of particles, at least 2. Covariances divide by num − 1.
        inflation: After each update, the deviations from the mean are multiplied by this, to make
            up for a small ensemble's overconfidence. An update with all of z missing does nothing.
            Give one number, or one for each state, with 1 for states that no sensor reaches.
        localization: Two tapers, (n, m) and (m, m), that multiply P Hᵀ and H P Hᵀ entry by entry,
            to remove chance correlations between distant places. They are constants, and the
            second should be positive semidefinite.
        space: As for `Particle`. It takes the place of a model's `state_residual`, and the first
            taper then has `space.dim` rows.

    Example:
        >>> method = Ensemble(3)
        >>> state = method.init([[-1.0], [0.0], [1.0]], key=jax.random.key(0))
        >>> state, _ = method.update(state, LinearModel(H=1.0, R=1.0), 4.0)
        >>> round(float(state.particles.mean()), 4)
        2.0
    """

    _: KW_ONLY
    inflation: Any = 1.0
    localization: Any = field(default=None, compare=False)
    space: Any = None
    _taper_bytes: Any = field(default=None, init=False, repr=False)  # Arrays can't key a cache.

    _STATE = EnsembleState
    _LEAST = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        each = np.ndim(self.inflation) == 1
        given = self.inflation if each else [self.inflation]
        factors = tuple(checks.number("inflation", x) for x in given)
        vars(self)["inflation"] = factors if each else factors[0]
        if min(factors, default=0) <= 0:
            raise ValueError(f"inflation must be above 0, and 1 for none, but is {self.inflation}.")
        if self.localization is not None:
            tapers = vars(self)["localization"] = _tapers(self.localization)
            vars(self)["_taper_bytes"] = tuple(taper.tobytes() for taper in tapers)

    def _suited(self, model: Any) -> Method:
        if getattr(model, "state_residual", None) is not None:
            raise ValueError(
                "Ensemble doesn't work with a model's state_residual. Give it a space instead, "
                "as in Ensemble(num, space=kfjax.spaces.Angle())."
            )
        return super()._suited(model)

    def _forecaster(self) -> Method | None:
        return None if self.space is None else Ensemble(self.num, space=self.space)

    def _predict(self, faults: Faults, state: EnsembleState, model: Model) -> EnsembleState:
        key, draw = jax.random.split(state._key)
        return state._with(self._move(faults, state, model, draw), key)

    def _update(
        self, faults: Faults, state: EnsembleState, model: Model, z: Array
    ) -> tuple[EnsembleState, Innovation]:
        key, draw = jax.random.split(state._key)
        sensor = Sensor(faults, state, model, z, self._space)
        equation, observed = sensor.equation, sensor.observed
        noises = _draw_noises(faults, state, sensor, draw)
        if equation.takes_noise:  # Then the values hold all of the noise.
            values = jax.vmap(equation.function)(state.particles, noises)
            noises, R = (jnp.zeros((k, equation.dim), z.dtype) for k in (self.num, equation.dim))
        else:
            values, R = jax.vmap(equation.function)(state.particles), sensor.mean_noise(faults)
        values = sensor.entry_checks.finite(equation.result, values.T).T
        sensor.entry_checks.close()

        mean, X = self._spread(state, None)
        centre, shift, Y = state._scatter(values, equation.residual, equation.target)
        cross, S = self._cross_cov(X, Y), Noise(R, self._measurement_cov(Y))
        error = sensor.error(centre, shift)
        sensor.refuse_blurred(faults, error)
        errors = jnp.where(observed[:, None], error[:, None] - Y.columns - noises.T, 0)
        apply, d, _ = S.whitening(observed)
        faults.require(is_positive(d), _SINGULAR)
        log_likelihood = observed_logpdf(Faults(), apply(error), "", Diagonal(d), observed)

        moved = X.columns + matmul(apply(cross.T).T / d, apply(errors))
        moved += self._growth(moved) * (moved - moved.mean(1, keepdims=True))
        particles = jax.vmap(self._geometry(state)._add, (None, 1))(mean, moved)
        state = state._with(jnp.where(observed.any(), particles, state.particles), key)
        return state, Innovation._of(error, S, observed, log_likelihood)._voided(
            sensor.entry_checks
        )

    def _growth(self, deviations: Array) -> np.ndarray:
        """Return `self.inflation` − 1 as a column, (1, 1) or (n, 1), in the dtype of `deviations`.

        `deviations` (n, num) are the particles minus their mean. A `ValueError` is raised unless
        the inflation is one number or n of them.
        """
        if np.shape(self.inflation) not in ((), deviations.shape[:1]):
            raise ValueError(
                f"inflation must be one number, or one for each of the {len(deviations)} states, "
                f"but has {len(self.inflation)}."
            )
        return (np.reshape(self.inflation, (-1, 1)) - 1).astype(deviations.dtype)

    def _cross_cov(self, X: Factor, Y: Factor) -> Array:
        return self._localized(0, "P Hᵀ", matmul(X.columns * X.weights, Y.columns.T))

    def _measurement_cov(self, spread: Factor) -> Factor | Array:
        return spread if self.localization is None else self._localized(1, "H P Hᵀ", gram(spread))

    def _localized(self, index: int, name: str, cov: Array) -> Array:
        if self.localization is None:
            return cov
        if (taper := self.localization[index]).shape != cov.shape:
            raise ValueError(
                f"localization[{index}] must have shape {cov.shape} to match {name}, "
                f"but has shape {taper.shape}."
            )
        return cov * taper.astype(cov.dtype)


def _draw_noises(faults: Faults, state: EnsembleState, sensor: Sensor, key: Array) -> Array:
    """Return measurement noises (num, r), one for each particle of `state`, minus their mean.

    Each is drawn with `key` from N(0, R), for the r×r covariance R of `sensor`, which is taken at
    that particle if it depends on the state. An invalid R is then recorded in `faults`. For an
    additive noise, the missing entries of z get independent noise of variance 1.
    """
    equation, points = sensor.equation, state.particles

    def draw(faults: Faults, x: Array, standard: Array) -> Array:
        R = sensor.noise(faults, x)
        if not equation.takes_noise:
            _, R = observed_block(standard, R, sensor.observed)
        return coloured(R, standard)

    standard = normal(key, (len(points), equation.taken or equation.dim), points.dtype)
    if sensor.varies:
        noises = faults.vmap(sensor.size, draw, points, standard)
    else:
        noises = draw(faults, state._point, standard)
    return noises - noises.mean(0)


def _tapers(localization: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the pair `localization` as read-only float arrays of shapes (n, m) and (m, m).

    They are the entrywise tapers for P Hᵀ and H P Hᵀ, and a scalar counts as (1, 1). A `ValueError`
    is raised unless both are finite and not traced, and the second is nearly symmetric. It is
    returned exactly symmetric.
    """
    wanted = "localization must be a pair of tapers, with shapes (n, m) and (m, m)"
    if not isinstance(localization, tuple | list) or len(localization) != 2:
        raise ValueError(f"{wanted}, but is a {type(localization).__name__} that isn't.")
    if is_traced(localization):
        raise ValueError("localization must be constant, but is traced. Build it outside of jit.")
    given = [np.array(as_numbers("localization", taper), float) for taper in localization]
    cross, own = (taper.reshape(taper.shape or (1, 1)) for taper in given)
    if cross.ndim != 2 or own.shape != 2 * cross.shape[1:]:
        raise ValueError(f"{wanted}, but they have shapes {given[0].shape} and {given[1].shape}.")
    if not (np.isfinite(cross).all() and np.isfinite(own).all()):
        raise ValueError("localization must be finite, but holds NaN or infinity.")
    if not np.allclose(own, own.T, atol=1e-6):
        raise ValueError("localization[1], the taper for H P Hᵀ, is not symmetric.")
    own = (own + own.T) / 2
    cross.flags.writeable = own.flags.writeable = False
    return cross, own
