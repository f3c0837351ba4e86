"""Solving the Riccati equation of one Kalman filter by Newton's method (Hewer's iteration).

A fixed gain gives a covariance by a Lyapunov equation, and that covariance gives a better gain.
Unlike the doubling algorithm, this iteration accepts a singular R, corrects its own rounding, and
finds the stable filter even if an unstable state gets no noise.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls.faults import Faults
from kfjax._linalg import (
    Factor,
    diagonal,
    divide_by_unit_lower,
    flush,
    gram,
    identity,
    joined,
    lyapunov,
    matmul,
    orthogonalize,
    ratio,
    reciprocal,
    root,
    sandwich,
    semidefinite,
    solve_unit_lower,
    triangularize,
    underflow_limit,
)
from kfjax._linalg.double_word import DoubleWord
from kfjax.filters.runs import spans

_MOST_ROUNDS = 200
_MOST_POLISHING_STEPS = 512
_UNSEEN = (
    "The model has no steady state: F doesn't damp some state that H doesn't observe, or observes "
    "too faintly for this precision"
)
_UNDRIVEN = (
    "The model has no steady state: some state that neither grows nor decays gets no noise, or too "
    "little for this precision, so the gain never settles"
)
_SINGULAR = "The model has no steady gain: the innovation's covariance H P Hᵀ + R is singular"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SteadyState:
    """The covariances and the gain to which a Kalman filter converges.

    Attributes:
        predicted_cov: P before an update, (..., n, n).
        filtered_cov: P after an update, (..., n, n).
        innovation_cov: H P Hᵀ + R, (..., m, m).
        gain: Shape (..., n, m). An update adds gain @ innovation to the predicted mean.

    Example:
        >>> round(float(steady_state(LinearModel(1.0, 1.0, 1.0, 2.0)).innovation_cov[0, 0]), 4)
        4.0
    """

    predicted_cov: Float[Array, "*batch n n"]
    filtered_cov: Float[Array, "*batch n n"]
    innovation_cov: Float[Array, "*batch m m"]
    gain: Float[Array, "*batch n m"]


def solve(faults: Faults, F: Array, Q: Array, H: Array, R: Array) -> SteadyState:
    """Return a Kalman filter's steady state: the stabilizing solution of its Riccati equation.

    If there is none, a failed check is recorded in `faults`. Derivatives are implicit.
    """
    return _with_derivatives(_search(faults, *lax.stop_gradient((F, Q, H, R))), F, Q, H, R)


def _search(faults: Faults, F: Array, Q: Array, H: Array, R: Array) -> SteadyState:
    """Return the Kalman filter's steady state by Newton's method, without derivatives.

    It iterates from a stabilizing gain until no variance falls. A failed check is recorded in
    `faults` if there is no stable limit, or if H P Hᵀ + R is singular there.
    """
    noise = semidefinite.factor(R)

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        steady, _, lowest, rounds, _ = state
        L = matmul(F, steady.gain)
        added = lyapunov.cushioned(Q + gram(Factor(matmul(L, noise.columns), noise.weights)))
        P = lyapunov.precise_settled_cov(
            DoubleWord.of(F) - DoubleWord.of(L) @ DoubleWord.of(H), added
        )
        # Variances only fall, until all that is left is rounding.
        falling = (diagonal(P) < lowest * (1 - semidefinite.rounding(P))).any()
        return *_update(P, H, noise), jnp.minimum(lowest, diagonal(P)), rounds + 1, falling

    start = *_update(*_stabilizing(F, Q, H, R)), jnp.full_like(F[0], jnp.inf), np.int32(0), np.True_
    steady, definite, _, rounds, falling = lax.while_loop(
        lambda state: state[-1] & (state[-2] < _MOST_ROUNDS), improve, start
    )
    stable = jnp.isfinite(steady.predicted_cov).all()
    faults.require(stable | (rounds > 1), _UNSEEN)
    faults.require(stable & ~falling, _UNDRIVEN)
    faults.require(definite, _SINGULAR)
    return _polished(steady, F, Q, H, noise)


def _polished(steady: SteadyState, F: Array, Q: Array, H: Array, noise: Factor) -> SteadyState:
    """Refine a steady state by square-root Kalman steps, until its variances stop changing.

    `noise` is a factor of R, and the number of steps is capped. Newton's method holds the predicted
    P as a matrix, where a large singular Q rounds away the small variances that a precise sensor
    leaves. These steps forget that error as fast as the filter forgets its start.
    """
    process_noise = semidefinite.exact_factor(Q)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        last, (L, d), steps, _ = state
        predicted = joined(Factor(matmul(F, L), d), process_noise)
        steady, filtered, _ = _update_factor(predicted, H, noise)
        old, new = diagonal(last.filtered_cov), diagonal(steady.filtered_cov)
        changing = (abs(new - old) > semidefinite.rounding(F) * old).any()
        return steady, triangularize(filtered)[0], steps + 1, changing

    start = steady, semidefinite.factor(steady.filtered_cov), np.int32(0), np.True_
    return lax.while_loop(lambda x: x[-1] & (x[-2] < _MOST_POLISHING_STEPS), step, start)[0]


def _update(P: Array, H: Array, noise: Factor) -> tuple[SteadyState, Array]:
    """Return the gain and covariances of an update of P, and whether H P Hᵀ + R is definite.

    `noise` is a factor of R.
    """
    steady, _, definite = _update_factor(semidefinite.factor(P), H, noise)
    return replace(steady, predicted_cov=P), definite


def _update_factor(P: Factor, H: Array, noise: Factor) -> tuple[SteadyState, Factor, Array]:
    """Update a factor of the predicted P, by orthogonalizing the joint factor of z and x.

    `noise` is a factor of R. Return the gain and covariances, a factor of the filtered P, and
    whether H P Hᵀ + R is positive definite.
    """
    (L, d), m = P, len(H)
    columns = jnp.block([[noise.columns, matmul(H, L)], [jnp.zeros_like(H.T), L]])
    seen, rest, _ = orthogonalize(Factor(columns, jnp.append(noise.weights, d)), m)
    of_z, of_x = seen.columns[:m], seen.columns[m:]
    filtered, S = Factor(rest.columns[m:], rest.weights), gram(Factor(of_z, seen.weights))
    steady = SteadyState(gram(P), gram(filtered), S, divide_by_unit_lower(of_x, of_z))
    return steady, filtered, (seen.weights > 0).all()


def _stabilizing(F: Array, Q: Array, H: Array, R: Array) -> tuple[Array, Array, Factor]:
    """Return (P, H, a factor of a substitute R) whose Kalman gain starts Newton's iteration.

    P is the steady predicted covariance, found by doubling, for substitute noises that are diagonal
    and well scaled in any units. The substitute R is the diagonal of H Q Hᵀ + R, with 1 for 0. The
    substitute Qᵢᵢ is 1 / Σₖ (Fᵏᵀ Hᵀ R⁻¹ H Fᵏ)ᵢᵢ over k < n, or 0 for an unobserved state. The gain
    makes the filter stable if any gain does.
    """
    variances = diagonal(sandwich(H, Q) + R)
    variances = jnp.where(variances > 0, variances, 1)
    rows, zeros = H * lax.rsqrt(variances)[:, None], jnp.zeros_like(F[0])
    _, seen = lax.scan(lambda rows, _: (matmul(rows, F), (rows * rows).sum(0)), rows, length=len(F))
    sharpness = root(flush(seen.sum(0), underflow_limit(F)))
    units = reciprocal(sharpness)
    information = gram(Factor((rows * units).T, jnp.ones_like(variances)))
    one = spans.Span(sharpness[:, None] * F * units, zeros, identity(F), zeros, information)
    many, _ = lyapunov.forget(lambda span: spans.join(span, span), one, lambda span: span.A)
    return units[:, None] * many.C * units, H, Factor(identity(R), variances)


@jax.custom_jvp
def _with_derivatives(steady: SteadyState, F: Array, Q: Array, H: Array, R: Array) -> SteadyState:
    """Return `steady` unchanged, but with its derivatives by F, Q, H and R attached."""
    return steady


@_with_derivatives.defjvp
def _derivatives(primals: Any, tangents: Any) -> tuple[SteadyState, SteadyState]:
    """Return the steady state and its JVP, for the `primals` (steady state, F, Q, H, R).

    Differentiating the Riccati equation gives a Lyapunov equation for dP. The tangent of the given
    steady state is ignored.
    """
    (_, F, _, H, _), (_, dF, dQ, dH, dR) = primals, tangents
    steady = _with_derivatives(*primals)
    P, filtered, K = steady.predicted_cov, steady.filtered_cov, steady.gain
    kept = identity(F) - matmul(K, H)

    def twice(A: Array) -> Array:
        return A + A.T

    by_sensor = sandwich(K, dR) - twice(matmul(K, dH, filtered))
    by_step = dQ + twice(matmul(dF, filtered, F.T)) + sandwich(F, by_sensor)
    dP = lyapunov.settled_cov(matmul(F, kept), by_step)
    dS = sandwich(H, dP) + twice(matmul(dH, P, H.T)) + dR
    L, d = semidefinite.factor(steady.innovation_cov)
    inverse = solve_unit_lower(L, identity(L))
    dK = matmul(matmul(dP, H.T) + matmul(P, dH.T) - matmul(K, dS), ratio(inverse.T, d), inverse)
    return steady, SteadyState(dP, sandwich(kept, dP) + by_sensor, dS, dK)
