"""What the methods that carry random samples of the state share."""

import abc
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import normal
from kfjax._linalg import Factor, gram, matvec
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.kalman.mean import MOST_BLUR_WITHOUT_REMAINDER, ROUNDED_AWAY, is_sharp
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import State, checked_initial
from kfjax.filters.models import Model, equations
from kfjax.mixtures import middle, scatter
from kfjax.spaces import Space, Vector, as_space

_MOST = 2**30 - 1  # particles, for 32-bit indices


class Samples(State):
    """A filter state of `particles` (..., num, n) and a random key. Subclasses are dataclasses."""

    particles: Array
    key_data: Array
    key_impl: Any

    @classmethod
    @abc.abstractmethod
    def _fresh(cls, particles: Array, key: Array) -> Self:
        """Return a state of equally weighted `particles` (num, n), with `key` for its next draw."""

    @property
    @abc.abstractmethod
    def _weights(self) -> Array:
        """The weights (num,) of one batch element's particles, which sum to 1."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.particles.shape[:-2] + self.particles.shape[-1:]

    @property
    def _point(self) -> Array:
        return self.particles[0]

    @property
    def _key(self) -> Array:
        return jax.random.wrap_key_data(self.key_data, impl=self.key_impl)

    def _with(self, particles: Array, key: Array) -> Self:
        keys = {"key_data": jax.random.key_data(key), "key_impl": jax.random.key_impl(key)}
        return replace(self, particles=particles, **keys)  # type: ignore[type-var]

    def _scatter(
        self, points: Array, residual: Any, space: Space | None
    ) -> tuple[Array, Array, Factor]:
        """Return the weighted moments of `points`, which has one point for each particle.

        `residual(a, b)` is the points' difference a − b, and `space` is their space or None. The
        results are a reference point c, the weighted mean of residual(point, c), and a factor of
        the covariance whose columns are the points' deviations from the mean.
        """
        weights = self._weights / self._weights.sum()
        centre = middle(weights, points, residual, jnp.add if space is None else space._add)
        offsets = jax.vmap(residual, (0, None))(points, centre)
        shift, (deviations, _) = scatter(weights, offsets)
        return centre, shift, Factor(deviations, self._cov_weights(weights))

    def _cov_weights(self, weights: Array) -> Array:
        return weights

    def _average(self, noises: Any) -> Any:
        """Return Σᵢ wᵢ noises[i], for this state's particle weights w.

        `noises` has a covariance for each particle: an array (num, m, m), or a `Diagonal` of
        (num, m).
        """
        return jax.tree.map(lambda x: (x.T * self._weights).sum(-1).T, noises)


class Move(NamedTuple):
    """The particles one step later, and how they got there.

    Attributes:
        centres: Each particle before its noise was added, or None if f takes the noise.
        Q: The noise covariance for each particle, or with a leading axis of 1 if all share it.
        standard: The standard normal numbers from which the noise was made.
    """

    particles: Array
    centres: Array | None
    Q: Any
    standard: Array


class Sensor:
    """The measurement equation of `model`, prepared for a particle or ensemble update by one z.

    `state` holds the particles, and `space` is their manifold or None. The values of z and R, at
    the first particle, are checked, and failures are recorded in `faults`.

    Attributes:
        observed: A mask of the entries of the innovation that aren't missing.
        varies: Whether R is a function of the state.
        size: The largest of the lengths of z, the state and the measurement noise.
    """

    def __init__(self, faults: Faults, state: Samples, model: Model, z: Array, space: Any) -> None:
        self._model, self._z, self._state = model, z, state
        self.entry_checks = equations.entry_checks(faults, model, z)
        self.equation = equations.measurement(self.entry_checks, model, state._point, len(z), space)
        self._R = self.equation.noise(self.entry_checks, state._point)
        self.observed = self.entry_checks.close()
        self.varies = callable(model.R)
        self.size = max(len(z), len(state._point), checks.width(self._R))

    def noise(self, faults: Faults, x: Array) -> Any:
        if not self.varies:
            return self._R
        own = self.equation.noise(
            entry_checks := equations.entry_checks(faults, self._model, self._z), x
        )
        faults.require(
            entry_checks.close() == self.observed, "R is infinite for only some particles"
        )
        return own

    def mean_noise(self, faults: Faults) -> Any:
        if not self.varies:
            return self._R
        return self._state._average(faults.vmap(self.size, self.noise, self._state.particles))

    def error(self, centre: Array, shift: Array) -> Array:
        """Return z − (centre + shift), by the model's residual, with 0 in the missing entries.

        `centre` is a reference measurement, and `shift` is the predicted mean's residual from it.
        """
        return self.equation.error(self.entry_checks, self._z, centre, shift)

    def refuse_blurred(self, faults: Faults, error: Array) -> None:
        """Record a failed check in `faults` if z is too coarsely rounded for the variances in R.

        An entry fails if the spacing u of floats near it has u² > Rᵢᵢ / 128 > 0, and its `error`, z
        minus its prediction, is nonzero but at most 2 u. Nothing is checked if h takes the noise as
        an argument, or if `error` and z differ in length.
        """
        if len(error) == len(self._z) and not self._model._takes_noise("h"):
            variances = Noise(self._R).variances()
            sharp = is_sharp(self._z, error, variances, MOST_BLUR_WITHOUT_REMAINDER)
            faults.require(sharp, ROUNDED_AWAY)


@dataclass(frozen=True)
class Sampling(Method):
    """A method whose `num` particles each move by the model, with noise of their own."""

    num: int

    _SAMPLES = True
    _STATE: ClassVar[type[Samples]]
    _LEAST: ClassVar[int] = 1

    def __post_init__(self) -> None:
        vars(self)["num"] = checks.count("num", self.num, self._LEAST, _MOST)
        if (space := getattr(self, "space", None)) is not None:
            as_space(space)

    def _program_size(self, rows: int) -> int | None:
        """Return None, whatever the matrix size `rows`, so that XLA compiles the whole step.

        kfjax's own compiler then handles only the work on each particle.
        """
        return None

    def _initial(self, initial: Any) -> tuple[Operand, int]:
        is_pair = isinstance(initial, tuple) and len(initial) == 2
        if is_pair or isinstance(initial, State | Diffuse):
            return super()._initial(initial)
        size = None if self._space is None else self._space.size
        match = "num, as samples" + " in the space" * bool(size)
        samples = checks.matrix("initial", initial, self.num, size, match)
        return Operand(samples, 2), samples.shape[-1]

    def _owns(self, state: Any) -> bool:
        if not isinstance(state, self._STATE):
            return False
        return state.particles.shape[-2:] == (self.num, self._geometry(state).size)

    def _start(self, faults: Faults, initial: Any, key: Any) -> Samples:
        if key is None:
            return initial
        key, draw = jax.random.split(key)
        if isinstance(initial, Samples):
            return initial._with(initial.particles, key)
        if isinstance(initial, Gaussian):
            mean, P = checked_initial(faults, initial, self._space)
            standard = normal(draw, (self.num, len(P)), P.dtype)
            add = jax.vmap((self._space or Vector(len(P)))._add, (None, 0))
            particles = faults.finite("initial", add(mean, matvec(cholesky(P), standard)))
            move = Move(particles, jnp.broadcast_to(mean, particles.shape), P[None], standard)
            return self._begun(self._STATE._fresh(particles, key), move)
        if (space := self._space) is not None:
            faults.vmap(space.size, lambda f, x: space._checked(f, "initial", x), initial)
        return self._begun(self._STATE._fresh(faults.finite("initial", initial), key), None)

    def _begun(self, state: Any, move: Move | None) -> Samples:
        """Return the newly initialized `state` unchanged. A subclass may store `move` in it.

        `move` records how the particles were drawn from the initial Gaussian, and is None if the
        caller supplied them.
        """
        return state

    def _move(self, faults: Faults, state: Samples, model: Model, key: Array) -> Array:
        """Return the particles (num, n) of `state` after one step of the model's dynamics.

        Each gets its own process noise, drawn with `key`. Failed value checks are recorded in
        `faults`.
        """
        return self._recorded_move(faults, state, model, key).particles

    def _recorded_move(self, faults: Faults, state: Samples, model: Model, key: Array) -> Move:
        equation = equations.dynamics(faults, model, x := state._point, self._space)
        standard = normal(key, (self.num, equation.taken or equation.dim), x.dtype, often=True)
        size = max(len(x), standard.shape[1])
        particles, centres, Q = faults.vmap(size, equation.drawn, state.particles, standard)
        if not callable(model.Q):  # type: ignore[union-attr]
            Q = jax.tree.map(lambda x: x[None], equation.noise(Faults(), x))
        return Move(particles, None if equation.takes_noise else centres, Q, standard)

    def _spread(self, state: Samples, model: Model | None) -> tuple[Array, Factor]:
        """Return the particles' weighted mean, and their covariance D diag(w) Dᵀ as (D, w).

        Column i of D is particle i's deviation from the mean. It is taken on the method's manifold
        if it has one, and else by any `state_residual` of `model`, which may be None.
        """
        space = self._space
        residual = space._residual if space else equations.residual(model, "state_residual")
        centre, shift, spread = state._scatter(state.particles, residual, space)
        return self._geometry(state)._add(centre, shift), spread

    def _estimate(self, state: Samples, model: Model | None) -> Gaussian:
        mean, spread = self._spread(state, model)
        return Gaussian(mean, gram(spread))

    def _measurement_cov(self, spread: Factor) -> Factor | Array:
        """Return H P Hᵀ, the covariance of h(x) over the particles, as a factor or a matrix.

        `spread` is that covariance as a factor, whose columns are the deviations of h(x) from its
        mean. It is returned as it is. A subclass may return the matrix times a localization taper.
        """
        return spread

    def _expect(self, faults: Faults, state: Samples, model: Model, m: int) -> Gaussian:
        if model._takes_noise("h"):
            raise ValueError(
                f"predict_measurement doesn't work with {type(self).__name__} and h_takes_noise."
            )
        x = state._point
        entry_checks = equations.entry_checks(faults, model, jnp.zeros(m, x.dtype))
        equation = equations.measurement(entry_checks, model, x, m, self._space)
        values = entry_checks.finite(
            equation.result, jax.vmap(equation.function)(state.particles).T
        )
        centre, shift, spread = state._scatter(values.T, equation.residual, equation.target)
        if callable(model.R):
            R = state._average(faults.vmap(max(m, len(x)), equation.noise, state.particles))
        else:
            R = equation.noise(entry_checks, x)
        S = Noise(R, self._measurement_cov(spread)).cov()
        return entry_checks.predicted(equation.moved(faults, centre, shift, S))
