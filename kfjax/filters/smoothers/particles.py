"""The particle smoother: paths that are drawn backwards through the filter's particles.

Paths that only followed their ancestors would soon coalesce. So at each step a path is offered one
other parent, and accepts it by the Metropolis rule (Dau and Chopin, arXiv 2207.00976). The cost
per path doesn't depend on the number of particles.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import map_members, uniform
from kfjax._linalg import Factor, gram, matmul
from kfjax._linalg.derivatives import with_derivative_of
from kfjax.filters.methods.particle import ParticleState
from kfjax.filters.models import equations
from kfjax.filters.runs.loop import Outputs, Smoothed, Step, Track, filter_track
from kfjax.likelihood import distance_and_log_det
from kfjax.resampling import ancestors, effective_size

# The variance among so few different paths is too small by the inverse of their number.
_FEWEST_PATHS = 10
_COALESCED = (
    "The smoother's paths have merged into a few, so their covariance would be far too small. They "
    "can part only through process noise of full rank, added outside f. Give every state some, "
    "take more particles, or smooth shorter stretches"
)

# visit(memory, the step's model, the paths' points at that step) returns (new memory, output).
Visit = Callable[[Any, Any, Array], tuple[Any, Any]]


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> Smoothed:
    """Filter a track, and smooth it by the means and covariances of backward-simulated paths.

    `outputs` gives each step's filtering results, and `lag_one` adds the lag-one covariances.
    """
    state, total, records, links = _forward(faults, track, partial(outputs, track))
    key, choice = jax.random.split(jax.random.fold_in(state._key, 2**31))
    method: Any = track.method

    def visit(later: Array, model: Any, points: Array) -> tuple[Array, Any]:
        mean, (deviations, weights) = method._spread(ParticleState._fresh(points, key), model)
        estimate = Gaussian(mean, gram(Factor(deviations, weights)))
        return deviations, (estimate, matmul(later * weights, deviations.T) if lag_one else None)

    ends = ancestors(choice, state._weights, method.num, "systematic")
    none = jnp.zeros((track.space.dim, method.num), total.dtype)
    visited, sizes = _walk_back(key, track, links, ends, visit, none)
    faults.require(sizes >= jnp.minimum(_FEWEST_PATHS, links[2] / _FEWEST_PATHS), _COALESCED)
    smoothed, lags = _without_derivative(visited, total)
    fields = {"smoothed": smoothed, "lag_one_cov": lags[:-1] if lag_one else None}
    return Smoothed(state, total, records | fields)


def draw(faults: Faults, track: Track, keys: Array) -> Array:
    """Return len(keys) state paths drawn given all of z, with the shape (T, n, len(keys))."""
    state, total, _, links = _forward(faults, track, lambda _: None)
    key, choice, order = jax.random.split(keys[0], 3)
    ends = ancestors(choice, state._weights, len(keys), "multinomial")
    ends = jax.random.permutation(order, ends)
    paths, _ = _walk_back(key, track, links, ends, lambda _, __, points: (None, points.T), None)
    return _without_derivative(paths, total)


def _forward(faults: Faults, track: Track, record: Callable[[Step], Any]) -> tuple[Any, ...]:
    """Filter a track, and collect what is needed to trace paths back through its particles.

    Return the last state, the log-likelihood, each step's `record(step)`, and for each step its
    filtered particles, their `Births` (parents and noiseless predictions) and effective number.
    """

    def both(_: None, step: Step) -> tuple[None, Any]:
        size = step.filtered._effective_size
        return None, (record(step), (step.filtered.particles, step.motion, size))

    state, total, (records, links), _ = filter_track(faults, track, both)
    return state, total, records, lax.stop_gradient(links)


def _walk_back(key: Array, track: Track, links: Any, ends: Array, visit: Visit, memory: Any) -> Any:
    """Trace paths back in time from the last step's particles with the indices `ends`.

    `links` has each step's particles and their parents. If the process noise is additive, a path
    may switch to another parent by a Metropolis step. Each step calls `visit(memory, model,
    points)` on the paths' points, which returns the new memory and an output. Return those outputs,
    and for each step (Σ c)² / Σ c², where c counts the paths through each particle.
    """

    def step(carry: Any, given: Any) -> tuple[Any, Any]:
        (slots, memory, key), ((particles, births, _), row) = carry, given
        points = particles[slots]
        size = effective_size(jnp.zeros(len(particles), particles.dtype).at[slots].add(1))
        model: Any = track.schedule.at(row)
        key, subkey = jax.random.split(key)
        if births.centres is not None:
            space = track.method._space
            residual = space._residual if space else equations.residual(model, "state_residual")
            slots = _exchanged(subkey, births, residual, slots, points)
        memory, output = visit(memory, model, points)
        return (births.parents[slots], memory, key), (output, size)

    return lax.scan(step, (ends, memory, key), (links, track.schedule.sequences()), reverse=True)[1]


def _exchanged(key: Array, births: Any, residual: Any, slots: Array, points: Array) -> Array:
    """Return for each path the index of the particle whose parent it takes, by a Metropolis step.

    The paths are at `points`, the particles with the indices `slots`. A uniformly drawn index j is
    proposed in place of a path's own. Its target probability is proportional to wⱼ
    N(residual(point, cⱼ); 0, Qⱼ), where `births` holds each particle's weight w before the update,
    noiseless prediction c and process noise Q. A singular Q rejects the proposal.
    """
    count = len(births.parents)

    def choose(x: Array, own: Array, uniforms: Array) -> Array:
        def log_chance(slot: Array) -> tuple[Array, Array]:
            Q = jax.tree.map(lambda Q: Q[slot if len(Q) > 1 else 0], births.Q)
            error, singular = residual(x, births.centres[slot]), Faults()
            distance, log_det = distance_and_log_det(singular, error, "Q", Q)
            return births.log_weights[slot] - (distance + log_det) / 2, singular.bits == 0

        other = jnp.minimum((uniforms[0] * count).astype(own.dtype), count - 1)
        (old, has_old), (new, has_new) = log_chance(own), log_chance(other)
        return jnp.where(has_old & has_new & (jnp.log(uniforms[1]) < new - old), other, own)

    uniforms = uniform(key, (len(slots), 2), points.dtype)
    return map_members(choose, (points, slots, uniforms), (1, 1, 1), points.shape[1])


def _without_derivative(results: Any, total: Array) -> Any:
    """Return the results, with NaN derivatives by all that the log-likelihood `total` depends on.

    The results jump when a path changes, so the slope between the jumps would be a wrong answer.
    """
    return jax.tree.map(lambda x: with_derivative_of(x, (x + total) * jnp.nan), results)
