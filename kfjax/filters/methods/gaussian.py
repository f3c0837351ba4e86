"""The steps that all Gaussian filters share. A method linearizes, and `kalman/` does the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import fast_path, split
from kfjax._linalg import Matrix, diagonal, matmul
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.bounds import UNSETTLED, Box, project
from kfjax.filters.kalman.consider import considered, put_back
from kfjax.filters.kalman.forms import FORMS, Adaptive, Form, Full
from kfjax.filters.kalman.mean import (
    MOST_BLUR,
    MOST_BLUR_WITHOUT_REMAINDER,
    ROUNDED_AWAY,
    Mean,
    is_sharp,
    plain_part,
    stays_near,
)
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.outliers import Rule, Verdict
from kfjax.filters.kalman.records import Measurement, Update
from kfjax.filters.kalman.update import update
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.origin import Origin
from kfjax.filters.methods.state import Innovation, State, checked_initial, innovation_of
from kfjax.filters.models import LinearModel, Model, equations
from kfjax.filters.models.equations import Affine, Checks, Equation
from kfjax.filters.models.validation import EntryChecks
from kfjax.mixtures import scatter
from kfjax.spaces import Space

# These forms both hold P itself while they can, so each takes the other's states.
_MATRIX_FORMS = {Adaptive.name, Full.name}
_HUGE_VARIANCE = "A predicted variance overflows. For states that are unknown, use kfjax.diffuse"
_OVERFLOW = (
    "z is so far from its prediction that the update overflows (NaN marks a missing measurement)"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianState(State):
    """The state of a Gaussian filter.

    Attributes:
        remainder: The rounding error of `mean`: their sum is the mean in higher precision.
        belief: The covariance of the deviation from the mean, and any diffuse part.
    """

    mean: Array
    remainder: Array
    belief: Belief
    origin: Origin | None = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @property
    def form(self) -> str:
        return self.belief.covariance.name

    @property
    def _mean(self) -> Mean:
        return Mean(self.mean, self.remainder)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def _point(self) -> Array:
        return self.mean

    def _with_remainder(self, remainder: Array) -> "GaussianState":
        return replace(self, remainder=self.remainder + remainder.astype(self.mean.dtype))

    def _rounded(self) -> "GaussianState":
        """Return the same state with a `mean` that float32 holds, after work in float64."""
        mean, lost = split(self.mean)
        return replace(self, mean=mean)._with_remainder(lost)

    def _in_form(self, name: str) -> "GaussianState":
        if name == self.form:
            return self
        return self._with_covariance(FORMS[name].of(self.belief.covariance.matrix()))

    def _with_covariance(self, covariance: Form) -> "GaussianState":
        return replace(self, belief=self.belief._replace(covariance=covariance))

    def _absorbing(self) -> "GaussianState":
        """Return the state with as much of any diffuse states' estimate in mean and P as is safe.

        Diffuse states start with infinite variance, and are tracked apart in `belief.diffuse`. The
        mean takes any part that is many deviations from 0. The rest is merged only in a state from
        `_absorbable`, once z has determined them all and the resulting P is well conditioned.
        """
        if self.belief.diffuse is None:
            return self
        mean, belief = self.belief.absorbing(self._mean)
        return GaussianState(*mean, belief)

    def _absorbable(self) -> "GaussianState":
        diffuse = self.belief.diffuse
        return replace(self, belief=self.belief._replace(diffuse=diffuse and diffuse.absorbable()))

    def _at_rest(self) -> "GaussianState":
        diffuse = self.belief.diffuse
        return replace(self, belief=self.belief._replace(diffuse=diffuse and diffuse.at_rest()))

    def _admit(self, new: "GaussianState") -> "GaussianState":
        new, own = new._in_form(self.form), self.belief.diffuse
        if new.belief.diffuse is None:
            diffuse = jax.tree.map(jnp.zeros_like, own)
            return replace(new, belief=new.belief._replace(diffuse=diffuse))
        if jax.tree.map(jnp.shape, new.belief.diffuse) != jax.tree.map(jnp.shape, own):
            raise ValueError("reset to a diffuse start needs a state that began with one like it.")
        return new

    def _check(self, faults: Faults) -> None:
        if self.belief.diffuse is not None:
            self.belief.diffuse.check_rank(faults)


class Motion(NamedTuple):
    """The predicted mean of a step, and the linearized dynamics F and Q that a smoother needs."""

    mean: Mean
    F: Matrix
    Q: Array


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    """The base of the methods that carry a mean and a covariance.

    For a smoother, a prediction records its `Motion`, and an update the `Measurement` that it used.
    """

    form: str = Adaptive.name
    outliers: Rule | None = None
    consider: Sequence[int] = ()
    bounds: Any = None

    _TAKES_REMAINDER = True

    def __post_init__(self) -> None:
        checks.option("form", self.form, FORMS)
        if not isinstance(self.outliers, Rule | None):
            raise ValueError(
                f"outliers must be Gate(), StudentT() or None, but is {self.outliers!r}."
            )
        vars(self)["consider"] = checks.shape("consider", self.consider)
        if self.bounds is not None:
            vars(self)["bounds"] = Box.of(self.bounds)

    def _refuse_constraints(self, feature: str) -> None:
        """Raise that `feature` isn't supported, if the method has `consider` or `bounds` set."""
        for name in ("consider", "bounds"):
            if getattr(self, name):
                raise ValueError(f"{feature} doesn't work with the option {name}.")

    def _uses_float64(self, like: Array) -> bool:
        """Whether the filter may fall back on float64: `form` is "auto" and `like` is float32."""
        return self.form == Adaptive.name and like.dtype == np.float32

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if isinstance(initial, GaussianState):
            return initial._in_form(self.form)
        mean, P = checked_initial(faults, initial, self._space)
        return GaussianState(mean, jnp.zeros_like(mean), Belief(FORMS[self.form].of(P)))

    def _predict(
        self, faults: Faults, state: GaussianState, model: Model
    ) -> tuple[GaussianState, Motion]:
        equation = equations.dynamics(faults, model, state.mean, self._space)
        value, jacobian, noise, bias = self._linearize(faults, equation, state)
        pattern = None if equation.matrix is None else model._pattern
        F, Q = jacobian if pattern is None else Sparse(jacobian, pattern), noise.cov()
        belief = state.belief.predict(F, Q)
        variances = belief.covariance.finest_variances()
        if equation.matrix is None:
            space, value = self._geometry(state), equation.checked(faults, value)
            mean = state._mean.replaced_by(value)
            if self._uses_float64(value):
                near = stays_near(plain_part(space, value), variances, diagonal(Q))
                mean = state._mean.mapped(space, equation.noiseless, mean, near)
            mean = mean.moved(space, bias)
        else:
            mean = state._mean.predict(jacobian, equation.offset, variances)
        return GaussianState(*mean, belief), Motion(mean, F, Q)

    def _update(
        self,
        faults: Faults,
        state: GaussianState,
        model: Model,
        z: Array,
        remainder: Array | None = None,
    ) -> tuple[GaussianState, Innovation, Measurement, Update[Belief]]:
        """Update the predicted `state` with the measurement z, in which NaN marks a missing entry.

        Return the new state, the innovation, and two records for a smoother: the linearized
        measurement as it was used after any outlier rule, and the Kalman update with its shift of
        the mean and posterior covariance. `remainder` is the exact z minus the rounded z, or None.
        Failed value checks are recorded in `faults`.
        """
        entry_checks = equations.entry_checks(faults, model, z, remainder)
        measurement = self._observe(entry_checks, state, model, z)
        seen = matmul(measurement.H**2, state.belief.covariance.variances())
        fits = (seen <= 1 / jnp.finfo(seen.dtype).tiny) | ~measurement.observed
        faults.require(fits.all() | (faults.bits != 0), _HUGE_VARIANCE)
        if state.belief.diffuse is not None:
            seen = jnp.where(state.belief.diffuse.is_seen(measurement.H), jnp.inf, seen)
        _refuse_blurred(faults, seen, measurement, model, z, remainder is not None)
        verdict = self._judge(faults, state, measurement)
        if self.outliers is None:
            faults.require(
                (verdict.update.score.distance != jnp.inf) | (faults.bits != 0), _OVERFLOW
            )
        mean, belief = self._moved(state._mean, verdict.update.shift, verdict.update.posterior)
        if self.bounds is not None:
            mean = mean.clipped(*self.bounds.sides(mean.value))
        innovation = innovation_of(state.belief, measurement, verdict)._voided(entry_checks)
        return GaussianState(*mean, belief), innovation, verdict.used, verdict.update

    def _judge(self, faults: Faults, state: GaussianState, measurement: Measurement) -> Verdict:
        """Return the Kalman update of `state` by a linearized `measurement`, with options applied.

        In turn, `self.outliers` downweights or rejects the measurement, the states in
        `self.consider` are left as they were, and the mean's shift is changed to keep it within
        `self.bounds`. If that projection doesn't converge, a failed check is recorded in `faults`.
        The result holds the update (the mean's shift and the posterior covariance), the measurement
        as it was used, its log-likelihood and any outlier weight.
        """
        if state.belief.diffuse is not None:
            self._refuse_constraints("A diffuse start")
        if self.outliers is None:
            result = update(state.belief, measurement)
            verdict = Verdict(result, measurement, result.score.log_likelihood)
        else:
            result = (verdict := self.outliers._update(state.belief, measurement)).update
        fixed = considered(self.consider, len(result.shift))
        if self.consider:
            result = put_back(state.belief, result, fixed)
        if self.bounds is not None:
            shift = self._into_bounds(
                faults, state._mean.plus(result.shift), result.posterior, fixed
            )
            result = result._replace(shift=result.shift + shift)
        return verdict._replace(update=result)

    def _into_bounds(self, faults: Faults, mean: Mean, belief: Belief, fixed: np.ndarray) -> Array:
        """Return the change δ with the least δᵀ P⁻¹ δ that brings `mean` within `self.bounds`.

        P is the covariance in `belief`. δ is then zeroed in the mask `fixed`, which marks the
        states that updates must not move. A bound on one of those raises a `ValueError`. If the
        search for δ doesn't converge, a failed check is recorded in `faults`.
        """
        lower, upper = self.bounds.sides(mean.value)
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        none = jnp.zeros_like(mean.value)
        if fixed[bounded].any():
            raise ValueError("A state can't have bounds and be in consider, which never moves it.")
        if not len(bounded):
            return none
        least, most = ((side - mean.value - mean.remainder)[bounded] for side in (lower, upper))
        shift, found = fast_path(
            ~((least > 0) | (most < 0)).any(),
            (none, jnp.bool_(True)),
            lambda: project(belief.covariance.matrix(), least, most, bounded),
        )
        faults.require(found | (faults.bits != 0), UNSETTLED)
        return jnp.where(fixed, 0, shift)

    def _moved(self, mean: Mean, shift: Array, belief: Belief) -> tuple[Mean, Belief]:
        """Return mean + shift, and `belief`, the covariance, expressed about that new mean.

        For a plain vector, `belief` is unchanged. On a manifold, `shift` is a tangent vector, and
        the covariance is transformed from the old mean's tangent coordinates to the new one's.
        """
        if self._space is None:
            return mean.plus(shift), belief
        for start, J in self._space._turns(mean.value, shift):
            belief = belief.transform_block(start, J)
        return mean.moved(self._space, shift), belief

    def _linearize(self, faults: Checks, equation: Equation, state: GaussianState) -> Affine:
        """Return a linear `equation` at the state's mean x, as (A x + offset, A, noise, zero bias).

        A is its F or H, and the noise is its Q or R, whose invalid values are recorded in `faults`.
        Subclasses extend this to nonlinear equations.
        """
        assert equation.matrix is not None
        noise, value = equation.noise(faults, state.mean), equation.function(state.mean)
        return Affine(value, equation.matrix, Noise(noise), jnp.zeros_like(value))

    def _observe(
        self, entry_checks: EntryChecks, state: GaussianState, model: Model, z: Array
    ) -> Measurement:
        """Return H, R and the innovation z − ẑ of the measurement equation, linearized at `state`.

        `entry_checks` finds which entries of z are observed, and notes bad values in those alone.
        """
        equation = equations.measurement(entry_checks, model, state.mean, len(z), self._space)
        affine = self._linearize(entry_checks, equation, state)
        return self._measurement(entry_checks, equation, affine, state, z)

    def _measurement(
        self,
        entry_checks: EntryChecks,
        equation: Equation,
        affine: Affine,
        state: GaussianState,
        z: Array,
    ) -> Measurement:
        (value, H, noise, bias), observed = affine, entry_checks.close()
        error = equation.error(entry_checks, z, value, bias)
        error -= jnp.where(observed, _missed(state, self._geometry(state), equation, affine), 0)
        return Measurement(H, noise, error, observed, self._geometry(state)._magnitudes(state.mean))

    def _expect(self, faults: Faults, state: GaussianState, model: Model, m: int) -> Gaussian:
        entry_checks = equations.entry_checks(faults, model, jnp.zeros(m, state.mean.dtype))
        equation = equations.measurement(entry_checks, model, state.mean, m, self._space)
        value, H, noise, bias = self._linearize(entry_checks, equation, state)
        offset, S = state.belief.moments(H)
        return entry_checks.predicted(equation.moved(faults, value, bias + offset, S + noise.cov()))

    def _blend(self, states: Sequence[GaussianState], weights: Array, model: Any) -> GaussianState:
        """Return one state with the mean and covariance of the mixture of `states` with `weights`.

        The weights sum to 1. The means are averaged as differences from the one of largest weight,
        which limits rounding errors and is right for angles. `model`, which may be None, supplies
        only its `state_residual` for those differences. Diffuse states raise a `ValueError`.
        """
        if states[0].belief.diffuse is not None:
            raise ValueError("update_mixture doesn't work with a diffuse start.")
        space, beliefs = self._geometry(states[0]), [state.belief for state in states]
        residual = space._residual if self._space else equations.residual(model, "state_residual")
        heaviest = jax.nn.one_hot(weights.argmax(), len(states), dtype=weights.dtype)
        means = [state._mean for state in states]
        centre = jax.tree.map(lambda *parts: matmul(heaviest, jnp.stack(parts)), *means)
        offsets = [residual(x.value, centre.value) + x.remainder_from(centre, space) for x in means]
        shift, between = scatter(weights, jnp.stack(offsets))
        mean = centre.moved(space, shift)
        for k, state in enumerate(states):
            for start, J in space._turns(state.mean, space._residual(mean.value, state.mean)):
                beliefs[k] = beliefs[k].transform_block(start, J)
        parts = [belief.covariance for belief in beliefs]
        return GaussianState(
            mean.value, mean.remainder, Belief(parts[0].mix(parts, weights, between))
        )

    def _estimate(self, state: GaussianState, model: Model | None) -> Gaussian:
        offset, P = state.belief.moments()
        return Gaussian(state.mean if state.belief.diffuse is None else state.mean + offset, P)

    def _owns(self, state: Any) -> bool:
        if not isinstance(state, GaussianState):
            return False
        space, dim = self._geometry(state), jax.tree.leaves(state.belief.covariance)[0].shape[-1]
        return (state.form == self.form or {state.form, self.form} == _MATRIX_FORMS) and (
            state.mean.shape[-1],
            dim,
        ) == (space.size, space.dim)


def _missed(state: GaussianState, space: Space, equation: Equation, affine: Affine) -> Array:
    """Return what rounding has lost from `affine.value`, the predicted measurement at `state.mean`.

    `affine` is the linearization of the measurement `equation`, with the Jacobian H. The result,
    which is to be added to that prediction, is H times the mean's own rounding error,
    `state.remainder`, in the Euclidean parts of the state's `space`. For a linear equation it
    includes the rounding error of H x + offset too.
    """
    if equation.matrix is None:
        return matmul(affine.jacobian, plain_part(space, state.remainder))
    variances = state.belief.covariance.finest_variances()
    return state._mean.missed(equation.matrix, equation.offset, affine.value, variances)


def _refuse_blurred(
    faults: Faults,
    seen: Array,
    measurement: Measurement,
    model: Model,
    z: Array,
    split: bool,
) -> None:
    """Record a failed check in `faults` if z is too coarsely rounded for an accurate update.

    An entry fails if the spacing u of floats near it has u² > c (seen + Rᵢᵢ) > 0, and its
    innovation is nonzero but at most 2 u. c is 1/8 for a linear `model`. For a nonlinear one it is
    1/128, and u is at least the spacing near each product Hᵢⱼ xⱼ. Nothing is checked
    if the innovation is shorter than z.

    Args:
        seen: Σⱼ Hᵢⱼ² Pⱼⱼ for each entry of z, or inf for one that measures a diffuse state.
        measurement: The linearized measurement, with H, R and the innovation.
        split: Whether the rounding error of z is known. An entry of a linear model that measures
            one state directly, without an offset, then has an accurate innovation and is exempt.
    """
    H, linear = measurement.H, isinstance(model, LinearModel)
    if len(H) != len(z):  # z lies in a space of its own, whose entries are of size 1.
        return
    variances = seen + measurement.noise.variances()
    if linear:
        fine = is_sharp(z, measurement.error, variances, MOST_BLUR)
    else:  # h sees rounded states, and its constants, such as beacons, are as far from 0.
        terms = measurement.largest_terms()
        fine = is_sharp(z, measurement.error, variances, MOST_BLUR_WITHOUT_REMAINDER, terms)
    if split and isinstance(model, LinearModel) and model.measurement_offset is None:
        fine |= (abs(H).sum(1) == 1) & (abs(H).max(1) == 1)
    faults.require(fine, ROUNDED_AWAY)
