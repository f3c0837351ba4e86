"""What a way to store a covariance must offer."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Protocol, Self

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import Factor, Matrix, identity, ratio, root, transform_rows


class Form(abc.ABC):
    """The covariance P of one batch element. A subclass is a pytree of the arrays that hold it.

    Attributes:
        name: The value of a method's `form` that chooses it.
        by_products: Whether large updates may use matrix products, which are less accurate.
    """

    name: ClassVar[str]
    by_products: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def of(cls, P: Array) -> Self:
        """Return the covariance matrix P, stored in this form."""

    @abc.abstractmethod
    def matrix(self) -> Array:
        """Return P."""

    @abc.abstractmethod
    def variances(self) -> Array:
        """Return the diagonal of P."""

    @abc.abstractmethod
    def factor(self) -> Factor:
        """Return L and d in P = L diag(d) Lᵀ, with L unit lower triangular."""

    @abc.abstractmethod
    def project(self, H: Array) -> Array:
        """Return H P Hᵀ."""

    @abc.abstractmethod
    def predict(self, F: Matrix, Q: Array) -> Self:
        """Return F P Fᵀ + Q."""

    @abc.abstractmethod
    def mix(self, parts: Sequence[Self], weights: Array, between: Factor) -> Self:
        """Return a mixture's covariance: the weighted sum of the covariances `parts`, plus a term.

        That term is the covariance of the components' means, of which `between` is a factor.
        """

    @abc.abstractmethod
    def perturb(self, change: Array) -> Self:
        """Return P + change, for a change that is zero but has derivatives."""

    def finest_variances(self) -> Array:
        """Return the diagonal of P, by which to judge whether the mean's rounding errors matter.

        A subclass may return the smaller pivots d of P = L diag(d) Lᵀ instead.
        """
        return self.variances()

    def transformed(self, A: Array) -> Self:
        """Return A P Aᵀ, for a square A."""
        return self.predict(A, jnp.zeros_like(A))

    def transform_block(self, start: int, J: Array) -> Self:
        """Return P after x[start : start + len(J)] is multiplied by the square matrix J."""
        return self.transformed(transform_rows(identity(self.variances()), start, J))

    def replaced_by(self, P: Array) -> Self:
        """Return a copy that stores the well conditioned matrix P, and keeps any other fields."""
        return self.of(P)

    @abc.abstractmethod
    def summary(self) -> tuple[Array, Array]:
        """Return a few numbers that change whenever the stored covariance does, and their scales.

        A run compares them from step to step, to find out when the covariance has converged.
        """


class Updatable(Protocol):
    """What the sequential update needs of a covariance P."""

    def variances(self) -> Array:
        """Return the diagonal of P."""

    def along(self, h: Array) -> tuple[Array, Array]:
        """Return P h and hᵀ P h: the covariance of the state with hᵀx, and the variance of hᵀx."""

    def update(self, h: Array, r: Array, precision: Array) -> Self:
        """Return P after hᵀx has been measured with the noise variance r.

        `precision` is 1 / (hᵀ P h + r), or 0 to leave P as it is.
        """

    def transformed(self, A: Array) -> Self:
        """Return A P Aᵀ, for a square A."""

    def terms_along(self, h: Array, prior: Self) -> Array:
        """Return the variance to which the rounding error of hᵀ P h is proportional.

        `prior` is the covariance before the scalar updates that led to P. For a plain matrix the
        result is Σ hᵢ² priorᵢᵢ. For P = L diag(d) Lᵀ it is Σ hᵢ² Lᵢⱼ² dⱼ, with each Lᵢⱼ² the larger
        of P's and the prior's.
        """

    def resolution(self) -> float:
        """Return the relative tolerance below which a variance hᵀ P h counts as rounding error.

        It is relative to the size of that variance's summands, which `terms_along` returns.
        """


class JointlyUpdatable(Protocol):
    """What the joint update needs of a covariance P."""

    def project(self, H: Array) -> Array:
        """Return H P Hᵀ."""

    def cross(self, H: Array) -> Array:
        """Return H P."""

    def update_jointly(self, H: Array, R: Array, K: Array) -> tuple[Self, Array]:
        """Return P after an update with the Kalman gain K, and whether that P is accurate."""


def summarize(P: Updatable, *more: Array) -> tuple[Array, Array]:
    """Return a few numbers that change whenever P does, and their scales, to test convergence.

    They are P times a fixed direction, the variances, and any `more` numbers. The direction is
    irregular, so that no change of the correlations cancels in the product.
    """
    variances = abs(P.variances())
    sigmas, n = root(variances), len(variances)
    direction = (1 + jnp.sqrt(jnp.arange(n, dtype=variances.dtype) / n)) / 2
    product, _ = P.along(ratio(direction, sigmas))
    return jnp.hstack([product, variances, *more]), jnp.hstack([sigmas, variances, *more])
