"""The form "covariance", which stores P itself and updates it by Joseph's formula:

    predict:  P ← F P Fᵀ + Q
    update:   P ← (I − K H) P (I − K H)ᵀ + K R Kᵀ

It is the fastest form. Each entry of P is rounded relative to the variances in its row and column,
so it loses what is far smaller than those, as when a precise sensor meets a vague prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    Matrix,
    diagonal,
    epsilon,
    gram,
    ldl,
    matmul,
    mirror,
    sandwich,
    transform_rows,
    with_diagonal,
)
from kfjax._linalg.semidefinite import inflate, rounding
from kfjax.filters.kalman.forms.form import Form, summarize


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Full(Form):
    """A covariance stored as the whole matrix P. `Form` and its protocols describe the methods."""

    P: Array

    name: ClassVar[str] = "covariance"
    by_products: ClassVar[bool] = True

    @classmethod
    def of(cls, P: Array) -> "Full":
        return cls(P)

    def matrix(self) -> Array:
        return self.P

    def variances(self) -> Array:
        return diagonal(self.P)

    def factor(self) -> Factor:
        return ldl(inflate(self.P, rounding(self.P)))

    def project(self, H: Array) -> Array:
        return sandwich(H, self.P)

    def predict(self, F: Matrix, Q: Array) -> "Full":
        return Full(sandwich(F, self.P) + Q)

    def along(self, h: Array) -> tuple[Array, Array]:
        Ph = matmul(self.P, h)
        return Ph, matmul(h, Ph)

    def update(self, h: Array, r: Array, precision: Array) -> "Full":
        return Full(_update(self.P, h, r, precision))

    def cross(self, H: Array) -> Array:
        return matmul(H, self.P)

    def update_jointly(self, H: Array, R: Array, K: Array) -> tuple["Full", Array]:
        # Joseph's formula squares the gain's relative error, and multiplies it by the shrinkage.
        accurate = (diagonal(self.project(H)) <= MOST_LOSS**3 * diagonal(R)).all()
        return Full(_update_jointly(self.P, H, R, K)), accurate

    def mix(self, parts: Sequence["Full"], weights: Array, between: Factor) -> "Full":
        return Full(mixture([part.P for part in parts], weights, between))

    def perturb(self, change: Array) -> "Full":
        return Full(self.P + change)

    def transform_block(self, start: int, J: Array) -> "Full":
        return Full(mirror(transform_rows(transform_rows(self.P, start, J).T, start, J)))

    def summary(self) -> tuple[Array, Array]:
        return summarize(self)

    def terms_along(self, h: Array, prior: "Full") -> Array:
        return matmul(h * h, prior.variances())

    def resolution(self) -> float:
        return 8 * rounding(self.P)


def mixture(covs: Sequence[Array], weights: Array, between: Factor) -> Array:
    """Return Σ weights[k] covs[k] + L diag(d) Lᵀ, where `between` holds L and d.

    That is a mixture's covariance, if `between` is a factor of the covariance among its means.
    """
    return sum((weight * P for weight, P in zip(weights, covs)), gram(between))


def joseph(P: Array, h: Array, r: Array | float, k: Array) -> tuple[Array, Array]:
    """Return (I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, by two steps of rank one, and its diagonal."""
    Ph = matmul(P, h)
    left_product = P - jnp.outer(k, Ph)
    correction = (left_product * h).sum(1) - r * k
    return left_product - jnp.outer(correction, k), diagonal(P) - k * Ph - correction * k


@jax.custom_jvp
def _update(P: Array, h: Array, r: Array, precision: Array) -> Array:
    """Return P after hᵀx is measured with the noise variance r, by Joseph's formula.

    `precision` is 1 / (hᵀ P h + r), or 0 to leave P as it is.

    Rounding can leave a variance too small for its covariances, or negative. A margin of the size
    of that error keeps P a covariance, and is lost in rounding wherever nothing cancels. And an
    exact measurement leaves the states that it determines with no variance at all.
    """
    Ph = matmul(P, h)
    k = Ph * precision
    updated, variances = joseph(P, h, r, k)

    errors, share = relative_error(P) * k * Ph, k * h
    margin = errors * ((1 - share) ** 2 + abs((share**2).sum() - share**2))
    determined = (r == 0) & (variances < margin + rounding(P) * errors)
    covariances = mirror(jnp.where(determined | determined[:, None], 0, updated))
    return with_diagonal(covariances, jnp.where(determined, 0, variances + margin))


@_update.defjvp
def _update_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return the updated P and its derivative by P, h and r, with the gain held constant.

    The gain minimizes the updated covariance, so the gain's own derivative drops out.
    """
    (P, h, _, precision), (dP, dh, dr, _) = primals, tangents
    updated, k = _update(*primals), matmul(P, h) * precision
    by_h = matmul(updated, dh)
    return updated, mirror(joseph(dP, h, dr, k)[0] - jnp.outer(k, by_h) - jnp.outer(by_h, k))


def joseph_jointly(P: Array, H: Array, R: Array, K: Array) -> Array:
    """Return (I − K H) P (I − K H)ᵀ + K R Kᵀ, without a product of two n×n matrices."""
    right_product = P - matmul(matmul(H, P).T, K.T)
    return mirror(right_product - matmul(K, matmul(H, right_product) - matmul(R, K.T)))


@jax.custom_jvp
def _update_jointly(P: Array, H: Array, R: Array, K: Array) -> Array:
    """Return P after Joseph's update with the gain K, with a margin for rounding on its diagonal.

    The margin is the diagonal of (I − K H) E (I − K H)ᵀ, where E is diagonal, and Eᵢᵢ is
    |(K H P)ᵢᵢ| times (1 + √n) ε.
    """
    errors = relative_error(P) * abs((K.T * matmul(H, P)).sum(0))
    through_gain = (matmul(gram(Factor(H, errors)), K.T) * K.T).sum(0)
    margin = abs(errors * (1 - 2 * (K.T * H).sum(0)) + through_gain)
    return joseph_jointly(P, H, R, K) + jnp.diag(margin)


@_update_jointly.defjvp
def _update_jointly_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (_, H, _, K), (dP, dH, dR, _), updated = primals, tangents, _update_jointly(*primals)
    by_H = matmul(K, matmul(dH, updated))
    return updated, joseph_jointly(dP, H, dR, K) - by_H - by_H.T


def relative_error(P: Array) -> float:
    """Return (1 + √n) ε, the relative rounding error of an update of the n×n covariance P."""
    return (1 + len(P) ** 0.5) * epsilon(P)
