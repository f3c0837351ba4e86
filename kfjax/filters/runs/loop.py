"""The time loop that serves every method, for one track."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._linalg.sums import Sum
from kfjax.filters.kalman.forms.adaptive import without_floor
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import Innovation, with_record
from kfjax.filters.models import AnyModel, is_linear
from kfjax.filters.runs import gaps
from kfjax.filters.runs.convergence import Convergence, marked
from kfjax.filters.runs.schedule import Row, Schedule
from kfjax.spaces import Space


class Step(NamedTuple):
    """Everything that one time step computed, from which a caller keeps what it needs.

    Attributes:
        first: Whether this is the first step.
        model: The model that the prediction used.
        before: The method's state before the prediction.
        motion: The method's record of its prediction, for a smoother.
        measurement: The method's record of its update, for a smoother.
        update: A Gaussian method's `Update`, for the gradient.
    """

    first: Array
    model: Any
    before: Any
    predicted: Any
    filtered: Any
    innovation: Innovation
    motion: Any
    measurement: Any
    update: Any


class Given(NamedTuple):
    """The data for one time step.

    Attributes:
        first: Whether this is the first step.
        remainder: The exact measurement minus the float32 `z`, or None if that is unknown.
        row: This step's inputs to a function that returns the model.
    """

    first: Any
    z: Array
    remainder: Array | None
    row: Row


class Smoothed(NamedTuple):
    """A smoother's output: the last state, the log-likelihood, and per-step results by name."""

    state: Any
    log_likelihood: Array
    fields: dict[str, Any]


class Track(NamedTuple):
    """The filtering problem of one batch element.

    Attributes:
        start: The method's state before the first step.
        initial: The caller's initial value, from which `start` was made.
        plain: Whether this is an eager call with a model function, so that no derivative is taken.
        converges: Whether the covariance recursion is time-invariant, apart from missing entries.
        noise: For drawing posterior paths: standard normal numbers, or keys for particles.
        remainder: What rounding z to float32 has lost, if that is known.
        keeps_dynamics: Whether a Gaussian filter's model is linear, and only its H may change.
    """

    method: Method
    schedule: Schedule
    start: Any
    z: Array
    predict_first: bool
    initial: Any = None
    plain: bool = False
    converges: bool = False
    noise: Any = None
    remainder: Array | None = None
    keeps_dynamics: bool = False

    @property
    def space(self) -> Space:
        return self.method._geometry(self.start)

    def sequences(self) -> Given:
        """Return the data of all steps as one `Given` with a time axis, and None as its `first`."""
        return Given(None, self.z, self.remainder, self.schedule.sequences())

    def dynamics(self, first: Array, row: Any) -> AnyModel:
        """Return the model for the prediction that leads to the step whose inputs are `row`.

        `first` says whether that is the first step. Without `predict_first` its prediction is
        discarded and its inputs may hold NaN, so the last step's inputs are used instead. A track
        of one step uses its own, with 1 in place of NaN and inf.
        """
        if not self.predict_first and self.z.shape[0] == 1 and self.schedule.function:
            return self.schedule.call(gaps.with_ones(self.schedule.input(row), True))
        if not self.predict_first:
            spare = self.schedule.row(-1) if self.z.shape[0] != 0 else row
            row = jax.tree.map(lambda a, b: jnp.where(first, a, b), spare, row)
        return self.schedule.at(row)

    def _predict(self, faults: Faults, state: Any, first: Array, model: Any) -> tuple[Any, Any]:
        """Return the predicted state, and the method's record of the prediction for a smoother.

        Without `predict_first`, the `first` step returns the state unchanged.
        """
        if self.predict_first:
            return with_record(self.method._predict(faults, state, model))

        def predict() -> tuple[Any, Any, Array]:
            inner = faults.nested()
            return *with_record(self.method._predict(inner, state, model)), inner.bits

        if self.method._SAMPLES:  # A first sample may lie where the dynamics have no derivative.
            traced = jax.jit(predict)
            blank = jax.tree.map(jnp.zeros_like, traced.eval_shape()[1:])
            predicted, motion, bits = lax.cond(first, lambda: (state, *blank), traced)
        else:
            predicted, motion, bits = predict()
            predicted = jax.tree.map(partial(jnp.where, first), state, predicted)
        fixed = self.schedule.function is None and is_linear(model)
        faults.bits |= bits if fixed else jnp.where(first, 0, bits)
        return predicted, motion

    def sensor(self, row: Any, x: Array, z: Array) -> tuple[AnyModel, Array, Any]:
        """Return the model and z to update with at the step whose inputs are `row`, and checks.

        To keep gradients finite, NaN and inf in the inputs become 1 if, at the state x, that
        affects only missing entries of z. Entries of infinite variance then become NaN in z. The
        checks are each mode's `EntryChecks` of the unaltered model. They are empty for a fixed
        model, an eager call, inputs without floats, or a model without R.
        """
        if self.plain or self.schedule.function is None:
            return self.schedule.at(row), z, ()
        return gaps.mend(self.schedule, row, x, z, self.method._space)

    def step(self, faults: Faults, state: Any, given: Given) -> Step:
        """Predict and update once, and return all that was computed as a `Step`."""
        first, z, remainder, row = given
        model = self.dynamics(first, row)
        predicted, motion = self._predict(faults, state, first, model)
        sensor, z, all_checks = self.sensor(row, predicted._point, z)
        parts = (z,) if remainder is None else (z, remainder)
        updated = self.method._update(faults, predicted, sensor, *parts)
        filtered, innovation, *records = with_record(updated, 4)
        innovation = innovation._voided(*all_checks)
        return Step(first, model, state, predicted, filtered, innovation, motion, *records)


# record(memory, step) returns (new memory, what to keep of the step).
Record = Callable[[Any, Step], tuple[Any, Any]]
# outputs(track, step) returns that step's fields of a result.
Outputs = Callable[[Track, Step], dict[str, Any]]


def filter_track(
    faults: Faults, track: Track, record: Record, memory: Any = None
) -> tuple[Any, Array, Any, Any]:
    """Filter a track, calling `record(memory, step)` after each step for (new memory, output).

    Return the last state, the log-likelihood, the outputs stacked over time, and the last memory.
    """

    def advance(faults: Faults, carry: Any, given: Given) -> tuple[Any, Any]:
        (state, convergence, first), total, memory = carry
        if convergence is not None:  # P's step depends only on these and the missing entries.
            convergence, covariance, first = marked((convergence, state.belief.covariance, first))
            state = state._with_covariance(covariance)
        step = track.step(faults, state, given._replace(first=first))
        state, (memory, recorded) = step.filtered, record(memory, step)
        if convergence is not None:
            old, new = step.before.belief.covariance, state.belief.covariance
            convergence, covariance = convergence.after(old, new, step.innovation.observed)
            state = state._with_covariance(covariance)
        total = total.add(step.innovation.log_likelihood)
        return ((state._absorbing(), convergence, jnp.bool_(False)), total, memory), recorded

    convergence = None
    if track.converges:
        convergence = Convergence.start(track.start.belief.covariance, track.z.shape[1])
    start = (track.start, convergence, jnp.bool_(True)), Sum.of((), track.z.dtype), memory
    ((state, *_), log_likelihood, memory), records = faults.over_time(
        advance, start, track.sequences()
    )
    if track.keeps_dynamics:
        state = state._with_covariance(without_floor(state.belief.covariance))
    return state, log_likelihood.total, records, memory
