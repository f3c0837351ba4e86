"""The factors that the default form falls back on, which have twice the digits of float32.

Rounding L moves each of its columns by a relative ε. A column that the measurements never see, such
as the tilt that an accelerometer's bias hides, then seems to be seen a little in every step. If its
variance is large, a long run takes that for information. So these steps are computed in float64,
what rounding takes from their result is kept for the next one, and a product that cancels is made
exactly zero. Otherwise they are the steps of the form "ud".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
from jax import Array

from kfjax._compiler import in_double_precision
from kfjax._linalg import Factor, Matrix
from kfjax.filters.kalman.forms import ud
from kfjax.filters.kalman.forms.bare import Compensated
from kfjax.filters.kalman.forms.factored import UD, Factored


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wide(UD):
    """P = L diag(d) Lᵀ in float64. Entries of F L and H L that cancel to rounding are set to 0."""

    @staticmethod
    def _product(A: Matrix, L: Array) -> Array:
        return ud.cancelling_product(A, L)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Precise(Wide):
    """P = L diag(d) Lᵀ, where `remainder` holds what rounding to float32 took from L and d."""

    remainder: Factor

    @classmethod
    def of(cls, P: Array) -> "Precise":
        return in_double_precision(super().of, P)

    @classmethod
    def storing(cls, factor: Factor, unseen: Array) -> "Precise":
        (L, d), remainder = Compensated.of(factor)
        return cls(unseen, L, d, remainder)

    def stored(self) -> Factor:
        return Factor(self.L + self.remainder.columns, self.d + self.remainder.weights)

    def triangle(self) -> Factor:
        return Factor(self.L, self.d)

    def variances(self) -> Array:
        return UD(self.unseen, self.L, self.d).variances()

    def project(self, H: Array) -> Array:
        return in_double_precision(Factored.project, self, H)

    def along(self, h: Array) -> tuple[Array, Array]:
        return in_double_precision(Factored.along, self, h)

    def update(self, h: Array, r: Array, precision: Array) -> "Precise":
        return in_double_precision(Factored.update, self, h, r, precision)

    def mix(self, parts: Sequence["Precise"], weights: Array, between: Factor) -> "Precise":
        return in_double_precision(Factored.mix, self, parts, weights, between)

    def _moved(self, F: Matrix, *noise: Factor) -> "Precise":
        return in_double_precision(Factored._moved, self, F, *noise)
