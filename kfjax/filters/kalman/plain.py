"""The Kalman steps on a plain mean and covariance, which may concern only some of the states.

With C the columns of P for those k states, and P_k their k×k block, the other states follow by

    predict:  C ← C Fᵀ
    update:   K = C Hᵀ S⁻¹,   P ← P − K S Kᵀ

while P_k takes the ordinary step. No product of two n×n matrices is made.

A plain P has no factors to fall back on, so each step also says whether it has kept its digits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import subprogram
from kfjax._linalg import diagonal, divide_by_unit_lower, epsilon, matmul, matvec, root
from kfjax.filters.kalman import sequential
from kfjax.filters.kalman.forms import Full
from kfjax.filters.kalman.records import Entries, Measurement, Score, Update


class Correction(NamedTuple):
    """The result of an update of a plain covariance matrix.

    Attributes:
        shift: The change of the mean.
        P: The updated covariance.
        gain: The Kalman gain (n, m).
        score: The measurement's NIS and log-likelihood.
        accurate: Whether rounding has left the variances right to about 1%.
    """

    shift: Array
    P: Array
    gain: Array
    score: Score
    accurate: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Watched(Full):
    """A full covariance matrix, and a flag for whether all updates were accurate to about 1%."""

    accurate: Array

    def update(self, h: Array, r: Array, precision: Array) -> "_Watched":
        updated, before = super().update(h, r, precision), self.variances()
        Ph, hPh = self.along(h)
        k, terms = Ph * precision, h * h * before
        # The errors in P pass through I − k hᵀ. This is the diagonal of what that makes of diag(P).
        carried = (1 - k * h) ** 2 * before + k * k * (terms.sum() - terms)
        kept = _keeps_digits(updated.variances(), carried) & _keeps_digits(hPh + r, terms.sum())
        # An exact entry leaves variances of zero, to which nothing is relative.
        return _Watched(updated.P, self.accurate & (kept | (r == 0) | (precision == 0)))

    def transformed(self, A: Array) -> "_Watched":
        return _Watched(super().transformed(A).P, self.accurate)

    def perturb(self, change: Array) -> "_Watched":
        return _Watched(self.P + change, self.accurate)


def predict(P: Array, F: Array, Q: Array, states: Array | None) -> tuple[Array, Array]:
    """Return F P Fᵀ + Q, and whether rounding has left its variances right to about 1%.

    Only states with Qᵢᵢ > 0 are tested. If the indices `states` are given, F and Q act on those
    states alone, and their covariances with the other states are multiplied by F.
    """
    block = P if states is None else P[states][:, states]
    predicted, noisy = Full(block).predict(F, Q).P, diagonal(Q) > 0
    accurate = _keeps_digits(diagonal(predicted), noisy * matmul(F * F, diagonal(block)))
    if states is None:
        return predicted, accurate
    return _with_rows(P, states, matmul(F, P[states]), predicted), accurate


def update(P: Array, measurement: Measurement, states: Array | None) -> Correction:
    """Return the Kalman update of the covariance P by a measurement.

    The measurement's H has a column for each index in `states`, or for every state if that is None.
    """
    if states is None:
        entries, result = _update_block(P, measurement)
        each = result.innovations
        assert each is not None
        gain = _gain_for_z(matmul(each.gain.T, each.whitening(entries.rows)), entries)
        posterior = result.posterior
        return Correction(result.shift, posterior.P, gain, result.score, posterior.accurate)

    rows = P[states]
    size = max(measurement.H.shape)
    entries, (_, block, score, each) = subprogram(
        _update_block, (rows[:, states], measurement), size
    )
    assert each is not None
    # The covariances of all states with the independent innovations of the single entries.
    whitening = each.whitening(entries.rows)
    cross = matmul(whitening, entries.rows, rows).T
    gains = cross * each.precision
    columns = cross * root(each.precision)
    updated = P - matvec(columns, columns)  # K S Kᵀ, exactly symmetric
    updated = _with_rows(updated, states, each.carry(entries.rows, rows), block.P)
    exact = (measurement.observed & (entries.variances == 0)).any()
    others = diagonal(P).at[states].set(0)
    accurate = block.accurate & (exact | _keeps_digits(diagonal(updated), others))
    gain = _gain_for_z(matmul(gains, whitening), entries)
    return Correction(matmul(gains, each.error), updated, gain, score, accurate)


def _update_block(P: Array, measurement: Measurement) -> tuple[Entries, Update[_Watched]]:
    entries = measurement.decorrelated()
    return entries, sequential.update(_Watched(P, jnp.bool_(True)), entries)


def _gain_for_z(gain: Array, entries: Entries) -> Array:
    """Return gain · L⁻¹, the gain for z, given that for L⁻¹ z. L is `entries.L`, or I if None."""
    return gain if entries.L is None else divide_by_unit_lower(gain, entries.L)


def _with_rows(P: Array, states: Array, rows: Array, block: Array) -> Array:
    """Return P with `rows` (k, n) as the rows, and their transpose as the columns, of k `states`.

    `states` holds indices, and `block` (k, k) replaces the entries where rows and columns cross.
    """
    rows = rows.at[:, states].set(block)
    return P.at[states].set(rows).at[:, states].set(rows.T)


def _keeps_digits(variances: Array, terms: Array) -> Array:
    """Whether 2 ε · terms ≤ 1% of all variances, where `terms` is the size of their summands."""
    return (lax.stop_gradient(200 * epsilon(terms) * terms) <= abs(variances)).all()
