"""The ways to store a covariance. Each is a module with the functions of `Form`."""

from typing import Any, Protocol

from jax import Array

from kfjax._linalg import Factor
from kfjax.filters.forms import covariance, sqrt, ud


class Form(Protocol):
    """`spread` is one member's covariance P as the form stores it."""

    def store(self, P: Array, /) -> Any: ...

    def cov(self, spread: Any, /) -> Array: ...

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

    def resolution(self, P: Array, /) -> float:
        """The fraction of a variance below which the form holds only rounding errors."""


FORMS: dict[str, Form] = {"covariance": covariance, "sqrt": sqrt, "ud": ud}
