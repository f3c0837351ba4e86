"""The gradient of the log-likelihood, by the backward recursions of the disturbance smoother.

Let ℓ be the log-likelihood of all measurements that follow an estimate (x, P). Its derivatives by
that estimate are held in a vector r and a matrix N:

    ∂ℓ/∂x = r,   ∂ℓ/∂P = (r rᵀ − N) / 2

Both go back through a step with the gains that the filter has stored, and give the step's share of
the gradient by the model. N doesn't depend on the values of z, so it converges as P does.

Like P itself, N keeps its digits only while P is well conditioned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.types import Gaussian
from kfjax._linalg import Matrix, divide_by_unit_lower, matmul, mirror, sandwich
from kfjax.filters.kalman.forms.full import joseph_jointly
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.records import whitening


class Parameters(NamedTuple):
    """The arrays of an equation y = matrix · x + offset + N(0, noise), or a gradient by them."""

    matrix: Array
    noise: Array
    offset: Array


class Adjoint(NamedTuple):
    """The gradient of ℓ, the log-likelihood of the later measurements, by an estimate (x, P).

    It is held as the disturbance smoother's r and N: ∂ℓ/∂x = r, and ∂ℓ/∂P = (r rᵀ − N) / 2.
    """

    r: Array
    N: Array

    def by_estimate(self) -> Gaussian:
        """Return ∂ℓ/∂x = r and ∂ℓ/∂P = (r rᵀ − N) / 2 as the two fields of a `Gaussian`."""
        return Gaussian(self.r, mirror(jnp.outer(self.r, self.r) - self.N) / 2)


class StoredGains(NamedTuple):
    """The gains of a sequential update, which takes each entry of z given those before it.

    Attributes:
        gain: Shape (m, n): in each row, the Kalman gain for one entry's innovation.
        precision: 1 over each innovation's variance, or 0 for a missing entry.
        observed: Whether each entry of z was observed.
    """

    gain: Array
    precision: Array
    observed: Array


def through_update(
    after: Adjoint, filtered: Gaussian, H: Array, noise: Noise, gains: StoredGains, errors: Array
) -> tuple[Adjoint, Parameters]:
    """Backpropagate the log-likelihood's gradient through one measurement update.

    `after` is the adjoint of the `filtered` estimate, and `noise` is R. `gains` and `errors` are
    the sequential gains and innovations of the decorrelated entries of z. Return the adjoint of the
    predicted estimate, and this update's gradient by H, R and the offset. The gradient by z is
    minus that by the offset.
    """
    (r, N), (K, precision, observed), (x, P) = after, gains, filtered
    # W takes errors of z to those independent innovations, and G = W H takes errors of the state.
    decorrelate, _, L = noise.whitening(observed)
    rows = decorrelate(H)
    W = whitening(rows, K)
    G = matmul(W, rows)
    if L is not None:
        W = divide_by_unit_lower(W, L)

    # u and D are to the measurement's noise what r and N are to the state.
    u = precision * errors - matmul(K, r)
    D = jnp.diag(precision) + sandwich(K, N)
    # N ← (I − Gᵀ K) N (I − Gᵀ K)ᵀ + Gᵀ diag(precision) G has the shape of Joseph's formula.
    predicted = Adjoint(r + matmul(u, G), joseph_jointly(N, K, jnp.diag(precision), G.T))

    by_offset, smoothed = matmul(u, W), x + matmul(P, r)
    by_H = jnp.outer(by_offset, smoothed) - matmul(W.T, K - matmul(K, N, P))
    by_R = mirror(jnp.outer(by_offset, by_offset) - sandwich(W.T, D)) / 2
    return predicted, Parameters(by_H, by_R, by_offset)


def through_prediction(after: Adjoint, before: Gaussian, F: Matrix) -> tuple[Adjoint, Parameters]:
    """Backpropagate the log-likelihood's gradient through one prediction.

    `after` is the adjoint of the predicted estimate. Return the adjoint of the estimate `before`
    the prediction, and this prediction's gradient by F, Q and the offset.
    """
    (r, N), (x, P) = after, before
    earlier = Adjoint(matmul(F.T, r), sandwich(F.T, N))
    smoothed = x + matmul(P, earlier.r)
    by_F = jnp.outer(r, smoothed) - matmul(matmul(F.T, N).T, P)
    return earlier, Parameters(by_F, after.by_estimate().cov, r)
