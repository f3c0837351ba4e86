"""The interacting multiple model filter: one Gaussian filter for each mode, mixed at every step."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.tracing import is_traced
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import fast_path
from kfjax._linalg import Factor, matmul
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.kalman.forms import Full, full
from kfjax.filters.kalman.noise import Noise, mixture
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState, Motion
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.origin import Origin
from kfjax.filters.methods.state import Innovation, State
from kfjax.filters.models import AnyModel, Model, SwitchingModel, equations
from kfjax.mixtures import checked_probabilities, reweigh, safe_log, scatter, weigh
from kfjax.spaces import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IMMState(State):
    """The filter state of each of K modes, and the log-probabilities (..., K) of the modes."""

    filters: tuple[GaussianState, ...]
    log_modes: Array
    origin: Origin | None = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @property
    def modes(self) -> Array:
        """The probability (..., K) of each mode."""
        return jnp.exp(self.log_modes)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.filters[0]._shape

    @property
    def _point(self) -> Array:
        return self.filters[0]._point

    def _admit(self, new: "IMMState") -> "IMMState":
        new = new._widened(len(self.filters))
        return replace(new, filters=tuple(map(GaussianState._admit, self.filters, new.filters)))

    def _with_remainder(self, remainder: Array) -> "IMMState":
        return replace(self, filters=tuple(x._with_remainder(remainder) for x in self.filters))

    def _widened(self, count: int) -> "IMMState":
        """Return the state with `count` modes: itself, or equally likely copies of its only mode.

        Raise if it has several modes, but not `count`.
        """
        if len(self.filters) == count:
            return self
        if len(self.filters) > 1:
            raise ValueError(
                f"The state and probabilities are for {len(self.filters)} modes, not for {count}."
            )
        equal = jnp.full(count, 1 / count, self.log_modes.dtype)
        return IMMState(self.filters * count, self.log_modes + jnp.log(equal))


class Mixing(NamedTuple):
    """What an IMM's prediction records for the smoother.

    Attributes:
        origins: Shape (K, K). [i, j] is P(previous mode i | new mode j, measurements so far).
        motions: A function whose result [i][j] is the `Motion` (next mean, F and Q) of mode i's
            unmixed estimate under mode j's dynamics.
        residual: The function that gives the difference of two states.
    """

    origins: Array
    motions: Callable[[], list[list[Motion]]]
    residual: Callable[[Array, Array], Array]


class _Start(NamedTuple):
    estimate: Any
    probabilities: Array


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class IMM(Method):
    """The interacting multiple model filter, for a `SwitchingModel` of K modes.

    `predict` mixes the modes' estimates and then predicts each. `update` also takes a plain model,
    for all modes. States and results have the modes' probabilities as `.modes` (..., K).

    Args:
        method: The filter for each mode: `Kalman`, `Unscented` or, by default, `Extended()`.
        probabilities: Shape (..., K): the modes' initial probabilities, equal by default.
            Give them for a scan of your own, or `init` can't know how many modes its carry has.

    Example:
        >>> model = SwitchingModel([LinearModel(1.0, 1.0), LinearModel(2.0, 1.0)], [[0, 1], [0, 1]])
        >>> imm = IMM(probabilities=[1.0, 0.0])
        >>> state = imm.predict(imm.init(Gaussian(3.0, 1.0)), model)
        >>> state.modes.tolist(), imm.estimate(state).mean.tolist()
        ([0.0, 1.0], [6.0])
    """

    method: GaussianMethod | None = None
    _: KW_ONLY
    probabilities: ArrayLike = None

    _TAKES_REMAINDER = True

    def __post_init__(self) -> None:
        if not isinstance(self.method, GaussianMethod | None):
            raise ValueError(
                f"IMM needs the method Kalman, Extended or Unscented, but got {self.method!r}."
            )
        if (given := self.probabilities) is not None:
            array: Any = checks.vector("probabilities", given)
            if array.ndim == 1 and not is_traced(given):  # It can then be a static argument.
                array = tuple(map(float, np.ravel(given)))
            vars(self)["probabilities"] = array

    def tree_flatten(self) -> tuple[list[Any], Any]:
        if isinstance(self.probabilities, tuple | None):
            return [], (self.method, self.probabilities)
        return [self.probabilities], (self.method,)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        imm = object.__new__(cls)
        vars(imm).update(zip(("method", "probabilities"), (*static, *children)))
        return imm

    @property
    def _each(self) -> GaussianMethod:
        return self.method or Extended()

    @property
    def _space(self) -> Space | None:
        return self._each._space

    @property
    def _count(self) -> int | None:
        return None if self.probabilities is None else np.shape(self.probabilities)[-1]

    def _suited(self, model: AnyModel | None) -> "IMM":
        for mode in model._modes if model else ():
            self._each._suited(mode)
        count = len(model.models) if isinstance(model, SwitchingModel) else self._count
        if self._count not in (None, count):
            raise ValueError(
                f"probabilities has {self._count} entries, but the model has {count} modes."
            )
        return self.tree_unflatten((self.method, (1 / count,) * count), ()) if count else self

    def _forecaster(self) -> Method | None:
        each = self._each._forecaster()
        return IMM(each) if isinstance(each, GaussianMethod) else None

    def _owns(self, state: Any) -> bool:
        return isinstance(state, IMMState) and all(map(self._each._owns, state.filters))

    def _initial(self, initial: Any) -> tuple[Operand, int]:
        if isinstance(initial, IMMState):
            return super()._initial(initial)
        was_diffuse = isinstance(initial, GaussianState) and initial.belief.diffuse is not None
        if isinstance(initial, Diffuse) or was_diffuse:
            raise ValueError("A diffuse start needs the method Kalman, not IMM.")
        own, n = self._each._initial(initial)
        estimate, axes = own.value, own.counts()
        given = 1.0 if self.probabilities is None else self.probabilities
        return Operand(_Start(estimate, checks.vector("probabilities", given)), [*axes, 1]), n

    def _start(self, faults: Faults, initial: Any, key: Any) -> IMMState:
        if not isinstance(initial, IMMState):
            start = self._each._start(faults, initial.estimate, key)
            logs = safe_log(checked_probabilities(faults, "probabilities", initial.probabilities))
            initial = IMMState((start,) * len(logs), logs)
        filters = tuple(self._each._start(faults, each, key) for each in initial.filters)
        initial = replace(initial, filters=filters)
        return initial._widened(self._count or len(initial.filters))

    def _predict(self, faults: Faults, state: IMMState, model: Any) -> tuple[IMMState, Mixing]:
        if not isinstance(model, SwitchingModel):
            raise ValueError(
                f"IMM needs a SwitchingModel to predict, but got a {type(model).__name__}."
            )
        each, (state, modes) = self._each, _paired(state, model)
        transition = model.transition.astype(state.log_modes.dtype)
        columns = checked_probabilities(faults, "transition", transition).T
        origins, logs = zip(*(_shares(state.log_modes, x, j) for j, x in enumerate(columns)))
        filters = [
            each._predict(faults, each._blend(state.filters, weights, mode), mode)[0]
            for weights, mode in zip(origins, modes)
        ]

        def motions() -> list[list[Motion]]:
            return [[each._predict(Faults(), x, mode)[1] for mode in modes] for x in state.filters]

        residual = (
            self._space._residual if self._space else equations.residual(modes[0], "state_residual")
        )
        record = Mixing(jnp.stack(origins, 1), motions, residual)
        return IMMState(tuple(filters), jnp.stack(logs)), record

    def _update(
        self,
        faults: Faults,
        state: IMMState,
        model: AnyModel,
        z: Array,
        remainder: Array | None = None,
    ) -> tuple[IMMState, Innovation]:
        state, modes = _paired(state, model)
        filters, each = zip(
            *(self._each._update(faults, *x, z, remainder)[:2] for x in zip(state.filters, modes))
        )
        errors, seen, logs, variances = (
            jnp.stack([getattr(x, name) for x in each])
            for name in ("error", "observed", "log_likelihood", "variances")
        )
        faults.require(seen == (observed := seen[0]), "R is infinite for only some modes")
        log_modes, log_likelihood = reweigh(state.log_modes, logs)
        weight = None
        if each[0].weight is not None:  # What all possible modes reject says nothing of the modes.
            weights = jnp.stack([x.weight for x in each])
            heard = ((weights.T > 0) & (state.log_modes > -jnp.inf)).any(-1)
            if heard.size == len(z) > 1:
                rest = jnp.where(heard, z, jnp.nan)
                again = partial(self._log_modes, state, modes, rest, remainder)
                log_modes = fast_path(heard.all(), log_modes, again)
            else:
                log_modes = jnp.where(heard.all(), log_modes, state.log_modes)
            weight = matmul(jnp.exp(log_modes), weights)
        scores = observed, jnp.where(observed.any(), log_likelihood, 0), weight

        errors = jnp.where(observed, errors, 0)
        error = jnp.where(observed, matmul(state.modes, errors), jnp.nan)
        if len(observed) == len(z):  # The modes differ about the missing entries too.
            errors = jnp.where(observed, errors, -self._expected(Faults(), state, modes, len(z))[1])
        between = scatter(state.modes, errors)[1]
        noises = [partial(self._noise, *pair, z) for pair in zip(state.filters, modes)]
        if any(x.cov is not None for x in each):
            covs = [noise().cov() if x.cov is None else x.cov for x, noise in zip(each, noises)]
            cov = full.mixture(covs, state.modes, between)
            return IMMState(filters, log_modes), Innovation(error, cov, *scores)
        S = mixture([noise() for noise in noises], state.modes).plus(between)
        diagonal = matmul(state.modes, variances + between.columns.T**2)
        distance = S.distance(error, observed)
        innovation = Innovation(error, None, *scores, diagonal=diagonal, distance=distance)
        return IMMState(filters, log_modes), innovation

    def _log_modes(
        self, state: IMMState, modes: Sequence[Model], z: Array, remainder: Array | None
    ) -> Array:
        """Return the modes' normalized log-probabilities (K,) after updating `state` with z.

        `state` is the prediction, and `modes` has each of the K modes' models. `remainder` is the
        exact z minus the rounded z, or None. Failed value checks are ignored.
        """
        updates = [
            self._each._update(Faults(), *x, z, remainder) for x in zip(state.filters, modes)
        ]
        return reweigh(state.log_modes, jnp.stack([x[1].log_likelihood for x in updates]))[0]

    def _noise(self, state: GaussianState, model: Model, z: Array) -> Noise:
        """Return the innovation covariance R + H P Hᵀ of one mode, with H P Hᵀ kept as a factor.

        `state` and `model` are that mode's prediction and model. H and R are linearized as for an
        update with the measurement z.
        """
        given = self._each._observe(equations.entry_checks(Faults(), model, z), state, model, z)
        L, d = state.belief.covariance.factor()
        return given.noise.plus(Factor(matmul(given.H, L), d))

    def _expected(
        self, faults: Faults, state: IMMState, modes: Sequence[Model], m: int
    ) -> tuple[list[Gaussian], Array, equations.Equation]:
        """Return three results for predicting a measurement of m entries from the IMM's `state`.

        They are a list of each mode's Gaussian of z, an array whose row k is the residual of mode
        k's mean from mode 0's, and mode 0's measurement equation. `modes` has each mode's model.
        Failed value checks are recorded in `faults`.
        """
        each = [self._each._expect(faults, *pair, m) for pair in zip(state.filters, modes)]
        equation = equations.measurement(Faults(), modes[0], state._point, m, self._space)
        return each, jnp.stack([equation.residual(z.mean, each[0].mean) for z in each]), equation

    def _expect(self, faults: Faults, state: IMMState, model: AnyModel, m: int) -> Gaussian:
        state, modes = _paired(state, model)
        each, offsets, equation = self._expected(faults, state, modes, m)
        shift, between = scatter(state.modes, offsets)
        S = full.mixture([z.cov for z in each], state.modes, between)
        return equation.moved(faults, each[0].mean, shift, S)

    def _blend(self, states: Sequence[IMMState], weights: Array, model: AnyModel) -> IMMState:
        """Merge a mixture of IMM `states`, whose `weights` sum to 1, into one, mode by mode.

        Mode j gets the probability Σₖ weights[k] · states[k].modes[j], and the mean and covariance
        of the states' estimates for that mode, weighted by those terms. `model` supplies the number
        of modes and any `state_residual`.
        """
        (first, modes), logs, filters = _paired(states[0], model), [], []
        states = [state._widened(len(first.filters)) for state in states]
        for j, mode in enumerate(modes):
            shares, log = _shares(jnp.stack([state.log_modes[j] for state in states]), weights, 0)
            filters.append(self._each._blend([x.filters[j] for x in states], shares, mode))
            logs.append(log)
        return IMMState(tuple(filters), jnp.stack(logs))

    def _estimate(self, state: IMMState, model: AnyModel | None) -> Gaussian:
        matrices = [each._in_form(Full.name) for each in state.filters]
        merged = self._each._blend(matrices, state.modes, model._modes[0] if model else None)
        return self._each._estimate(merged, None)


def _paired(state: IMMState, model: AnyModel) -> tuple[IMMState, Sequence[Model]]:
    """Return an IMM's state and a sequence of models, with one model for each of its modes.

    For a `SwitchingModel` those are its K models, and a state of one mode becomes K equally likely
    copies. Any other mismatch raises a `ValueError`. A plain model is repeated for every mode.
    """
    if isinstance(model, SwitchingModel):
        return state._widened(len(model.models)), model.models
    return state, [model] * len(state.filters)


def _shares(log_weights: Array, chances: Array, own: int) -> tuple[Array, Array]:
    """Return w / Σ w and log Σ w, for the entrywise product w = exp(log_weights) · chances.

    If Σ w is zero, the first result is 1 at the index `own` and 0 elsewhere.
    """
    shares, log_total = weigh(log_weights, chances)
    alone = (jnp.arange(len(shares)) == own) & (log_total == -jnp.inf)
    return jnp.where(alone, 1, shares), log_total
