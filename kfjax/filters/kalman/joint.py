"""The joint Kalman update, which takes all entries of z together, by matrix products.

    S = H P Hᵀ + R        the innovation covariance
    K = P Hᵀ S⁻¹          the Kalman gain
    x ← x + K e
    P ← P − K S Kᵀ        as the form computes it

It is the faster one for large matrices, but loses digits if S is nearly singular. A missing entry
gets a row of zeros in H, and a row and column of the identity in R.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._compiler import subprogram
from kfjax._linalg import identity, inverse, matmul, quick_ldl, solve_unit_lower
from kfjax.filters.kalman.forms.form import JointlyUpdatable
from kfjax.filters.kalman.records import Entries, Innovations, Score, Update
from kfjax.likelihood import LOG_TWO_PI, observed_block

Covariance = TypeVar("Covariance", bound=JointlyUpdatable)


def update(P: Covariance, entries: Entries) -> tuple[Update[Covariance], Array]:
    """Return the Kalman update by all entries of z at once, and whether it is accurate.

    It is if R is positive definite for the observed entries, each LDLᵀ pivot of H P Hᵀ + R is at
    least 1% of its diagonal entry, and `P.update_jointly` reports an accurate result.
    """
    H, noise, error, observed, *_ = entries.measurement
    H = jnp.where(observed[:, None], H, 0)
    error, R = observed_block(error, noise.cov(), observed)

    W, variances, well_conditioned = subprogram(_whitening, (P.project(H) + R,), len(R))
    # A failed update gets no gain. It could overflow, and make NaN of its replacement's gradient.
    precisions = jnp.where(observed & well_conditioned, inverse(variances), 0)
    errors = matmul(W, error)
    gains = matmul(W, P.cross(H)) * precisions[:, None]
    P, accurate = P.update_jointly(H, R, matmul(W.T, gains).T)

    normalizer = -jnp.where(observed, jnp.log(variances) + LOG_TWO_PI, 0).sum() / 2
    score = Score(matmul(errors * precisions, errors), normalizer, observed.sum())
    variances = jnp.where(observed, variances, 0)
    slack, coupling = jax.tree.map(jnp.zeros_like, (errors, entries.unseen))
    each = Innovations(gains, errors, variances, precisions, slack, coupling)
    accurate &= well_conditioned & noise.is_definite(observed)
    return Update(matmul(errors, gains), P, score, each), accurate


def _whitening(S: Array) -> tuple[Array, Array, Array]:
    """Return L⁻¹ and d of S = L diag(d) Lᵀ, and whether each dᵢ is positive and ≥ Sᵢᵢ / 100.

    If not, the first two results are the identity and ones.
    """
    (L, d), accurate = quick_ldl(S)
    return solve_unit_lower(jnp.where(accurate, L, 0), identity(L)), d, accurate
