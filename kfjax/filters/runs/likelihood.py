"""The log-likelihood of a track, and for a fixed linear model its gradient.

The gradient has two parts. The *tail* is all steps after the last one that needed factors or had a
diffuse part. It takes the recursions of `kalman/adjoint.py`, which skip the work on matrices that
have converged. The *head* is the steps before, usually few or none. It is differentiated as any
other run is, and so keeps the digits of its factors.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import can_skip, fast_path, rarely_changing, scan
from kfjax._linalg import sandwich
from kfjax._linalg.derivatives import perturbed_jvp, replayed
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.adjoint import Adjoint, Gains, Parameters, step_back
from kfjax.filters.kalman.forms import Adaptive, Full
from kfjax.filters.kalman.forms.adaptive import needs_factors
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.update import is_collapsed
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.models import equations
from kfjax.filters.runs import parallel as associative
from kfjax.filters.runs.convergence import Convergence, marked
from kfjax.filters.runs.loop import Given, Step, Track, filter_track
from kfjax.filters.runs.schedule import Schedule


class _Problem(NamedTuple):
    """The arrays of a `Track` with a fixed model."""

    model: Any
    start: GaussianState
    z: Array
    remainder: Array | None


class _Stored(NamedTuple):
    """What the way back needs of a step."""

    time: Array
    before: GaussianState
    gains: Gains
    errors: Array


class _Head(NamedTuple):
    """The extent of the head.

    Attributes:
        possible: Whether it may have any steps, whatever the values of z. Tracks that share a model
            share this too, and so skip the head together.
    """

    length: Array
    possible: Array

    def precedes(self, time: Array | int) -> Array:
        """Whether a step is in the tail. A back end that can't skip a branch has none."""
        return can_skip() & (time >= self.length)


def of_track(faults: Faults, track: Track, parallel: bool = False) -> Array:
    """Return the log-likelihood alone."""
    if parallel:
        return associative.filter_track(faults, track, lambda _: None)[1]
    track = track._replace(start=free_to_absorb(track.start))
    if not _has_recursions(track):
        return _value(faults, track)
    track = track._replace(start=_with_floor(track))
    # The rule is traced later, so it must close over no array.
    blank, method, predict_first = faults.nested(), track.method, track.predict_first

    def track_of(problem: _Problem, for_gradient: bool = True) -> Track:
        model, start, z, remainder = problem
        if for_gradient and isinstance(start.belief.covariance, Adaptive):
            start = start._with_covariance(start.belief.covariance.before_gradient())
        own = Track(method, Schedule(model, None, None), start, z, predict_first, converges=True)
        return own._replace(remainder=remainder, for_gradient=for_gradient)

    @jax.custom_jvp
    def run(problem: _Problem) -> tuple[Array, Array, Array]:
        inner = blank.nested()
        return _value(inner, track_of(problem, False)), inner.bits, inner.step

    @partial(run.defjvp, symbolic_zeros=True)
    def _(primals: tuple[_Problem], tangents: tuple[_Problem]) -> Any:
        inner, track = blank.nested(), track_of(*primals)
        total, stored, head = _forward(inner, track)
        handed, gradient = _tail(track, stored, head)

        def linearized(problem: _Problem) -> Array:
            own = track_of(problem)
            arrays = _parameters(own)[0], own.z
            return _head(own, stored, head, handed) + _dot(gradient, arrays)

        none = np.zeros((), jax.dtypes.float0)
        slope = perturbed_jvp(linearized, *primals, *tangents)
        return (total, inner.bits, inner.step), (slope, none, none)

    total, bits, step = run(_Problem(track.schedule.fixed, track.start, track.z, track.remainder))
    faults.adopt(bits, step)
    return total


def free_to_absorb(state: Any) -> Any:
    """Allow a diffuse part to end, since no result needs δ."""
    if not isinstance(state, GaussianState) or state.belief.diffuse is None:
        return state
    diffuse = state.belief.diffuse._replace(absorbed=jnp.bool_(False))
    return replace(state, belief=state.belief._replace(diffuse=diffuse))


def _with_floor(track: Track) -> GaussianState:
    """Return the start, in a form that keeps only the digits that the log-likelihood needs."""
    if not isinstance(covariance := track.start.belief.covariance, Adaptive):
        return track.start
    (F, Q, _, H, R, _), P = lax.stop_gradient((_parameters(track)[0], covariance.matrix()))
    least = [sandwich(H, Q) + R]
    if len(H) > 1 and not track.predict_first:  # A single entry never meets an updated P.
        least.append(sandwich(H, P) + R)
    return track.start._with_covariance(covariance.for_likelihood(F, Q, H, least))


def _has_recursions(track: Track) -> bool:
    """Whether each step is a plain Kalman step of one model, which has a gain for each entry."""
    is_plain = track.converges and track.method == Kalman(form=track.start.form)
    steps, m = track.z.shape
    return is_plain and steps != 0 and not is_collapsed(m, len(track.start.mean))


def _value(faults: Faults, track: Track) -> Array:
    state, total, _, _ = filter_track(faults, track, lambda *_: (None, None))
    state._check(faults)
    return total


def _forward(faults: Faults, track: Track) -> tuple[Array, _Stored, _Head]:
    """Return the log-likelihood, what each step stores, and the extent of the head."""

    def record(memory: tuple[Array, _Head], step: Step) -> tuple[tuple[Array, _Head], _Stored]:
        (time, head), each, observed = memory, step.update.innovations, step.innovation.observed
        careful = step.first & (not track.predict_first)
        for state in step.before, step.predicted, step.filtered:
            careful |= needs_factors(state.belief.covariance)
        if step.before.belief.diffuse is not None:
            careful |= ~step.before.belief.diffuse.absorbed
        possible = head.possible | careful | ~step.measurement.noise.is_definite(observed)
        careful |= step.update.score.used != observed.sum()  # An exact entry had no density.
        head = _Head(jnp.where(careful, time + 1, head.length), possible)
        gains = Gains(each.gain, each.precision, observed)
        return (time + 1, head), _Stored(time, step.before, gains, each.error)

    start = jnp.int32(0), _Head(jnp.int32(0), jnp.bool_(False))
    state, total, stored, (_, head) = filter_track(faults, track, record, start)
    state._check(faults)
    return total, stored, head


def _tail(track: Track, stored: _Stored, head: _Head) -> tuple[Gaussian, tuple[Parameters, Array]]:
    """Return the tail's gradient by the estimate that it starts from, and by the model and z."""
    model, noise = _parameters(track)
    pattern = track.schedule.fixed._pattern  # type: ignore[union-attr]
    F = model.F if pattern is None else Sparse(model.F, pattern)

    def retreat(carry: Any, step: _Stored) -> tuple[Any, Array]:
        (r, N), convergence, handed, gradient = carry
        convergence, N = marked((convergence, N))
        gains = rarely_changing(step.gains)
        covariance = rarely_changing(step.before.belief.covariance)
        before = Gaussian(step.before.mean, covariance.matrix())
        earlier, share = step_back(Adjoint(r, N), F, model, noise, before, gains, step.errors)
        convergence, held = convergence.after(Full(N), Full(earlier.N), gains.observed)

        in_tail = head.precedes(step.time)
        handed = jax.tree.map(partial(jnp.where, in_tail), earlier, handed)
        gradient = jax.tree.map(lambda total, x: total + jnp.where(in_tail, x, 0), gradient, share)
        carry = Adjoint(earlier.r, held.matrix()), convergence, handed, gradient
        return carry, jnp.where(in_tail, -share.measurement_offset, 0)

    zeros = jax.tree.map(jnp.zeros_like, model)
    last = Adjoint(zeros.state_offset, zeros.Q)
    start = last, Convergence.start(Full(last.N), len(model.H)), last, zeros
    (*_, handed, gradient), by_z = lax.scan(retreat, start, stored, reverse=True)
    return handed.by_estimate(), (gradient, by_z)


def _head(track: Track, stored: _Stored, head: _Head, handed: Gaussian) -> Array:
    """Return a number with the derivative of the head's log-likelihood and of its last estimate.

    `handed` is the gradient by that estimate. The steps start from their stored states, so only
    their derivatives are carried.
    """

    def handover(state: GaussianState) -> Array:
        return _dot(handed, (state.mean, state.belief.covariance.matrix()))

    def advance(carried: GaussianState, row: tuple[Array, GaussianState, Given]) -> Any:
        time, before, given = row

        def take() -> tuple[GaussianState, Array]:
            state = track.carried(replayed(before, carried))
            step = track.step(Faults(), state, given._replace(first=time == 0))
            after = step.filtered._absorbing()
            last = jnp.where(head.precedes(time + 1), handover(after), 0)
            return after, step.innovation.log_likelihood + last

        skipped = jax.tree.map(jnp.zeros_like, before), jnp.zeros((), track.z.dtype)
        return fast_path(head.precedes(time), skipped, take)

    def all_steps() -> Array:
        rows = stored.time, stored.before, track.sequences()
        return scan(advance, track.carried(track.start), rows)[1].sum()

    by_steps = fast_path(can_skip() & ~head.possible, jnp.zeros((), track.z.dtype), all_steps)
    return by_steps + jnp.where(head.precedes(0), handover(track.start), 0)


def _parameters(track: Track) -> tuple[Parameters, Noise]:
    """Return the arrays of the model as the steps use them, and the sensor's noise."""
    model: Any = track.schedule.fixed
    x, z = jnp.zeros_like(track.start.mean), jnp.zeros(track.z.shape[1], track.z.dtype)
    entry_checks = equations.entry_checks(Faults(), model, z)
    motion = equations.dynamics(Faults(), model, x)
    sensor = equations.measurement(entry_checks, model, x, len(z))
    assert motion.matrix is not None and sensor.matrix is not None
    Q, R = Noise(motion.noise(Faults(), x)), Noise(sensor.noise(entry_checks, x))
    offsets = x + motion.offset, z + sensor.offset
    return Parameters(motion.matrix, Q.cov(), offsets[0], sensor.matrix, R.cov(), offsets[1]), R


def _dot(a: Any, b: Any) -> Array:
    """Return the sum of the products of all entries of two pytrees."""
    products = map(jnp.multiply, jax.tree.leaves(a), jax.tree.leaves(b))
    return jnp.asarray(sum(x.sum() for x in products))
