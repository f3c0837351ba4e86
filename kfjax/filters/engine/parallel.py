"""The Kalman filter and smoother as associative scans."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._linalg import (
    diagonal,
    from_inside,
    identity,
    matmul,
    ratio,
    reciprocal,
    semidefinite,
    solve,
    solve_unit_lower,
)
from kfjax.filters.beliefs import rounding
from kfjax.filters.beliefs.belief import Belief, Stored
from kfjax.filters.beliefs.conditioning import correct
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.beliefs.records import Measurement
from kfjax.filters.engine import spans
from kfjax.filters.engine.loop import Outputs, Record, Track
from kfjax.filters.engine.spans import Span
from kfjax.filters.methods.gaussian import GaussianState

_REMEDY = 'The parallel scan keeps too few digits for it. Use parallel=False and Kalman(form="ud").'


def filter_track(faults: Faults, track: Track, record: Record) -> tuple[Any, Array, Any, Belief]:
    """As `loop.filter_track`. Once each step's starting state is known, all steps run at once.

    It has no memory, and returns each step's belief in its place. Each step is a run of its own.
    """
    belief = track.start.belief
    if not belief.proper:
        raise ValueError("parallel=True doesn't work with a diffuse start.")
    watched, track = belief.judge() is not None, _plain(track)
    joined: Span = lax.associative_scan(
        jax.vmap(spans.join), _each_step(faults, track, spans.one_step)
    )
    after = GaussianState(joined.b, Stored(joined.C))
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), track.start, after)

    def run(faults: Faults, track: Track, first: Array, z: Array, row: Any, *ends: Any) -> Any:
        step = track.step(faults, rounding.watch(ends[0]) if watched else ends[0], first, z, row)
        own = (spans.of_step(step)[0].A, _difference(step.filtered, ends[1])) if watched else None
        return step.filtered, step.innovation.log_likelihood, record(None, step)[1], own

    filtered, log_likelihoods, records, own = _each_step(faults, track, run, before, after)
    beliefs = rounding.in_sequence(filtered.belief, *own) if watched else filtered.belief
    filtered = rounding.conclude(faults, GaussianState(filtered.mean, beliefs), True, 0, _REMEDY)
    return jax.tree.map(lambda xs: xs[-1], filtered), log_likelihoods.sum(), records, beliefs


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> tuple[Any, ...]:
    """As `backward.smooth`. Each estimate is updated with the likelihood of all later z."""
    state, total, records, beliefs = filter_track(
        faults, track, lambda _, x: (_, outputs(track, x))
    )
    steps, n = _each_step(Faults(), _plain(track), spans.one_step), len(state.mean)
    joined = lax.associative_scan(jax.vmap(lambda b, a: spans.join(a, b)), steps, reverse=True)
    later = [jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]) for x in (joined.eta, joined.J)]
    smoothed, beliefs, lost = faults.vmap(n, _fuse, records["filtered"].mean, beliefs, *later)
    rounding.conclude(faults, beliefs, True, lost, _REMEDY)
    given = steps.A[1:], steps.C[1:], later[1][1:], smoothed.cov[:-1]
    lags = faults.vmap(n, _lag, *given) if lag_one else None
    return state, total, records, {"smoothed": smoothed, "lag_one_cov": lags}, 0


def _lag(_: Faults, A: Array, C: Array, J: Array, P: Array) -> Array:
    """Given all of z, the next state moves with this one by (I + C J)⁻¹ A."""
    return solve(identity(C) + matmul(C, J), matmul(A, P))


def _fuse(faults: Faults, mean: Array, belief: Belief, eta: Array, J: Array) -> tuple[Any, ...]:
    """The estimate, its belief, and what J loses. J = L D Lᵀ measures Lᵀ x with noise D⁻¹."""
    L, d = semidefinite.factor(J)
    error = ratio(solve_unit_lower(L, eta - matmul(J, mean)), d)
    given = Measurement(L.T, Noise(Diagonal(reciprocal(d))), error, d > 0, mean)
    factored = Stored.of(from_inside(belief.stored.spread), "ud")
    shift, belief, *_ = correct(rounding.hand_over(belief, factored), given)
    P = belief.moments().cov
    lost = semidefinite.rounding(J) * matmul(diagonal(J), diagonal(P))
    return Gaussian(mean + shift, P), belief, lost


def _each_step(faults: Faults, track: Track, function: Any, *more: Any) -> Any:
    size = max(len(track.start.mean), track.z.shape[1])
    given = jnp.arange(track.z.shape[0]) == 0, track.z, track.schedule.sequences(), *more
    return faults.vmap(size, lambda faults, *given: function(faults, track, *given), *given)


def _plain(track: Track) -> Track:
    return track._replace(start=GaussianState(track.start.mean, track.start.belief.stored))


def _difference(filtered: GaussianState, scanned: GaussianState) -> Array:
    """How far what the scan made of a step is from the step itself, as variances."""
    sigmas = jnp.sqrt(abs(diagonal(filtered.spread)))
    covs = sigmas * matmul(abs(filtered.spread - scanned.spread), reciprocal(sigmas))
    return covs + jnp.square(filtered.mean - scanned.mean)
