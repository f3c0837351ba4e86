"""Schmidt's update, which leaves some states as they are, though their uncertainty counts.

The rows of the gain for these considered states c are zero, and the other rows are the Kalman
gain's. So only the block of the considered states differs from the ordinary update P⁺:

    P ← P⁺, but with P_cc in place of P⁺_cc

That adds the covariance P_cc − P⁺_cc, which every form can do without losing its factors.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler import sweep
from kfjax._linalg import Factor, diagonal, matmul, ratio, semidefinite, zeroed
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.records import Update


def considered(states: Sequence[int], n: int) -> np.ndarray:
    """Return a boolean mask (n,) that is true at `states`, the indices of the consider states."""
    if max(states, default=0) >= n:
        raise ValueError(f"consider holds the index {max(states)}, but there are {n} states.")
    return np.isin(np.arange(n), states)


def put_back(prior: Belief, result: Update[Belief], mask: np.ndarray) -> Update[Belief]:
    """Undo the update `result` for the states in `mask`, which gives Schmidt's consider update.

    Their means don't change, and their block of the covariance becomes that of the `prior`. Their
    covariances with the other states stay updated.
    """
    rows = jnp.asarray(np.eye(len(mask))[mask], result.shift.dtype)
    updated, before = result.posterior.covariance, prior.covariance.project(rows)
    L, d = _factor_of_difference(before - updated.project(rows), diagonal(before))
    restored = updated.mix([updated], jnp.ones(1, d.dtype), Factor(matmul(rows.T, L), d))
    return Update(jnp.where(mask, 0, result.shift), Belief(restored), result.score)


def _factor_of_difference(difference: Array, variances: Array) -> Factor:
    """Return a pivoted LDLᵀ factor of the semidefinite `difference` of two covariances.

    `variances` is the diagonal of the larger covariance, and sets the scale of the rounding errors.
    The largest pivot on that scale comes first, so once a pivot is too small to divide by, all that
    remains is negligible.
    """
    floors = semidefinite.rounding(difference) * variances

    def eliminate(rest: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        j = ratio(diagonal(rest), variances).argmax()
        pivot, own = zeroed(rest[j, j], rest[j, j] < 0), jnp.arange(len(rest)) == j
        column = jnp.where(pivot > floors[j], ratio(rest[j], pivot), own)
        return rest - pivot * jnp.outer(column, column), (column, pivot)

    columns, pivots = sweep(eliminate, difference, len(difference))[1]
    return Factor(columns.T, pivots)
