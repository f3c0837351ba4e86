"""Factors of any shape for the updates to work on, as the smoother and the quick steps need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import in_double_precision, split
from kfjax._linalg import Factor, derivative_only, downdated, gram, matmul
from kfjax.filters.kalman.forms import ud


class Bare(NamedTuple):
    """The covariance L diag(d) Lᵀ, where L need not be square or stay triangular.

    It has the methods of `Updatable` and `JointlyUpdatable`. Its derivative is complete only where
    the weights d are positive.
    """

    factor: Factor

    def variances(self) -> Array:
        return ud.variances(self.factor)

    def along(self, h: Array) -> tuple[Array, Array]:
        return ud.along(self.factor, h)

    def update(self, h: Array, r: Array, precision: Array) -> "Bare":
        return Bare(ud.update(self.factor, h, r, precision))

    def transformed(self, A: Array) -> "Bare":
        return Bare(self.factor._replace(columns=matmul(A, self.factor.columns)))

    def terms_along(self, h: Array, prior: "Bare") -> Array:
        return ud.terms_along(self.factor, h, prior.factor)

    def resolution(self) -> float:
        return ud.resolution(self.factor.weights)

    def project(self, H: Array) -> Array:
        return gram(Factor(matmul(H, self.factor.columns), self.factor.weights))

    def cross(self, H: Array) -> Array:
        L, d = self.factor
        return matmul(matmul(H, L) * d, L.T)

    def update_jointly(self, H: Array, R: Array, K: Array) -> tuple["Bare", Array]:
        factor, accurate = downdated(self.factor, H, R, K.T)
        return Bare(factor), accurate


class Compensated(NamedTuple):
    """A covariance L diag(d) Lᵀ, with L of any shape, stored as `factor` plus `remainder`.

    `remainder` holds the errors of rounding L and d to float32. Updates are computed in float64 on
    the sum of the two.
    """

    factor: Factor
    remainder: Factor

    @classmethod
    def of(cls, factor: Factor) -> "Compensated":
        """Return `factor` with the errors of rounding it to float32 as its remainder.

        The remainder is zero unless this is called within `in_double_precision` on float32 arrays.
        """
        rounded, lost = zip(*map(split, factor))
        return cls(Factor(*rounded), Factor(*lost))

    @classmethod
    def plain(cls, factor: Factor) -> "Compensated":
        """Return `factor` as a `Compensated` whose stored rounding errors are zero."""
        return cls(factor, Factor(*map(jnp.zeros_like, factor)))

    def whole(self) -> Factor:
        """Return the factor plus its remainder, for use in float64."""
        return Factor(*map(jnp.add, *self))

    def variances(self) -> Array:
        return ud.variances(self.factor)

    def along(self, h: Array) -> tuple[Array, Array]:
        return in_double_precision(lambda P: ud.along(P.whole(), h, ud.cancelling_product), self)

    def update(self, h: Array, r: Array, precision: Array) -> "Compensated":
        def updated(P: Compensated) -> Compensated:
            return P.of(ud.update(P.whole(), h, r, precision, ud.cancelling_product))

        return in_double_precision(updated, self)

    def transformed(self, A: Array) -> "Compensated":
        return in_double_precision(lambda P: P.of(Bare(P.whole()).transformed(A).factor), self)

    def perturb(self, change: Array) -> "Compensated":
        """Return the covariance plus `change`, which is zero but has derivatives."""
        moved = derivative_only(self.factor, ud.change_of_factor, self.factor, change)
        return self._replace(factor=Factor(*map(jnp.add, self.factor, moved)))

    def terms_along(self, h: Array, prior: "Compensated") -> Array:
        return ud.terms_along(self.factor, h, prior.factor)

    def resolution(self) -> float:
        return ud.resolution(self.factor.weights)
