"""The time loop that serves every method, for one track."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._compiler import scan
from kfjax._linalg.sums import Sum
from kfjax.filters.engine import gaps
from kfjax.filters.engine.schedule import Schedule
from kfjax.filters.engine.settling import Settling
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import Innovation, with_record
from kfjax.filters.models import AnyModel
from kfjax.spaces import Space


class Step(NamedTuple):
    """All that happened at one time, from which a caller keeps what it needs.

    Attributes:
        model: That which led to this step.
        motion: The method's record of its prediction.
        measurement: That of its update.
    """

    first: Array
    model: Any
    before: Any
    predicted: Any
    filtered: Any
    innovation: Innovation
    motion: Any
    measurement: Any


class Track(NamedTuple):
    """One member's problem.

    Attributes:
        initial: What `start` was made from.
        plain: Whether it is sure that no derivative is taken.
        settles: Whether its state is a belief whose steps are all alike, but for the gaps.
        noise: Standard normal numbers, for a task that draws paths.
    """

    method: Method
    schedule: Schedule
    start: Any
    z: Array
    predict_first: bool
    initial: Any = None
    plain: bool = False
    settles: bool = False
    noise: Any = None

    @property
    def space(self) -> Space:
        return self.method._geometry(self.start)

    def dynamics(self, first: Array, row: Any) -> AnyModel:
        """The model that leads to a step. An input that is never used may hold NaN."""
        if not self.predict_first:
            spare = self.schedule.row(-1) if self.z.shape[0] != 0 else row
            row = jax.tree.map(lambda a, b: jnp.where(first, a, b), spare, row)
        return self.schedule.at(row)

    def step(self, faults: Faults, state: Any, first: Array, z: Array, row: Any) -> Step:
        model, inner = self.dynamics(first, row), faults.nested()
        predicted, motion = with_record(self.method._predict(inner, state, model))
        if not self.predict_first:
            predicted = jax.tree.map(partial(jnp.where, first), state, predicted)
            inner.bits = jnp.where(first & (self.schedule.function is not None), 0, inner.bits)
        faults.bits |= inner.bits
        sensor, screens = self.schedule.at(row), ()
        if not self.plain and self.schedule.function is not None:
            sensor, z, screens = gaps.mend(
                self.schedule, row, predicted._point, z, self.method._space
            )
        updated = self.method._update(faults, predicted, sensor, z)
        filtered, innovation, measurement = with_record(updated, 3)
        innovation = innovation._voided(*screens)
        return Step(first, model, state, predicted, filtered, innovation, motion, measurement)


# From what it remembers and a step, to what it remembers next and that step's record.
Record = Callable[[Any, Step], tuple[Any, Any]]
# One step's fields of a result.
Outputs = Callable[[Track, Step], dict[str, Any]]


def filter_track(
    faults: Faults, track: Track, record: Record, memory: Any = None
) -> tuple[Any, Array, Any, Any]:
    """The final state, the log-likelihood, the record of each step, and the final memory."""

    def advance(carry: Any, given: Any) -> tuple[Any, Any]:
        (state, settling, first), total, memory, bits = carry
        if settling is not None:
            settling, state, first = settling.marked(state, first)
        step = track.step(inner := faults.nested(), state, first, *given)
        state, (memory, recorded) = step.filtered, record(memory, step)
        if settling is not None:
            settling, state = settling.after(step.before, state, step.innovation.observed)
        total = total.add(step.innovation.log_likelihood)
        return ((state, settling, jnp.bool_(False)), total, memory, inner.after(bits)), recorded

    settling = Settling.start(track.start, track.z) if track.settles else None
    start = (track.start, settling, jnp.bool_(True)), Sum.of((), track.z.dtype), memory, faults.bits
    ((state, *_), log_likelihood, memory, faults.bits), records = scan(
        advance, start, (track.z, track.schedule.sequences())
    )
    return state, log_likelihood.total, records, memory
