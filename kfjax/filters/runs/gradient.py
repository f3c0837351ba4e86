"""The gradient of a linear model's log-likelihood over one track.

It has two parts. The *tail* is all steps after the last one that needed factors or had a diffuse
part. It takes the recursions of `kalman/adjoint.py`, which skip the work on matrices that have
converged. The *head* is the steps before, usually few or none. JAX differentiates those on factors,
which keep the digits that the recursions would lose.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import (
    branch_pays,
    fast_path,
    rarely_changing,
    scan,
    with_derivatives_in_double_precision,
)
from kfjax._linalg.sparse import Sparse
from kfjax.filters.kalman.adjoint import (
    Adjoint,
    Parameters,
    StoredGains,
    through_prediction,
    through_update,
)
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import Adaptive, Full
from kfjax.filters.kalman.forms.adaptive import floor_of, needs_factors
from kfjax.filters.kalman.forms.conditioning import most_condition
from kfjax.filters.kalman.forms.precise import Precise, Wide
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.models import equations
from kfjax.filters.runs.convergence import Convergence, marked
from kfjax.filters.runs.loop import Given, Step, Track, filter_track

Shares = tuple[Parameters, Parameters]  # a gradient by the dynamics, and by the sensor


class _Stored(NamedTuple):
    """What the gradient's backward pass needs of one filter step.

    Attributes:
        time: The step's index.
        before: The mean and covariance before the prediction.
        gains: The Kalman gain of each entry of z, as the entries are taken one at a time.
        errors: The innovation of each entry, given the entries before it.
    """

    time: Array
    before: Gaussian
    gains: StoredGains
    errors: Array


class _Head(NamedTuple):
    """The first `length` steps of a filter with n states, which JAX itself differentiates.

    They end with the last ill conditioned or diffuse step. The later steps are the tail, whose
    gradient comes from the adjoint recursions.
    """

    length: Array
    n: int

    def is_over(self, time: Array | int) -> Array:
        """Return whether time ≥ `length`, so that the adjoint recursions give this step's gradient.

        It is always False for up to 6 states on a back end that can't skip a branch, where autodiff
        would have to compute every step anyway.
        """
        return branch_pays(self.n) & (time >= self.length)


class Linear(NamedTuple):
    """One step's linear model: (F, Q, offset), (H, R, offset), R as a `Noise`, and F's sparsity."""

    dynamics: Parameters
    sensor: Parameters
    sensor_noise: Noise
    pattern: Any

    @classmethod
    def at(cls, track: Track, given: Given) -> "Linear":
        """Return the track's linear model at the step whose z and inputs are `given`."""
        x, model = jnp.zeros_like(track.start.mean), track.dynamics(given.first, given.row)
        sensor: Any = track.sensor(given.row, x, given.z)[0]
        z = jnp.zeros_like(given.z)
        entry_checks = equations.entry_checks(Faults(), sensor, z)
        f = equations.dynamics(Faults(), model, x)  # type: ignore[arg-type]
        h = equations.measurement(entry_checks, sensor, x, len(z))
        assert f.matrix is not None and h.matrix is not None
        Q, R = Noise(f.noise(Faults(), x)), Noise(h.noise(entry_checks, x))
        dynamics = Parameters(f.matrix, Q.cov(), x + f.offset)
        sensor = Parameters(h.matrix, R.cov(), z + h.offset)
        return cls(dynamics, sensor, R, model._pattern)  # type: ignore[union-attr]

    @classmethod
    def first(cls, track: Track) -> "Linear":
        """Return the model at the first step."""
        return cls.at(track, jax.tree.map(lambda x: x[0], track.sequences())._replace(first=True))


def linearize(faults: Faults, track: Track) -> tuple[Array, Callable[[Track], Array]]:
    """Return the log-likelihood, and a function with the same derivative at this `track`.

    The function takes a `Track`. Only its derivative means anything: its value may be NaN.
    """
    total, stored, last, length = _forward(faults, track)
    head = _Head(length, len(last.mean))
    handed, shares, by_z = _tail(track, stored, last, head)

    def linearized(track: Track) -> Array:
        by_model = _dot_with_models(track, stored.time, shares)
        return _head(track, stored.time, head, handed) + by_model + _dot(by_z, track.z)

    return total, linearized


def _forward(faults: Faults, track: Track) -> tuple[Array, _Stored, Gaussian, Array]:
    """Run the filter, and record what the backward pass needs.

    Return the log-likelihood, the steps' records, the last estimate, and the number of steps up to
    and including the last ill conditioned or diffuse one.
    """

    def record(memory: tuple[Array, Array], step: Step) -> tuple[tuple[Array, Array], _Stored]:
        (time, head), each = memory, step.update.innovations
        states = step.before, step.predicted, step.filtered
        careful = needs_factors(*(state.belief.covariance for state in states))
        careful |= _is_redundant(step).any()
        if step.before.belief.diffuse is not None:
            careful |= ~step.before.belief.diffuse.absorbed
        gains = StoredGains(each.gain, each.precision, step.innovation.observed)
        stored = _Stored(time, _estimate(step.before), gains, each.error)
        return (time + 1, jnp.where(careful, time + 1, head)), stored

    state, total, stored, (_, head) = filter_track(faults, track, record, (jnp.int32(0),) * 2)
    state._check(faults)
    return total, stored, _estimate(state), head


def _is_redundant(step: Step) -> Array:
    """Return, for each entry of z, whether the earlier entries almost determine it.

    That is so if its innovation variance given those entries is positive, but below √ε times Σⱼ
    Hᵢⱼ² Pⱼⱼ + Rᵢᵢ, where the predicted Pⱼⱼ includes any `floor` of the covariance. Rounding then
    spoils that variance, as can happen with noise-free sensors.
    """
    P = step.predicted.belief.covariance
    terms = step.measurement.rough_variances(P.variances() + floor_of(P))
    return terms * step.update.innovations.precision > most_condition(terms)


def _tail(
    track: Track, stored: _Stored, last: Gaussian, head: _Head
) -> tuple[Gaussian, Shares, Array]:
    """Return the gradients of the log-likelihood of the steps after the first `head.length`.

    They are by the estimate that those steps start from, by the model and by z, and come from the
    adjoint (disturbance smoother) recursions. `stored` has every step's record, and `last` is the
    final estimate. The gradient by a fixed model is summed over time, and otherwise has a time
    axis.
    """
    none = Adjoint(*map(jnp.zeros_like, last))

    def with_own_model(carry: Any, row: tuple[_Stored, Given]) -> tuple[Any, Shares]:
        (adjoint, filtered), (step, given) = carry, row
        model = Linear.at(track, given._replace(first=step.time == 0))
        adjoint, shares = _step_back(model, adjoint, filtered, step, *parts_of(step))
        return (adjoint, step.before), shares

    def with_fixed_model(carry: Any, step: _Stored) -> tuple[Any, Array]:
        """Take the adjoint back one step, and return the new carry and the gradient by that z.

        Work on matrices is skipped while P, the gains and the adjoint's matrix N don't change. N
        converges as a covariance does, so the same test freezes it.
        """
        (r, N), (x, P), convergence, total = carry
        convergence, N = marked((convergence, N))
        before = step.before._replace(cov=rarely_changing(step.before.cov))
        step = step._replace(before=before, gains=rarely_changing(step.gains))
        filtered, parts = Gaussian(x, rarely_changing(P)), rarely_changing(parts_of(step))
        earlier, shares = _step_back(model, Adjoint(r, N), filtered, step, *parts)
        convergence, held = convergence.after(Full(N), Full(earlier.N), step.gains.observed)
        total = jax.tree.map(jnp.add, total, shares)
        return (Adjoint(earlier.r, held.matrix()), before, convergence, total), -shares[1].offset

    def parts_of(step: _Stored) -> tuple[Array, Array]:
        """Return whether the adjoint goes through the step's prediction, and through its update."""
        in_tail = head.is_over(step.time)
        return in_tail & ((step.time > 0) | track.predict_first), in_tail

    if track.schedule.function is not None:
        rows = stored, track.sequences()
        (handed, _), shares = lax.scan(with_own_model, (none, last), rows, reverse=True)
        return handed.by_estimate(), shares, -shares[1].offset
    model, convergence = Linear.first(track), Convergence.start(Full(none.N), track.z.shape[1])
    start = none, last, convergence, jax.tree.map(jnp.zeros_like, (model.dynamics, model.sensor))
    (handed, *_, total), by_z = lax.scan(with_fixed_model, start, stored, reverse=True)
    return handed.by_estimate(), total, by_z


def _step_back(
    model: Linear,
    after: Adjoint,
    filtered: Gaussian,
    step: _Stored,
    predicts: Array,
    updates: Array,
) -> tuple[Adjoint, Shares]:
    """Take the log-likelihood's gradient back through one step's update and prediction.

    `after` is the gradient by the step's `filtered` estimate. Return the gradient by the estimate
    before the step, and the pair of gradients by (F, Q, offset) and (H, R, offset). The update is
    skipped unless `updates`, and the prediction unless `predicts`, which implies `updates`. The
    gradient by a skipped part's arrays is zero.
    """
    F, H = model.dynamics.matrix, model.sensor.matrix
    predicted, by_sensor = through_update(
        after, filtered, H, model.sensor_noise, step.gains, step.errors
    )
    earlier, by_dynamics = through_prediction(
        predicted, step.before, F if model.pattern is None else Sparse(F, model.pattern)
    )
    earlier = _choose(predicts, earlier, _choose(updates, predicted, after))
    return earlier, (_only(predicts, by_dynamics), _only(updates, by_sensor))


def _dot_with_models(track: Track, times: Array, shares: Shares) -> Array:
    """Return the dot product of the model's (F, Q, offset) and (H, R, offset) with `shares`.

    `shares` holds the gradients by those arrays. For a model function it has a time axis, and the
    products are summed over the steps, whose indices are `times`.
    """
    if track.schedule.function is None:
        return _dot(shares, Linear.first(track)[:2])

    def add(total: Array, row: tuple[Array, Given, Shares]) -> tuple[Array, None]:
        time, given, own = row
        return total + _dot(own, Linear.at(track, given._replace(first=time == 0))[:2]), None

    return scan(add, jnp.zeros((), track.z.dtype), (times, track.sequences(), shares))[0]


def _head(track: Track, times: Array, head: _Head, handed: Gaussian) -> Array:
    """Filter the first `head.length` steps again, and return a scalar for JAX to differentiate.

    It is their log-likelihood plus the dot product of their last estimate with `handed`, the
    gradient of the later steps' log-likelihood by that estimate. `times` has every step's index.
    """
    start = track.start

    def advance(state: GaussianState, row: tuple[Array, Given]) -> tuple[GaussianState, Array]:
        time, given = row

        def take() -> tuple[GaussianState, Array]:
            step = track.step(Faults(), state, given._replace(first=time == 0))
            return step.filtered._absorbing(), step.innovation.log_likelihood

        return fast_path(head.is_over(time), (state, jnp.zeros((), track.z.dtype)), take)

    def steps_from(state: GaussianState) -> Array:
        last, each = scan(advance, state, (times, track.sequences()))
        estimate = _estimate(last)
        if last.belief.diffuse is not None:
            estimate = Gaussian(*map(jnp.add, estimate, last.belief.diffuse.fixed_moments()))
        return each.sum() + _dot(handed, estimate)

    def all_steps() -> Array:
        covariance, diffuse = start.belief
        if diffuse is not None:  # Folding it into P would be more code to differentiate.
            belief = Belief(covariance, diffuse._replace(absorbed=None))
            return steps_from(replace(start, belief=belief))
        if not isinstance(covariance, Adaptive):
            return steps_from(start)
        return with_derivatives_in_double_precision(on_wide_factors, covariance.as_factors())

    def on_wide_factors(P: Precise) -> Array:
        return steps_from(start._with_covariance(Wide.storing(P.stored(), P.unseen)))

    return fast_path(head.is_over(0), _dot(handed, _estimate(start)), all_steps)


def _estimate(state: GaussianState) -> Gaussian:
    return Gaussian(state.mean, state.belief.covariance.matrix())


def _choose(condition: Array, a: Adjoint, b: Adjoint) -> Adjoint:
    return jax.tree.map(partial(jnp.where, condition), a, b)


def _only(condition: Array, share: Parameters) -> Parameters:
    return jax.tree.map(lambda x: jnp.where(condition, x, 0), share)


def _dot(a: Any, b: Any) -> Array:
    """Return the sum of the products of all entries of two pytrees."""
    products = map(jnp.multiply, jax.tree.leaves(a), jax.tree.leaves(b))
    return jnp.asarray(sum(x.sum() for x in products))
