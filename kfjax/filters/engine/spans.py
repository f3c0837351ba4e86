"""Stretches of a linear Gaussian model, which join associatively (Särkkä and García-Fernández)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._linalg import (
    Factor,
    gram,
    identity,
    ldl,
    matmul,
    reciprocal,
    semidefinite,
    solve,
    solve_unit_lower,
)
from kfjax.filters.engine.loop import Step, Track
from kfjax.filters.methods import equations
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


def one_step(faults: Faults, track: Track, first: Array, z: Array, row: Any) -> Span:
    """A step filtered from a state known to be zero. The first starts from the initial one."""
    origin = jax.tree.map(lambda x: jnp.where(first, x, 0), track.start)
    step = track.step(faults, origin, first, z, row)
    _, S = observed_block(step.innovation.error, step.innovation.cov, step.innovation.observed)
    faults.require(
        first | semidefinite.is_definite(S),
        "parallel=True needs H Q Hᵀ + R to be positive definite",
    )
    return of_step(step)


def of_step(step: Step) -> Span:
    """How a step depends on a shift x of the mean before it."""
    x, innovation = step.before.mean, step.innovation
    F = equations.dynamics(Faults(), step.dynamics, x).matrix
    screen = equations.screen(Faults(), step.sensor, step.z)
    H = equations.measurement(screen, step.sensor, x, len(step.z)).matrix
    assert F is not None and H is not None
    F = jnp.where(step.first, 0, F)
    error, S = observed_block(innovation.error, innovation.cov, innovation.observed)
    L, d = ldl(S)
    rows, weights = (
        solve_unit_lower(L, jnp.where(innovation.observed[:, None], H, 0)),
        reciprocal(d),
    )
    seen = matmul(rows, F)
    A = F - matmul(step.predicted.spread, rows.T * weights, seen)
    eta = matmul(solve_unit_lower(L, error) * weights, seen)
    return Span(A, step.filtered.mean, step.filtered.spread, eta, gram(Factor(seen.T, weights)))


def join(early: Span, late: Span) -> Span:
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
