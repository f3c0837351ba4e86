"""The forms "ud" and "sqrt", which store a factor of P and take the steps of `ud.py`.

A factor can't express how a covariance leaves zero: a square root has no slope there, and a column
of weight zero counts for nothing. So these forms carry a second term, P = L D Lᵀ + `unseen`. Its
value is always zero, and its derivative is the part of P's derivative that the factor misses.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._linalg import (
    Factor,
    Matrix,
    derivative_only,
    diagonal,
    epsilon,
    gram,
    last_of,
    matmul,
    mirror,
    ratio,
    root,
    sandwich,
    semidefinite,
    with_diagonal,
)
from kfjax.filters.kalman.forms import full, ud
from kfjax.filters.kalman.forms.form import Form, summarize


@dataclass(frozen=True)
class Factored(Form):
    """The base class for a covariance P that is stored as a triangular factor.

    Attributes:
        unseen: An n×n term of P whose value is always zero. Its derivative is the part of P's
            derivative that a singular factor can't express.
    """

    unseen: Array

    @classmethod
    @abc.abstractmethod
    def storing(cls, factor: Factor, unseen: Array) -> Self:
        """Return an instance for P = L diag(d) Lᵀ + `unseen`, where `factor` holds L and d."""

    @abc.abstractmethod
    def stored(self) -> Factor:
        """Return the factor as it is stored: columns L and weights d with P = L diag(d) Lᵀ."""

    def triangle(self) -> Factor:
        """Return L and d with P = L diag(d) Lᵀ, scaled so that L is unit lower triangular."""
        return self.stored()

    @classmethod
    def of(cls, P: Array) -> Self:
        def missed(P: Array, factor: Factor, singular: Array) -> Array:
            return jnp.where(singular, P - gram(factor), _split_at_zero_variances(P)[1])

        # The steps count the rank, so a pivot that is barely positive must be zero.
        L, d = semidefinite.exact_factor(_split_at_zero_variances(P)[0])
        null = d < epsilon(d) ** 2 * diagonal(P)
        factor = Factor(L, jnp.where(null, 0, d))
        return cls.storing(factor, derivative_only(P, missed, P, factor, null.any()))

    def matrix(self) -> Array:
        return gram(self.stored()) + self.unseen

    def variances(self) -> Array:
        return ud.variances(self.stored()) + diagonal(self.unseen)

    def factor(self) -> Factor:
        L, d = triangle = self.triangle()
        dL, dd = derivative_only(triangle, ud.change_of_factor, triangle, self.unseen)
        return Factor(L + dL, d + dd)

    def project(self, H: Array) -> Array:
        L, d = self.stored()
        projected = gram(Factor(self._product(H, L), d))
        return projected + derivative_only(projected, sandwich, H, self.unseen)

    def along(self, h: Array) -> tuple[Array, Array]:
        Ph, variance = moments = ud.along(self.stored(), h, self._product)
        dPh, dvariance = derivative_only(moments, full.Full.along, full.Full(self.unseen), h)
        return Ph + dPh, variance + dvariance

    def predict(self, F: Matrix, Q: Array) -> Self:
        noise, unseen_noise = _split_at_zero_variances(Q)
        predicted = self._moved(F, semidefinite.exact_factor(noise))
        return predicted.perturb(derivative_only(Q, jnp.asarray, unseen_noise))

    def transformed(self, A: Array) -> Self:
        return self._moved(A)

    @staticmethod
    def _product(A: Matrix, L: Array) -> Array:
        """Return A L, where L holds the columns of the factor, and A is F, H or a row of H."""
        return matmul(A, L)

    def _moved(self, F: Matrix, *noise: Factor) -> Self:
        """Return F P Fᵀ, plus the matrix of a factor `noise` if one is given."""

        def carried(unseen: Array, F: Matrix, missed: Array) -> Array:
            return sandwich(F, unseen) + missed

        new, missed = ud.predict(self.stored(), F, *noise, product=self._product)
        return self.storing(new, derivative_only(self.unseen, carried, self.unseen, F, missed))

    def update(self, h: Array, r: Array, precision: Array) -> Self:
        L, d = ud.update(self.stored(), h, r, precision, self._product)
        given = self, d, h, r, precision
        unseen, lost = derivative_only((self.unseen, d), _unseen_after_update, *given)
        return self.storing(Factor(L, d - lost), unseen)

    def mix(self, parts: Sequence[Self], weights: Array, between: Factor) -> Self:
        def carried(unseen: Sequence[Array], weights: Array, missed: Array) -> Array:
            return sum(map(jnp.multiply, weights, unseen), missed)

        new, missed = ud.mix([part.stored() for part in parts], weights, between)
        unseen = derivative_only(missed, carried, [x.unseen for x in parts], weights, missed)
        return self.storing(new, unseen)

    def perturb(self, change: Array) -> Self:
        return replace(self, unseen=self.unseen + change)

    def summary(self) -> tuple[Array, Array]:
        return summarize(self, self.triangle().weights)

    def terms_along(self, h: Array, prior: Self) -> Array:
        return ud.terms_along(self.triangle(), h, prior.triangle())

    def resolution(self) -> float:
        return ud.resolution(self.unseen)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UD(Factored):
    """P = L diag(d) Lᵀ, with L unit lower triangular."""

    L: Array
    d: Array

    name: ClassVar[str] = "ud"

    @classmethod
    def storing(cls, factor: Factor, unseen: Array) -> Self:
        return cls(unseen, *factor)

    def stored(self) -> Factor:
        return Factor(self.L, self.d)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SquareRoot(Factored):
    """A covariance stored as its lower Cholesky factor C, so that P = C Cᵀ.

    It runs the U-D algorithms with D = I. Thornton's prediction is then a plain orthogonal
    triangularization, and Bierman's update is the closed form of the Givens rotations that
    triangularize [[√r, hᵀC], [0, C]] (Carlson).
    """

    C: Array

    name: ClassVar[str] = "sqrt"

    @classmethod
    def storing(cls, factor: Factor, unseen: Array) -> "SquareRoot":
        return cls(unseen, factor.columns * root(factor.weights))

    def stored(self) -> Factor:
        return Factor(self.C, jnp.ones_like(self.C[0]))

    def triangle(self) -> Factor:
        return Factor(with_diagonal(ratio(self.C, diagonal(self.C)), 1), diagonal(self.C) ** 2)


def _unseen_after_update(
    old: Factored, d: Array, h: Array, r: Array, precision: Array
) -> tuple[Array, Array]:
    """Return `old.unseen` after hᵀx is measured with noise variance r, and what to subtract from d.

    `unseen` is a zero matrix with the part of P's derivative that the factor L diag(d) Lᵀ can't
    express. d holds the updated weights, and `precision` is 1 / (hᵀ P h + r), or 0 for no update.
    If r = 0 makes a weight zero, its derivative moves into `unseen`: the second result is d at that
    index and 0 elsewhere.
    """
    factor, U = old.stored(), full.Full(old.unseen)
    (Ph, hPh), (Uh, hUh) = ud.along(factor, h, old._product), U.along(h)
    # The gain k differs from that of the factor alone, which adds a term to Joseph's formula.
    k, change = (Ph + Uh) * precision, (Uh - ratio(Ph, hPh + r) * hUh) * precision
    carried = full.joseph(U.P, h, 0, k)[0] + jnp.outer(change * (hPh + r), change)
    used_up = last_of((r == 0) & (d == 0) & (factor.weights > 0))
    return mirror(carried + ud.missed_by_update(factor, h, r, used_up)), jnp.where(used_up, d, 0)


def _split_at_zero_variances(P: Array) -> tuple[Array, Array]:
    """Return P with the rows and columns of its zero variances zeroed, and the rest of P."""
    zero = diagonal(P) == 0
    return jnp.where(zero | zero[:, None], 0, P), jnp.where(zero | zero[:, None], P, 0)
