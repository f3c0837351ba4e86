"""The Kalman filter and smoother as associative scans (Särkkä and García-Fernández)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._linalg import (
    Factor,
    gram,
    identity,
    ldl,
    matmul,
    reciprocal,
    sandwich,
    semidefinite,
    solve,
    solve_unit_lower,
)
from kfjax.filters.engine.loop import Record, Track
from kfjax.filters.engine.smoother import Backward
from kfjax.filters.methods import equations
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.likelihood import observed_block


class Span(NamedTuple):
    """Some steps, given the state x before them.

    The state after them is N(A x + b, C). Their measurements' likelihood has the logarithm
    ηᵀx − xᵀJx / 2, up to a constant.
    """

    A: Array
    b: Array
    C: Array
    eta: Array
    J: Array


def filter_track(faults: Faults, track: Track, record: Record) -> tuple[Any, Array, Any]:
    """As `loop.filter_track`. Once each step's starting state is known, all steps run at once."""
    size = max(len(track.start.mean), track.z.shape[1])
    given = jnp.arange(len(track.z)) == 0, track.z, track.schedule.sequences()
    spans = faults.vmap(size, lambda faults, *given: _span(faults, track, *given), *given)
    _, means, covs, _, _ = lax.associative_scan(jax.vmap(_join), spans)
    after = GaussianState(means, covs, track.start.form)
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), track.start, after)

    def run(faults: Faults, *given: Any) -> Any:
        step = track.step(faults, *given)
        return step.filtered, step.innovation.log_likelihood, record(faults, step)

    filtered, log_likelihoods, records = faults.vmap(size, run, before, *given)
    return jax.tree.map(lambda xs: xs[-1], filtered), log_likelihoods.sum(), records


def _span(faults: Faults, track: Track, first: Array, z: Array, row: Any) -> Span:
    """One step, filtered from a state known to be zero. The first starts from the initial one."""
    origin = jax.tree.map(lambda x: jnp.where(first, x, 0), track.start)
    step = track.step(faults, origin, first, z, row)
    F = jnp.where(first, 0, equations.dynamics(faults.nested(), step.dynamics, origin.mean).matrix)  # type: ignore[arg-type]
    H = equations.measurement(faults, track.schedule.at(row), origin.mean, len(z)).matrix
    observed = step.innovation.observed
    error, S = observed_block(step.innovation.error, step.innovation.cov, observed)
    faults.require(
        first | semidefinite.is_definite(S),
        "parallel=True needs H Q Hᵀ + R to be positive definite",
    )
    L, d = ldl(S)
    rows = solve_unit_lower(L, jnp.where(observed[:, None], H, 0))  # type: ignore[arg-type]
    seen = matmul(rows, F)
    A = F - matmul(step.predicted.spread, rows.T * reciprocal(d), seen)
    eta = matmul(solve_unit_lower(L, error) * reciprocal(d), seen)
    return Span(
        A, step.filtered.mean, step.filtered.spread, eta, gram(Factor(seen.T, reciprocal(d)))
    )


def _join(early: Span, late: Span) -> Span:
    given = jnp.column_stack([early.A, early.b + matmul(early.C, late.eta), early.C])
    solved = solve(identity(early.C) + matmul(early.C, late.J), given)
    n = len(solved)
    A, b, C = solved[:, :n], solved[:, n], solved[:, n + 1 :]
    return Span(
        matmul(late.A, A),
        matmul(late.A, b) + late.b,
        semidefinite.symmetrize(matmul(late.A, C, late.A.T)) + late.C,
        matmul(late.eta - matmul(late.J, early.b), A) + early.eta,
        semidefinite.symmetrize(matmul(A.T, late.J, early.A)) + early.J,
    )


def smooth_track(_: Track, last: GaussianState, links: Backward) -> Gaussian:
    """As `smoother.smooth_track`: the backward links compose, and the last state ends them."""
    end = Backward(last.mean, last.mean, jnp.zeros_like(last.spread), last.spread)
    links = jax.tree.map(lambda xs, x: jnp.concatenate([xs[1:], x[None]]), links, end)

    def compose(late: Backward, early: Backward) -> Backward:
        mean = early.mean + matmul(early.gain, late.mean - early.predicted)
        cov = early.cov + sandwich(early.gain, late.cov)
        return Backward(mean, late.predicted, matmul(early.gain, late.gain), cov)

    smoothed = lax.associative_scan(jax.vmap(compose), links, reverse=True)
    return Gaussian(smoothed.mean, smoothed.cov)
