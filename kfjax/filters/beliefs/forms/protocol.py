"""What a way to store a covariance must offer."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import Factor, identity, turn_rows


class Steps(Protocol):
    """`spread` is one member's covariance P as the form stores it."""

    def store(self, P: Array, /) -> Any: ...

    def cov(self, spread: Any, /) -> Array: ...

    def variances(self, spread: Any, /) -> Array:
        """The diagonal of P."""

    def factor(self, spread: Any, /) -> Factor:
        """P = L diag(d) Lᵀ, with L unit lower triangular."""

    def project(self, spread: Any, H: Array, /) -> Array:
        """H P Hᵀ."""

    def predict(self, spread: Any, F: Array, Q: Array, /) -> Any:
        """F P Fᵀ + Q."""

    def moments(self, spread: Any, h: Array, /) -> tuple[Array, Array]:
        """P h and hᵀ P h."""

    def condition(self, spread: Any, h: Array, r: Array, weight: Array, /) -> Any:
        """P after measuring hᵀx with variance r. `weight` is 1 / (hᵀ P h + r), or 0 to skip."""

    def mix(self, spreads: Sequence[Any], weights: Array, more: Factor, /) -> Any:
        """The weighted sum of some covariances, plus the matrix of a factor."""

    def noise(self, like: Array, /) -> float:
        """The error that rounding may add in an update, as a fraction of the variances."""

    def resolution(self, like: Array, /) -> float:
        """The fraction of a variance below which the form holds only rounding errors."""


class Form(Steps, Protocol):
    def perturb(self, spread: Any, change: Array, /) -> Any:
        """P + change, for a change that is zero but has derivatives."""

    def turn(self, spread: Any, start: int, J: Array, /) -> Any:
        """P after the states from `start` on are multiplied by the small square J."""


def turn_by_predicting(form: Form, spread: Any, start: int, J: Array) -> Any:
    eye = identity(form.variances(spread))
    return form.predict(spread, turn_rows(eye, start, J), jnp.zeros_like(eye))
