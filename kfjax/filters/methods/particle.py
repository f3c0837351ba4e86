"""The particle filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax import resampling
from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._compiler import MEASURED, fast_path, ieee_arithmetic, map_members, subprogram
from kfjax._linalg.derivatives import with_derivative_of
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.gaussian import GaussianMethod
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.origin import Origin
from kfjax.filters.methods.proposal import Draw, guided, is_precise
from kfjax.filters.methods.sampling import Move, Samples, Sampling, Sensor
from kfjax.filters.methods.state import Innovation
from kfjax.filters.methods.unscented import Unscented
from kfjax.filters.models import LinearModel, Model, equations
from kfjax.likelihood import observed_logpdf
from kfjax.mixtures import reweigh, weigh


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParticleState(Samples):
    """`particles` (..., num, n) and their `log_weights` (..., num), whose weights sum to 1.

    `key_data` and `key_impl` hold the random key for the next draw. With a proposal, `draws`
    records how each particle was drawn, so that an update can redraw it.
    """

    particles: Array
    log_weights: Array
    key_data: Array
    key_impl: Any = field(metadata={"static": True})
    draws: Draw | None = None
    origin: Origin | None = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @classmethod
    def _fresh(cls, particles: Array, key: Array) -> Self:
        log_weights = jnp.full(len(particles), -math.log(len(particles)), particles.dtype)
        return cls(particles, log_weights, jax.random.key_data(key), jax.random.key_impl(key))

    @property
    def _weights(self) -> Array:
        return jnp.exp(self.log_weights)

    @property
    def _effective_size(self) -> Array:
        return resampling.effective_size(self._weights)

    def _admit(self, new: Self) -> Self:
        if self.draws is None or new.draws is not None:
            return replace(new, draws=self.draws and new.draws)
        return replace(new, draws=self._before_mixture().draws)

    def _before_mixture(self) -> Self:
        """Return the state with `draws.root`, any stored square roots of Q, set to zero.

        An update then can't redraw the particles from a proposal. So updates by several detections
        keep the same particles, and can be mixed by their weights alone.
        """
        draws = self.draws and self.draws._replace(root=jnp.zeros_like(self.draws.root))
        return replace(self, draws=draws)


class Births(NamedTuple):
    """What a particle filter's prediction records of each particle, for the smoother.

    Attributes:
        parents: The index of the previous step's particle that it came from.
        log_weights: Its log-weight after any resampling.
        centres: Its prediction before the noise was added, or None if f takes the noise.
        Q: Its process noise covariance, with a leading axis of 1 if all particles share it.
    """

    parents: Array
    log_weights: Array
    centres: Array | None
    Q: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class Particle(Sampling):
    """The particle filter, for strong nonlinearity and noise that isn't Gaussian.

    Its likelihood is an unbiased estimate. The gradient of its log-likelihood converges to the
    exact one if the model is smooth, but misses jumps: through h = sign it is 0. Its states have
    `.particles` (..., num, n) and `.log_weights` (..., num).

    Args:
        num: The number of particles.
        resampling: A method of `resample`.
        threshold: A prediction first resamples if the effective size is under threshold · num.
        log_density: log_density(model, z, x) is log p(z | x) for one particle. By default it is
            the model's Gaussian. If only some entries of z are missing, it gets them as NaN.
            A model whose h takes noise needs one.
        space: From `kfjax.spaces`, if the state is no plain vector. Means then have `space.size`
            entries, and covariances `space.dim` rows.
        proposal: A Gaussian method such as `Extended()`, for precise sensors. The first update
            after a prediction then draws each particle again, from that method's update of its own
            prediction. It uses h and R, even if there is a `log_density`. None is the bootstrap
            filter, which never does. "auto" does so at the steps whose sensor is far more precise
            than the process noise, if both noises are Gaussian and added, and Q is an array.
        discount: The factor from 0 to 1 by which each step scales the log-weights' derivative.
            Below 1, say 0.97, the gradient has some bias and less variance. Only derivatives are
            affected.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> key = jax.random.key(0)
        >>> result = run_filter(unit, Gaussian(0.0, 1.0), [3.0], method=Particle(10_000), key=key)
        >>> round(float(result.filtered.mean[0, 0]), 1)
        2.0
    """

    _: KW_ONLY
    resampling: str = "systematic"
    threshold: float = 0.5
    log_density: Callable[[Any, Array, Array], Any] | None = None
    space: Any = None
    proposal: GaussianMethod | Literal["auto"] | None = "auto"
    discount: float = 1.0

    _STATE = ParticleState

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.option("resampling", self.resampling, resampling.METHODS)
        for name in "threshold", "discount":
            vars(self)[name] = checks.fraction(name, getattr(self, name))
        if self.log_density is not None:
            checks.function("log_density", self.log_density)
        if not (self._chosen or self.proposal is None or self.proposal == "auto"):
            raise ValueError(
                'proposal must be Kalman(), Extended() or Unscented(), "auto" or None, but is '
                f"{self.proposal!r}."
            )
        if self._chosen and self._chosen._space not in (None, self._space):
            raise ValueError("The proposal has a space that Particle lacks. Give it to Particle.")

    @property
    def _chosen(self) -> GaussianMethod | None:
        """The Gaussian method that the user gave as `proposal`, or None for "auto" and None."""
        return self.proposal if isinstance(self.proposal, GaussianMethod) else None

    @property
    def _chooses(self) -> bool:
        """Whether each update chooses between a bootstrap step and a Gaussian proposal.

        It does if `proposal` is "auto" and there is no `log_density`.
        """
        return self.proposal == "auto" and self.log_density is None

    def _program_size(self, rows: int) -> int:
        return MEASURED

    def _suited(self, model: Any) -> Method:
        super()._suited(model)
        if self.log_density is None and model and model.R is not None and model._takes_noise("h"):
            raise ValueError(
                "Particle needs a log_density for a model with h_takes_noise: h alone doesn't "
                "give the density of z."
            )
        if self._chosen and model and model.Q is not None and model._takes_noise("f"):
            raise ValueError(
                "A proposal doesn't work with f_takes_noise: an update draws the noise again, "
                "and has no f to give it to."
            )
        if self._chosen:
            self._chosen._suited(model)
        return self

    def _forecaster(self) -> Method | None:
        return self if self.space is not None or self.log_density is not None else None

    def _owns(self, state: Any) -> bool:
        if not super()._owns(state):
            return False
        roots = 0 if state.draws is None else state.draws.root.shape[-3]
        return roots == self.num if self._chosen else roots <= 1

    def _start(self, faults: Faults, initial: Any, key: Any) -> Samples:
        state: Any = super()._start(faults, initial, key)
        return self._begun(state, None) if state.draws is None else state

    def _begun(self, state: ParticleState, move: Move | None) -> ParticleState:
        if not (self._chosen or self._chooses):
            return state
        return replace(state, draws=self._draws(state, move))

    def _draws(self, state: ParticleState, move: Move | None) -> Draw:
        """Return the record with which an update can redraw the particles of `state`.

        `move` describes the prediction that drew them. The record has each particle's noiseless
        prediction, its standard normal numbers, and Cholesky factors of Q: one for each particle if
        `proposal` is a Gaussian method, and otherwise one for all.

        If `move` is None, if f takes the noise, or if one factor is to serve a Q that depends on
        the state, the record is the particles themselves with zero noise, so that a redraw moves
        nothing.
        """
        dim, count = self._geometry(state).dim, self.num if self._chosen else 1
        if move is None or move.centres is None or len(jax.tree.leaves(move.Q)[0]) > count:
            return Draw.final(state.particles, dim, count)
        roots = map_members(lambda Q: cholesky(Noise(Q).cov()), [move.Q], [1], dim)
        return Draw(move.centres, jnp.broadcast_to(roots, (count, dim, dim)), move.standard)

    def _predict(
        self, faults: Faults, state: ParticleState, model: Model
    ) -> tuple[ParticleState, Births]:
        key, choice, draw = jax.random.split(state._key, 3)
        parents, particles, logs = resampling.resample_if_degenerate(
            choice, state.particles, state.log_weights, self.threshold, self.resampling
        )
        log_weights = with_derivative_of(logs, self.discount * logs)
        drawn = replace(state, particles=particles, log_weights=log_weights, draws=None)
        move = self._recorded_move(faults, self._living(drawn), model, draw)
        moved = drawn._with(move.particles, key)
        births = Births(parents, log_weights, move.centres, move.Q)
        return replace(moved, draws=state.draws and self._draws(moved, move)), births

    def _living(self, state: ParticleState, densities: Any = 0) -> ParticleState:
        """Return the state with each particle of zero weight replaced by the one of largest weight.

        That keeps the model from being evaluated where it may be NaN. The weights are judged as
        `state.log_weights + densities`, for the particles' measurement log-densities `densities`,
        but the stored weights don't change. Without a custom `log_density`, the state is returned
        as it is.
        """
        if self.log_density is None:
            return state
        logs = lax.stop_gradient(state.log_weights + densities)
        heaviest = subprogram(jnp.argmax, [logs], self.num)

        def joined(x: Array) -> Array:
            lives = jnp.expand_dims(logs > -jnp.inf, range(1, x.ndim))
            return jnp.where(lives, x, x[heaviest]) if len(x) > 1 else x

        return replace(
            state, particles=joined(state.particles), draws=jax.tree.map(joined, state.draws)
        )

    def _expect(self, faults: Faults, state: Any, model: Model, m: int) -> Gaussian:
        return super()._expect(faults, self._living(state), model, m)

    def _guide(
        self, method: GaussianMethod, state: ParticleState, model: Model, z: Array
    ) -> tuple[Array, Array]:
        """Redraw each particle of the predicted `state` from a proposal that takes z into account.

        The proposal is `method`'s update of N(the particle's noiseless prediction, Q) by the
        measurement z under `model`. Return the new particles (num, n), and for each log(transition
        density / proposal density), which the caller adds to its log-weight.
        """
        if model.R is None:
            raise ValueError("A proposal needs the model's R, as a Gaussian like the log_density.")
        space = self._geometry(state)
        each = partial(guided, method, space, model, z)
        return map_members(each, [state.draws], [1] * 3, max(len(z), space.size))

    def _guide_if_precise(
        self, state: ParticleState, sensor: Sensor, model: Model, z: Array
    ) -> tuple[Array, Array]:
        """Redraw the particles given z, if a bootstrap update would keep under a tenth of them.

        That share is estimated from the Q stored in the predicted `state`, and the h and R of
        `sensor`, which is the measurement equation of `model`. Each particle's proposal is the
        update of N(its noiseless prediction, Q), by `Kalman` for a linear model and otherwise by
        `Unscented`. Return the particles (num, n), and for each log(transition density / proposal
        density). If nothing is redrawn, those are the particles as they are, and zeros.
        """
        assert state.draws is not None
        # Sigma points ask for no derivative of h, which the bootstrap doesn't need either.
        method = (Kalman if isinstance(model, LinearModel) else Unscented)(form="ud")
        coarse = ~is_precise(self._geometry(state), sensor, state.draws)
        kept = state.particles, jnp.zeros_like(state.log_weights)
        return fast_path(coarse, kept, lambda: self._guide(method, state, model, z))

    def _update(
        self, faults: Faults, state: ParticleState, model: Model, z: Array
    ) -> tuple[ParticleState, Innovation]:
        size, given, state = max(len(z), state.particles.shape[1]), state, self._living(state)
        described = self.log_density is None or model.R is not None
        if described and not model._takes_noise("h"):
            sensor = Sensor(faults, state, model, z, self._space)
            entry_checks, equation, observed = sensor.entry_checks, sensor.equation, sensor.observed
            values = jax.vmap(equation.function)(state.particles)
            centre, shift, spread = state._scatter(values, equation.residual, equation.target)
            error, S = sensor.error(centre, shift), Noise(sensor.mean_noise(faults), spread)
            # The first particle stands in for their mean, which a likelihood has no other use for.
            first = sensor.error(equation.function(state._point), jnp.zeros_like(shift))
            sensor.refuse_blurred(faults, first)
        else:
            observed = (entry_checks := equations.entry_checks(faults, model, z)).close()
            error = jnp.full(observed.shape, jnp.nan, z.dtype)
            S = Noise(Diagonal(error) if isinstance(model.R, Diagonal) else error + error[:, None])

        def gaussian(faults: Faults, x: Array) -> Array:
            value = equation.function(x)
            error = equation.residual(jnp.where(entry_checks.present, z, value), value)
            return observed_logpdf(faults, error, "R", sensor.noise(faults, x), observed)

        def own(_: Faults, x: Array) -> Array:
            assert self.log_density is not None
            counted = observed if len(observed) == len(z) else entry_checks.present
            shown = jnp.where(observed.any(), jnp.where(counted, z, jnp.nan), 0)
            with ieee_arithmetic():
                value = as_array("log_density", self.log_density(model, shown, x))
            if value.size != 1:
                raise ValueError(
                    f"log_density must return a scalar, but returned shape {value.shape}."
                )
            return jnp.where(observed.any(), value.reshape(()), 0).astype(x.dtype)

        log_ratios: Any = 0
        if self._chosen:
            redrawn, kept = self._guide(self._chosen, state, model, z), (given.particles, 0)
            particles, log_ratios = jax.tree.map(partial(jnp.where, observed.any()), redrawn, kept)
            given = replace(given, particles=particles)
        elif self._chooses and state.draws is not None:
            particles, log_ratios = self._guide_if_precise(state, sensor, model, z)
            given = replace(given, particles=particles)
        if given.draws is not None:  # The weights now depend on the noise, so it can't be reused.
            root = jnp.where(observed.any(), 0, given.draws.root)
            centre = given.draws.centre
            if self._chosen:
                centre = jnp.where(observed.any(), given.particles, centre)
            given = replace(given, draws=given.draws._replace(centre=centre, root=root))
        state = self._living(given) if self._chosen or self._chooses else state
        densities = faults.vmap(
            size, gaussian if self.log_density is None else own, state.particles
        )
        if self.log_density is not None:  # Where it is −inf, its derivative may be NaN.
            living = self._living(state, densities := lax.stop_gradient(densities))
            densities = with_derivative_of(densities, Faults().vmap(size, own, living.particles))
        name = "h" if self.log_density is None else "log_density"
        faults.require(densities < jnp.inf, f"The result of {name} must not be NaN or +inf")
        log_weights, log_likelihood = subprogram(
            reweigh, (state.log_weights, densities + log_ratios), self.num
        )
        # A skipped update has no likelihood, but keeps the weights' derivative from resampling.
        log_weights = jnp.where(observed.any(), log_weights, state.log_weights)
        log_likelihood = jnp.where(observed.any(), log_likelihood, 0)
        innovation = Innovation._of(error, S, observed, log_likelihood)._voided(entry_checks)
        return replace(given, log_weights=log_weights), innovation

    def _blend(self, states: Sequence[ParticleState], weights: Array, model: Any) -> ParticleState:
        """Return `states[0]` with the particle weights Σₖ weights[k] · exp(states[k].log_weights).

        The states are updates of one prediction, and have the same particles. `model` is unused. A
        `ValueError` is raised if `proposal` is a Gaussian method, whose updates move the particles.
        """
        if self._chosen:
            raise ValueError("update_mixture doesn't work with a proposal.")
        logs = jnp.stack([state.log_weights for state in states], 1)
        return replace(states[0], log_weights=jax.vmap(weigh, (0, None))(logs, weights)[1])
