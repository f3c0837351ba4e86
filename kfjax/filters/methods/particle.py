"""The bootstrap particle filter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax import resampling
from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._compiler import verbatim
from kfjax._linalg.derivatives import with_derivative_of
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.sampling import Samples, Sampling, Sensor
from kfjax.filters.methods.state import Innovation
from kfjax.filters.models import Model, equations
from kfjax.likelihood import observed_logpdf
from kfjax.mixtures import reweigh, weigh


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParticleState(Samples):
    """`particles` (..., num, n) and their `log_weights` (..., num), whose weights sum to 1."""

    particles: Array
    log_weights: Array
    key_data: Array
    key_impl: Any = field(metadata={"static": True})

    @classmethod
    def _fresh(cls, particles: Array, key: Array) -> Self:
        log_weights = jnp.full(len(particles), -math.log(len(particles)), particles.dtype)
        return cls(particles, log_weights, jax.random.key_data(key), jax.random.key_impl(key))

    @property
    def _weights(self) -> Array:
        return jnp.exp(self.log_weights)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Particle(Sampling):
    """The bootstrap particle filter, for strong nonlinearity and noise that isn't Gaussian.

    Its likelihood is an unbiased estimate, and the gradient of its log-likelihood converges to the
    exact one. Its states have `.particles` (..., num, n) and `.log_weights` (..., num).

    Args:
        num: The number of particles.
        resampling: A method of `resample`.
        threshold: A prediction first resamples if the effective size is under threshold · num.
        log_density: log_density(model, z, x) is log p(z | x) for one particle. By default it is
            the model's Gaussian. If only some entries of z are missing, it gets them as NaN.
            A model whose h takes noise needs one.
        space: From `kfjax.spaces`, if the state is no plain vector. Means then have `space.size`
            entries, and covariances `space.dim` rows.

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

    _STATE = ParticleState

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["threshold"] = checks.number("threshold", self.threshold)
        checks.option("resampling", self.resampling, resampling.METHODS)
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold must be a fraction from 0 to 1, but is {self.threshold}.")
        if self.log_density is not None:
            checks.function("log_density", self.log_density)

    def _suited(self, model: Any) -> Method:
        super()._suited(model)
        if self.log_density is None and model and model.R is not None and model._takes_noise("h"):
            raise ValueError(
                "Particle needs a log_density for a model with h_takes_noise: h alone doesn't "
                "give the density of z."
            )
        return self

    def _predict(self, faults: Faults, state: ParticleState, model: Model) -> ParticleState:
        key, choice, draw = jax.random.split(state._key, 3)
        state = self._living(self._resample(choice, state))
        return state._with(self._move(faults, state, model, draw), key)

    def _living(self, state: ParticleState, densities: Any = 0) -> ParticleState:
        """Particles without weight join the heaviest: a model may be NaN where they are."""
        if self.log_density is None:
            return state
        logs = state.log_weights + densities
        heaviest = state.particles[logs.argmax()]
        return replace(
            state, particles=jnp.where(logs[:, None] > -jnp.inf, state.particles, heaviest)
        )

    def _expect(self, faults: Faults, state: Any, model: Model, m: int) -> Gaussian:
        return super()._expect(faults, self._living(state), model, m)

    def _resample(self, key: Array, state: ParticleState) -> ParticleState:
        weights = state._weights

        def renewed() -> ParticleState:
            chosen = resampling.ancestors(key, weights, self.num, self.resampling)
            # Equal weights that keep the derivative of the chance to be chosen (Ścibior and Wood).
            chance = state.log_weights[chosen]
            log_weights = chance - lax.stop_gradient(chance) - math.log(self.num)
            return replace(state, particles=state.particles[chosen], log_weights=log_weights)

        degenerate = resampling.effective_size(weights) < self.threshold * self.num
        return lax.cond(degenerate, renewed, lambda: state)

    def _update(
        self, faults: Faults, state: ParticleState, model: Model, z: Array
    ) -> tuple[ParticleState, Innovation]:
        size, given, state = max(len(z), state.particles.shape[1]), state, self._living(state)
        described = self.log_density is None or model.R is not None
        if described and not model._takes_noise("h"):
            sensor = Sensor(faults, state, model, z, self._space)
            screen, equation, observed = sensor.screen, sensor.equation, sensor.observed
            values = jax.vmap(equation.function)(state.particles)
            centre, shift, spread = state._scatter(values, equation.residual, equation.target)
            error, S = sensor.error(centre, shift), Noise(sensor.mean_noise(faults), spread)
        else:
            observed = (screen := equations.screen(faults, model, z)).close()
            error = jnp.full(observed.shape, jnp.nan, z.dtype)
            S = Noise(Diagonal(error) if isinstance(model.R, Diagonal) else error + error[:, None])

        def gaussian(faults: Faults, x: Array) -> Array:
            value = equation.function(x)
            error = equation.residual(jnp.where(screen.present, z, value), value)
            return observed_logpdf(faults, error, "R", sensor.noise(faults, x), observed)

        def own(_: Faults, x: Array) -> Array:
            assert self.log_density is not None
            counted = observed if len(observed) == len(z) else screen.present
            shown = jnp.where(observed.any(), jnp.where(counted, z, jnp.nan), 0)
            with verbatim():
                value = as_array("log_density", self.log_density(model, shown, x))
            if value.size != 1:
                raise ValueError(
                    f"log_density must return a scalar, but returned shape {value.shape}."
                )
            return jnp.where(observed.any(), value.reshape(()), 0).astype(x.dtype)

        densities = faults.vmap(
            size, gaussian if self.log_density is None else own, state.particles
        )
        if self.log_density is not None:  # Where it is −inf, its derivative may be NaN.
            living = self._living(state, densities := lax.stop_gradient(densities))
            densities = with_derivative_of(densities, Faults().vmap(size, own, living.particles))
        name = "h" if self.log_density is None else "log_density"
        faults.require(densities < jnp.inf, f"The result of {name} must not be NaN or +inf")
        log_weights, log_likelihood = reweigh(state.log_weights, densities)
        # A skipped update has no likelihood, but hands on what resampling left in the derivative.
        log_weights = jnp.where(observed.any(), log_weights, state.log_weights)
        log_likelihood = jnp.where(observed.any(), log_likelihood, 0)
        innovation = Innovation._of(error, S, observed, log_likelihood)._voided(screen)
        return replace(given, log_weights=log_weights), innovation

    def _blend(self, states: Sequence[ParticleState], weights: Array, model: Any) -> ParticleState:
        """Updates of one prediction have the same particles."""
        logs = jnp.stack([state.log_weights for state in states], 1)
        return replace(states[0], log_weights=jax.vmap(weigh, (0, None))(logs, weights)[1])
