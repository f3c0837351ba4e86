"""The derivative of an update by R's covariances between a noise-free entry and later ones.

Those covariances are zero, and no change of L in R = L D Lᵀ expresses them leaving zero. So the
decorrelated entries keep a noise covariance U of zeros that has this derivative, and its effect is
added to the sequential update to first order. With the matrix W from the entries' errors to their
innovations, M = W U Wᵀ, and the joint gain K:

    sⱼ ← sⱼ + Mⱼⱼ                             the innovation variances
    kⱼ ← kⱼ − Σ Mⱼᵢ kᵢ / sⱼ, over i ≤ j       the gains
    eⱼ ← eⱼ − Σ (U Wᵀ)ⱼᵢ eᵢ / sᵢ, over i < j   the innovations
    P  ← P + K U Kᵀ
"""

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import derivative_only, diagonal, matmul, sandwich
from kfjax.filters.kalman.records import Gains, whitening


def corrected(gains: Gains, rows: Array, U: Array, counts: Array) -> tuple[Gains, Array, Array]:
    """Return the `gains` of the decorrelated `rows` with U's effect, and two matrices of zeros.

    The first (m, m) takes the entries' errors to what they tell of each later entry's noise, and
    the second is to be added to P. Only entries marked in `counts` tell anything.
    """
    k, s, p = gains.gain, gains.variance, gains.precision
    like = k, s, p, U, matmul(k.T, k)
    dk, ds, dp, coupling, dP = derivative_only(like, _effects, gains, rows, U, counts)
    return gains._replace(gain=k + dk, variance=s + ds, precision=p + dp), coupling, dP


def _effects(
    gains: Gains, rows: Array, U: Array, counts: Array
) -> tuple[Array, Array, Array, Array, Array]:
    k, p = jnp.where(gains.used[:, None], gains.gain, 0), jnp.where(counts, gains.precision, 0)
    W = whitening(rows, k)
    M = sandwich(W, U)
    return (
        -p[:, None] * matmul(jnp.tril(M), k),
        diagonal(M),
        -p * diagonal(M) * p,
        matmul(jnp.tril(matmul(U, W.T), -1) * p, W),
        sandwich(matmul(k.T, W), U),
    )
