"""The steps that all Gaussian filters share. A method linearizes, and a form stores P."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax.filters.forms import FORMS
from kfjax.filters.methods import equations
from kfjax.filters.methods.correction import Measurement, correct
from kfjax.filters.methods.equations import Affine, Equation
from kfjax.filters.methods.method import (
    Innovation,
    Method,
    State,
    checked_initial,
    observed_entries,
)
from kfjax.filters.models import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianState(State):
    """A mean, and its covariance as the named form stores it."""

    mean: Array
    spread: Any
    form: str = field(metadata={"static": True})

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    form: str = "covariance"

    def __post_init__(self) -> None:
        checks.option("form", self.form, FORMS)

    def _approximate(self, equation: Equation, state: GaussianState, noise: Array) -> Affine:
        """Linearize a nonlinear equation about an estimate, if the method takes such models."""
        raise NotImplementedError

    def _linearize(self, faults: Faults, equation: Equation, state: GaussianState) -> Affine:
        noise = equation.noise(faults, state.mean)
        if equation.matrix is not None:
            return Affine(equation.function(state.mean), equation.matrix, noise)
        affine = self._approximate(equation, state, noise)
        faults.finite(f"The result of {equation.name}", affine.value)
        faults.finite(f"The Jacobian of {equation.name}", affine.jacobian)
        return affine

    def _transition(self, faults: Faults, state: GaussianState, model: Model) -> Affine:
        return self._linearize(faults, equations.dynamics(faults, model, state.mean), state)

    def _owns(self, state: Any) -> bool:
        return isinstance(state, GaussianState) and state.form == self.form

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if isinstance(initial, GaussianState):
            return initial
        mean, P = checked_initial(faults, initial)
        return GaussianState(mean, FORMS[self.form].store(P), self.form)

    def _predict(self, faults: Faults, state: GaussianState, model: Model) -> GaussianState:
        mean, F, Q = self._transition(faults, state, model)
        return GaussianState(mean, FORMS[self.form].predict(state.spread, F, Q), self.form)

    def _update(
        self, faults: Faults, state: GaussianState, model: Model, z: Array
    ) -> tuple[GaussianState, Innovation]:
        form, observed = FORMS[self.form], observed_entries(faults, z)
        equation = equations.measurement(faults, model, state.mean, len(z))
        expected, H, R = self._linearize(faults, equation, state)
        # NaN must go before any arithmetic, or it would reach the gradient.
        error = jnp.where(
            observed, equation.residual(jnp.where(observed, z, expected), expected), 0
        )
        given = Measurement(H, R, error, observed)
        shift, spread, log_likelihood = correct(form, state.mean, state.spread, given)
        S = form.project(state.spread, H) + R
        innovation = Innovation(jnp.where(observed, error, jnp.nan), S, observed, log_likelihood)
        return GaussianState(state.mean + shift, spread, self.form), innovation

    def _estimate(self, state: GaussianState, model: Model | None) -> Gaussian:
        return Gaussian(state.mean, FORMS[self.form].cov(state.spread))
