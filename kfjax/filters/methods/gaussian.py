"""The steps that all Gaussian filters share. A method linearizes, and a form stores P."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax.filters.forms import FORMS, Form, covariance
from kfjax.filters.forms.audit import Audit, Audited, factoring_error, is_too_large, pivot_errors
from kfjax.filters.forms.boundary import WithBoundary
from kfjax.filters.methods import equations
from kfjax.filters.methods.correction import Correction, Measurement, correct
from kfjax.filters.methods.equations import Affine, Checks, Equation
from kfjax.filters.methods.method import Innovation, Method, State, checked_initial
from kfjax.filters.methods.screening import Screen
from kfjax.filters.models import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianState(State):
    """A mean, and its covariance as the named form stores it.

    Attributes:
        unseen: For a factored form, the zeros of `forms.boundary`.
        audit: Only inside a call that can warn.
    """

    mean: Array
    spread: Any
    form: str = field(metadata={"static": True})
    unseen: Array | None = None
    audit: Audit | None = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if "unseen" not in fields and self.form != "covariance":  # format version 1
            vars(self)["unseen"] = jax.tree.map(jnp.zeros_like, jax.tree.leaves(self.spread)[0])

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def _point(self) -> Array:
        return self.mean

    def _open(self) -> tuple[Form, Any]:
        """The form with all that wraps it, and its spread."""
        spread = self.spread if self.form == "covariance" else (self.spread, self.unseen)
        if self.audit is None:
            return _complete(self.form), spread
        return Audited(_complete(self.form)), (spread, self.audit)

    def _with(self, mean: Array, spread: Any) -> "GaussianState":
        """The state with another mean, and another spread as `_open` gives it."""
        spread, audit = (spread, None) if self.audit is None else spread
        spread, unseen = (spread, None) if self.form == "covariance" else spread
        return GaussianState(mean, spread, self.form, unseen, audit)


def _complete(name: str) -> Form:
    return covariance if name == "covariance" else WithBoundary(FORMS[name])


def _judge_entries(audit: Audit, given: Measurement, done: Correction) -> Audit:
    """Whether rounding in R, or in a prediction, made an entry seem exact or not."""
    L, r = done.noise
    audit = audit.noting(jnp.where(r > 0, pivot_errors(given.R, L) * done.weights, 0))
    skipped = given.observed & (r == 0) & (done.weights == 0)
    return audit.with_contradictions(given.H, jnp.where(skipped, done.errors, 0))


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    form: str = "covariance"

    def __post_init__(self) -> None:
        checks.option("form", self.form, FORMS)

    def _approximate(self, equation: Equation, state: GaussianState, noise: Array) -> Affine:
        """Linearize a nonlinear equation about an estimate, if the method takes such models."""
        raise NotImplementedError

    def _linearize(self, faults: Checks, equation: Equation, state: GaussianState) -> Affine:
        noise = equation.noise(faults, state.mean)
        if equation.matrix is not None:
            return Affine(equation.function(state.mean), equation.matrix, noise)
        value, jacobian, noise = self._approximate(equation, state, noise)
        value = faults.finite(f"The result of {equation.name}", value)
        return Affine(value, faults.finite(f"The Jacobian of {equation.name}", jacobian), noise)

    def _transition(self, faults: Faults, state: GaussianState, model: Model) -> Affine:
        return self._linearize(faults, equations.dynamics(faults, model, state.mean), state)

    def _observe(self, screen: Screen, state: GaussianState, model: Model, z: Array) -> Measurement:
        equation = equations.measurement(screen, model, state.mean, len(z))
        expected, H, R = self._linearize(screen, equation, state)
        observed = screen.close()
        # NaN must go before any arithmetic, or it would reach the gradient.
        error = equation.residual(jnp.where(observed, z, expected), expected)
        return Measurement(H, R, jnp.where(observed, error, 0), observed)

    def _owns(self, state: Any) -> bool:
        return isinstance(state, GaussianState) and state.form == self.form

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if isinstance(initial, GaussianState):
            return initial
        mean, P = checked_initial(faults, initial)
        return GaussianState(mean, None, self.form)._with(mean, _complete(self.form).store(P))

    def _predict(self, faults: Faults, state: GaussianState, model: Model) -> GaussianState:
        (form, spread), (mean, F, Q) = state._open(), self._transition(faults, state, model)
        return state._with(mean, form.predict(spread, F, Q))

    def _update(
        self, faults: Faults, state: GaussianState, model: Model, z: Array
    ) -> tuple[GaussianState, Innovation]:
        (form, spread), screen = state._open(), Screen(faults, z)
        H, R, error, observed = given = self._observe(screen, state, model, z)
        done = correct(form, state.mean, spread, given)
        state = state._with(state.mean + done.shift, form.perturb(done.spread, done.change))
        if state.audit is not None:
            audit = state.audit.with_mean(state.mean, form.variances(done.spread))
            state = replace(state, audit=_judge_entries(audit, given, done))
        S = form.project(spread, H) + (R + screen.void)
        error = jnp.where(observed, error, jnp.nan)
        return state, Innovation(error, S, observed, done.log_likelihood)

    def _estimate(self, state: GaussianState, model: Model | None) -> Gaussian:
        form, spread = state._open()
        return Gaussian(state.mean, form.cov(spread))

    def _begin_audit(self, state: GaussianState, initial: Any = None) -> GaussianState:
        error = jnp.zeros(2 * state.mean.shape, state.mean.dtype)
        if isinstance(initial, Gaussian):
            error = factoring_error(initial.cov)
        return replace(state, audit=Audit.start(state.mean, error))

    def _end_audit(self, faults: Faults, state: GaussianState, estimates: bool) -> GaussianState:
        if (audit := state.audit) is not None:
            worst = jnp.maximum(audit.innovations, audit.states) if estimates else audit.innovations
            faults.doubt(is_too_large(worst), self._remedy(worst.dtype))
        return replace(state, audit=None)

    def _remedy(self, dtype: Any) -> str:
        remedies = ['form="ud" or form="sqrt"'] * (self.form == "covariance")
        remedies += ["a smaller initial covariance", "an origin nearer to the states"]
        remedies += ["float64"] * (dtype != jnp.float64)
        return (
            f'The form "{self.form}" keeps too few digits in {dtype}, as when a vague prior meets '
            f"a precise sensor. Use {', or '.join(remedies)}."
        )
