"""The steps that all Gaussian filters share. A method linearizes, and a belief does the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._compiler import unless
from kfjax._linalg import matmul
from kfjax._linalg.sparse import Sparse
from kfjax.filters.beliefs.belief import Belief, Stored
from kfjax.filters.beliefs.conditioning import correct
from kfjax.filters.beliefs.forms import FORMS
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.beliefs.outliers import Rule, Verdict
from kfjax.filters.beliefs.records import Measurement
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import Innovation, State, checked_initial
from kfjax.filters.methods.upgrades import upgraded
from kfjax.filters.models import Model, equations
from kfjax.filters.models.equations import Affine, Checks, Equation
from kfjax.filters.models.screening import Screen
from kfjax.mixtures import scatter


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianState(State):
    """A mean, and the belief about the state's offset from it."""

    mean: Array
    belief: Belief

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(upgraded(fields))

    @property
    def form(self) -> str:
        return self.belief.stored.form

    @property
    def spread(self) -> Any:
        """The covariance as the form stores it."""
        spread = self.belief.stored.spread
        return spread if self.form == "covariance" else spread[0]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def _point(self) -> Array:
        return self.mean

    def _admit(self, new: "GaussianState") -> "GaussianState":
        return GaussianState(new.mean, self.belief.admit(new.belief))


class Motion(NamedTuple):
    """The record of a prediction: the next mean, and F and Q for the offsets from the means."""

    mean: Array
    F: Any
    Q: Array


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    """Its records are a `Motion`, and the `Measurement` as it was used."""

    form: str = "covariance"
    outliers: Rule | None = None

    def __post_init__(self) -> None:
        checks.option("form", self.form, FORMS)
        if not isinstance(self.outliers, Rule | None):
            raise ValueError(
                f"outliers must be Gate(), StudentT() or None, but is {self.outliers!r}."
            )

    def _linearize(self, faults: Checks, equation: Equation, state: GaussianState) -> Affine:
        """The equation near an estimate. Here it must be linear."""
        assert equation.matrix is not None
        noise, value = equation.noise(faults, state.mean), equation.function(state.mean)
        return Affine(value, equation.matrix, Noise(noise), jnp.zeros_like(value))

    def _motion(self, faults: Faults, state: GaussianState, model: Model) -> Motion:
        equation = equations.dynamics(faults, model, state.mean, self._space)
        value, F, Q, bias = self._linearize(faults, equation, state)
        sparse = equation.matrix is not None and model._pattern is not None
        mean = equation.add(faults, value, bias)
        return Motion(mean, Sparse(F, model._pattern) if sparse else F, Q.cov())  # type: ignore[arg-type]

    def _observe(self, screen: Screen, state: GaussianState, model: Model, z: Array) -> Measurement:
        equation = equations.measurement(screen, model, state.mean, len(z), self._space)
        return self._measured(screen, equation, self._linearize(screen, equation, state), state, z)

    def _measured(
        self, screen: Screen, equation: Equation, affine: Affine, state: GaussianState, z: Array
    ) -> Measurement:
        (value, H, noise, bias), observed = affine, screen.close()
        magnitudes = self._geometry(state)._magnitudes(state.mean)
        return Measurement(H, noise, equation.error(screen, z, value, bias), observed, magnitudes)

    def _correct(self, belief: Belief, given: Measurement) -> Verdict:
        return (Verdict.plain if self.outliers is None else self.outliers._correct)(belief, given)

    def _owns(self, state: Any) -> bool:
        if not (isinstance(state, GaussianState) and state.form == self.form):
            return False
        space, dim = self._geometry(state), jax.tree.leaves(state.spread)[0].shape[-1]
        return (state.mean.shape[-1], dim) == (space.size, space.dim)

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if isinstance(initial, GaussianState):
            return initial
        mean, P = checked_initial(faults, initial, self._space)
        return GaussianState(mean, Stored.of(P, self.form))

    def _predict(self, faults: Faults, state: GaussianState, model: Model) -> tuple[Any, Motion]:
        mean, F, Q = motion = self._motion(faults, state, model)
        return GaussianState(mean, state.belief.predict(F, Q)), motion

    def _update(
        self, faults: Faults, state: GaussianState, model: Model, z: Array
    ) -> tuple[GaussianState, Innovation, Measurement]:
        screen, space = equations.screen(faults, model, z), self._geometry(state)
        given = self._observe(screen, state, model, z)
        verdict = self._correct(state.belief, given)
        shift, belief = verdict.done[:2]
        for start, J in space._turns(state.mean, shift):
            belief = belief.turn(start, J)
        innovation = _innovation(state.belief, given, verdict)._voided(screen)
        return GaussianState(space._add(state.mean, shift), belief), innovation, verdict.used

    def _expect(self, faults: Faults, state: GaussianState, model: Model, m: int) -> Gaussian:
        equation = equations.measurement(faults, model, state.mean, m, self._space)
        value, H, noise, bias = self._linearize(faults, equation, state)
        offset, S = state.belief.moments(H)
        return equation.moved(faults, value, bias + offset, S + noise.cov())

    def _blend(self, states: Sequence[GaussianState], weights: Array, model: Any) -> GaussianState:
        """The state with the mean and covariance of a mixture of any number."""
        space, beliefs = self._geometry(states[0]), [state.belief for state in states]
        means = jnp.stack([state.mean for state in states])
        residual = space._residual if self._space else equations.residual(model, "state_residual")
        if residual is jnp.subtract:
            mean, between = scatter(weights, means)
            return GaussianState(mean, beliefs[0].mix(beliefs, weights, between))

        # Offsets from the heaviest mean average angles correctly.
        centre = matmul(jax.nn.one_hot(weights.argmax(), len(means), dtype=means.dtype), means)
        offsets = [residual(state.mean, centre) for state in states]
        shift, between = scatter(weights, jnp.stack(offsets))
        mean = space._add(centre, shift)
        for k, state in enumerate(states):
            for start, J in space._turns(state.mean, space._residual(mean, state.mean)):
                beliefs[k] = beliefs[k].turn(start, J)
        return GaussianState(mean, beliefs[0].mix(beliefs, weights, between))

    def _estimate(self, state: GaussianState, model: Model | None) -> Gaussian:
        offset, P = state.belief.moments()
        return Gaussian(state.mean + offset if len(offset) == len(state.mean) else state.mean, P)


def _innovation(belief: Belief, given: Measurement, verdict: Verdict) -> Innovation:
    (H, noise, error, observed, _), distance = given, verdict.done.distance
    scores = observed, verdict.log_likelihood, verdict.weight
    if not isinstance(noise.own, Diagonal):
        offset, S = belief.moments(H)
        return Innovation(jnp.where(observed, error - offset, jnp.nan), S + noise.cov(), *scores)
    offset, variances = belief.marginals(H)
    if not belief.proper:  # Entries of infinite variance count as missing.
        finite = observed & (variances < jnp.inf)
        rest = given._replace(error=jnp.where(finite, error, 0), observed=finite)
        distance = unless(
            (finite == observed).all(), distance, lambda: correct(belief, rest).distance
        )
    summary = variances + noise.variances(), distance
    return Innovation(jnp.where(observed, error - offset, jnp.nan), None, *scores, summary=summary)
