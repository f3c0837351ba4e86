"""The Kalman smoother as two associative scans: the two-filter smoother.

A reverse scan gives the likelihood exp(ηᵀx − xᵀJx / 2) of all later measurements, and each filtered
estimate is updated with that likelihood.
"""

from functools import partial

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
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import UD
from kfjax.filters.kalman.forms.adaptive import most_condition
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.records import Measurement
from kfjax.filters.kalman.update import update
from kfjax.filters.runs import parallel, spans
from kfjax.filters.runs.loop import Outputs, Smoothed, Track
from kfjax.filters.smoothers import rts


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> Smoothed:
    """Return the last state, log-likelihood and smoothed results of a track, by associative scans.

    With the option form="auto", the sequential smoother takes over if the scans are inaccurate or
    fail. `outputs(track, step)` gives each step's filter results. `lag_one` adds the covariances
    Cov(x[k + 1], x[k]).
    """

    def in_parallel(faults: Faults) -> tuple[Smoothed, Array]:
        state, total, records, accurate = parallel.scan_track(
            faults, track, partial(outputs, track)
        )
        steps = parallel.each_step(Faults(), parallel.with_matrix(track), spans.one_step)
        joined = lax.associative_scan(jax.vmap(lambda b, a: spans.join(a, b)), steps, reverse=True)
        eta, J = (jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]) for x in (joined.eta, joined.J))
        n = len(state.mean)
        smoothed, kept_digits = faults.vmap(n, _fuse, records["filtered"], eta, J)
        given = steps.A[1:], steps.C[1:], J[1:], smoothed.cov[:-1]
        lags = faults.vmap(n, _lag_one_cov, *given) if lag_one else None
        fields = records | {"smoothed": smoothed, "lag_one_cov": lags}
        return Smoothed(state, total, fields), accurate & kept_digits.all()

    in_sequence = partial(rts.smooth, track=track, outputs=outputs, lag_one=lag_one)
    return parallel.or_in_sequence(faults, track, in_parallel, in_sequence)


def _fuse(_: Faults, filtered: Gaussian, eta: Array, J: Array) -> tuple[Gaussian, Array]:
    """Update a filtered estimate with the likelihood exp(ηᵀx − xᵀJx / 2) of the later measurements.

    Return the smoothed estimate, and whether J was well enough conditioned to give it. With
    J = L D Lᵀ, the later measurements amount to measuring Lᵀ x with the noise D⁻¹.
    """
    L, d = semidefinite.factor(J)
    error = ratio(solve_unit_lower(L, eta - matmul(J, filtered.mean)), d)
    later = Measurement(L.T, Noise(Diagonal(reciprocal(d))), error, d > 0, filtered.mean)
    result = update(Belief(UD.of(from_inside(filtered.cov))), later)
    P = result.posterior.covariance.matrix()
    accurate = matmul(diagonal(J), diagonal(P)) <= most_condition(P)
    return Gaussian(filtered.mean + result.shift, P), accurate


def _lag_one_cov(_: Faults, A: Array, C: Array, J: Array, P: Array) -> Array:
    """Return Cov(x[k + 1], x[k]) given all of z, which is (I + C J)⁻¹ A P.

    Given x[k] and z[k + 1], the next state is N(A x[k] + b, C). J is the information in the
    measurements after that step, and P is the smoothed covariance of x[k].
    """
    return solve(identity(C) + matmul(C, J), matmul(A, P))
