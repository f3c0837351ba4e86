"""The log-likelihood of a track, which for a linear model takes its gradient from `gradient.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._linalg.derivatives import perturbed_jvp
from kfjax.filters.kalman.update import is_collapsed
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.method import Method
from kfjax.filters.runs import floor
from kfjax.filters.runs import parallel as associative
from kfjax.filters.runs.gradient import linearize
from kfjax.filters.runs.loop import Track, filter_track
from kfjax.filters.runs.schedule import Schedule


class _Problem(NamedTuple):
    """The arrays of a `Track`, passed as explicit arguments to the custom derivative rule."""

    fixed: Any
    inputs: Any
    start: GaussianState
    z: Array
    remainder: Array | None


def of_track(faults: Faults, track: Track, parallel: bool = False) -> Array:
    """Filter a track and return only its total log-likelihood.

    With `parallel`, the filter is an associative scan over time.
    """
    if parallel:
        return associative.filter_track(faults, track, lambda _: None)[1]
    track = track._replace(start=track.start._absorbable())
    if not _has_recursions(track):
        return _value(faults, floor.for_estimates(track))
    (problem, track_of), blank = _separated(track), faults.nested()

    @jax.custom_jvp
    def run(problem: _Problem) -> tuple[Array, Array, Array]:
        inner = blank.nested()
        return _value(inner, floor.for_likelihood(track_of(problem), False)), inner.bits, inner.step

    @partial(run.defjvp, symbolic_zeros=True)
    def _(primals: tuple[_Problem], tangents: tuple[_Problem]) -> Any:
        inner, none = blank.nested(), np.zeros((), jax.dtypes.float0)
        total, slope = _with_slope(inner, track_of, *primals, *tangents)
        return (total, inner.bits, inner.step), (slope, none, none)

    total, bits, step = run(problem)
    faults.adopt(bits, step)
    return total


def with_own_derivative(total: Array, track: Track) -> Array:
    """Return `total`, a log-likelihood of `track` from any run, with the derivative of `of_track`.

    That derivative is faster, and keeps more digits, than the one that JAX takes through the run.
    """
    if not _has_recursions(track):
        return total
    problem, track_of = _separated(track._replace(start=track.start._absorbable()))

    @jax.custom_jvp
    def same(total: Array, problem: _Problem) -> Array:
        return total

    @partial(same.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, _Problem], tangents: tuple[Array, _Problem]) -> tuple[Array, Array]:
        return same(*primals), _with_slope(Faults(), track_of, primals[1], tangents[1])[1]

    return same(lax.stop_gradient(total), problem)


def _separated(track: Track) -> tuple[_Problem, Callable[[_Problem], Track]]:
    """Return the track's arrays, and a function that makes the track again from such arrays.

    The function closes over no array, so a derivative rule that is traced later may call it.
    """
    fixed, function, inputs = track.schedule.closure_free()
    bare = track._replace(schedule=None, start=None, z=None, initial=None, remainder=None)  # type: ignore[arg-type]

    def track_of(problem: _Problem) -> Track:
        fixed, inputs, start, z, remainder = problem
        schedule = Schedule(fixed, function, inputs)
        return bare._replace(schedule=schedule, start=start, z=z, remainder=remainder)

    return _Problem(fixed, inputs, track.start, track.z, track.remainder), track_of


def _with_slope(
    faults: Faults, track_of: Callable[[_Problem], Track], problem: _Problem, tangent: _Problem
) -> tuple[Array, Array]:
    """Return the log-likelihood of `track_of(problem)`, and its derivative along `tangent`."""
    total, linearized = linearize(faults, floor.for_likelihood(track_of(problem), True))
    return total, perturbed_jvp(lambda problem: linearized(track_of(problem)), problem, tangent)


def has_no_options(method: Method) -> bool:
    """Whether the method is `Kalman` in any form, with all its other options at their defaults."""
    return isinstance(method, Kalman) and method == Kalman(form=method.form)


def _has_recursions(track: Track) -> bool:
    """Return whether the log-likelihood's gradient should come from the adjoint recursions.

    That needs at least one step, and `Kalman` with no options but `form`. The run must not be an
    eager call with a model function, which is never differentiated. Nor may z have so many entries
    that an update first reduces them to n by least squares.
    """
    steps, m = track.z.shape
    if track.plain or steps == 0:  # Then there is nothing to differentiate.
        return False
    return has_no_options(track.method) and not is_collapsed(m, len(track.start.mean))


def _value(faults: Faults, track: Track) -> Array:
    state, total, _, _ = filter_track(faults, track, lambda *_: (None, None))
    state._check(faults)
    return total
