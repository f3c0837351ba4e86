"""The time loop that serves every method, for one track."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._compiler import scan
from kfjax._linalg.floats import Sum
from kfjax.filters.engine import gaps
from kfjax.filters.engine.schedule import Schedule
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.state import Innovation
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
        noise: Standard normal numbers, for a task that draws paths.
    """

    method: Method
    schedule: Schedule
    start: Any
    z: Array
    predict_first: bool
    initial: Any = None
    plain: bool = False
    noise: Any = None

    @property
    def space(self) -> Space:
        return self.method._geometry(self.start)

    def dynamics(self, first: Array, row: Any) -> AnyModel:
        """The model that leads to a step. An input that is never used may hold NaN."""
        if not self.predict_first:
            spare = self.schedule.row(-1) if len(self.z) else row
            row = jax.tree.map(lambda a, b: jnp.where(first, a, b), spare, row)
        return self.schedule.at(row)

    def step(self, faults: Faults, state: Any, first: Array, z: Array, row: Any) -> Step:
        model, inner = self.dynamics(first, row), faults.nested()
        predicted, motion = self.method._predict(inner, state, model)
        if not self.predict_first:
            predicted = jax.tree.map(partial(jnp.where, first), state, predicted)
            inner.bits = jnp.where(first & (self.schedule.function is not None), 0, inner.bits)
        faults.bits |= inner.bits
        sensor, void = self.schedule.at(row), None
        if not self.plain and self.schedule.function is not None:
            sensor, z, void = gaps.mend(self.schedule, row, predicted._point, z, self.method._space)
        filtered, innovation, measurement = self.method._update(faults, predicted, sensor, z)
        if void is not None:
            innovation = replace(innovation, cov=innovation.cov + void)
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
        state, total, memory, bits, first = carry
        inner = faults.nested()
        step = track.step(inner, state, first, *given)
        memory, recorded = record(memory, step)
        total = total.add(step.innovation.log_likelihood)
        return (step.filtered, total, memory, inner.after(bits), jnp.bool_(False)), recorded

    zero = jnp.zeros((), track.z.dtype)
    start = track.start, Sum(zero, zero), memory, faults.bits, jnp.bool_(True)
    (state, log_likelihood, memory, faults.bits, _), records = scan(
        advance, start, (track.z, track.schedule.sequences())
    )
    return state, log_likelihood.total, records, memory
