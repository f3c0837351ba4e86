"""Stretches of a linear Gaussian model, which join associatively (Särkkä and García-Fernández)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._linalg import (
    Factor,
    from_inside,
    gram,
    identity,
    is_positive,
    matmul,
    reciprocal,
    sandwich,
    semidefinite,
    solve,
)
from kfjax._linalg.sparse import dense
from kfjax.filters.runs.loop import Given, Step, Track


class Span(NamedTuple):
    """The effect of consecutive steps, as a function of the state x before them.

    The state after them is N(A x + b, C). Their measurements' likelihood has the logarithm
    ηᵀx − xᵀJx / 2, up to a constant.
    """

    A: Array
    b: Array
    C: Array
    eta: Array
    J: Array


def one_step(faults: Faults, track: Track, given: Given) -> Span:
    """Return one step's element of the parallel scan, by filtering from a state known to be zero.

    The first step starts from the initial state instead, so its element doesn't depend on the state
    before it.
    """
    origin = jax.tree.map(lambda x: jnp.where(given.first, x, 0), track.start)
    step = track.step(faults, origin, given)
    span, definite = of_step(step)
    faults.require(given.first | definite, "parallel=True needs H Q Hᵀ + R to be positive definite")
    return span


def of_step(step: Step) -> tuple[Span, Array]:
    """Return a finished filter step as a `Span` for the parallel scan, and whether that is valid.

    The span maps x, the previous state minus the mean that the step started from, to the filtered
    state N(A x + b, C). For the first step it doesn't depend on x. It is valid if the observed
    entries have a positive definite innovation covariance.
    """
    (H, noise, error, observed, *_), P = step.measurement, step.predicted.belief.covariance.matrix()
    F = jnp.where(step.first, 0, dense(step.motion.F))
    if noise.is_diagonal:
        L, d = semidefinite.factor(from_inside(P))
        S = noise.plus(Factor(matmul(H, L), d))
    else:
        S = noise._replace(more=sandwich(H, P))
    apply, variances, _ = S.whitening(observed)
    rows, weights = apply(jnp.where(observed[:, None], H, 0)), reciprocal(variances)
    seen = matmul(rows, F)
    A, eta = F - matmul(P, rows.T * weights, seen), matmul(apply(error) * weights, seen)
    C = step.filtered.belief.covariance.matrix()
    span = Span(A, step.filtered.mean, C, eta, gram(Factor(seen.T, weights)))
    return span, (~observed | is_positive(variances)).all()


def join(early: Span, late: Span) -> Span:
    """Return the parallel scan's element for the steps of `early` followed by those of `late`."""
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
