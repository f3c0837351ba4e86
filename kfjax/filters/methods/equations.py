"""One member's dynamics and measurement, in the one shape that all methods work with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._compiler import verbatim
from kfjax._linalg import matvec
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.methods.screening import Screen
from kfjax.filters.models import LinearModel, Model

Checks = Faults | Screen


class Equation(NamedTuple):
    """y = function(x) + N(0, noise(x)).

    Attributes:
        name: What messages call the function.
        matrix: Its Jacobian, if the model is linear.
        residual: The difference of two values of y.
    """

    name: str
    function: Callable[[Array], Array]
    matrix: Array | None
    noise: Callable[[Checks, Array], Array]
    residual: Callable[[Array, Array], Array]

    def draw(self, faults: Faults, x: Array, standard: Array) -> Array:
        """A draw of y, from standard normal numbers."""
        value = faults.finite(f"The result of {self.name}", self.function(x))
        return value + matvec(cholesky(self.noise(faults, x)), standard)


class Affine(NamedTuple):
    """An equation near an estimate x̂: y = value + jacobian (x − x̂) + N(0, noise)."""

    value: Array
    jacobian: Array
    noise: Array


def dynamics(faults: Faults, model: Model, x: Array) -> Equation:
    """The equation of the next state, for states like x."""
    return _equation(faults, model, model._DYNAMICS, x, len(x), "the state")


def measurement(faults: Checks, model: Model, x: Array, m: int) -> Equation:
    """The equation of m measurements, for states like x."""
    return _equation(faults, model, model._MEASUREMENT, x, m, "z")


def measurement_size(model: Model, x: Any) -> int | None:
    """The number of measurements of a model, for one state like x, if it says."""
    if isinstance(model, LinearModel):
        return None if model.H is None else model.H.shape[-2]
    if model.h is None:
        return None
    return jax.eval_shape(checks.vector_valued("h", model.h), x).shape[0]


def residual(model: Model | None, name: str) -> Callable[[Array, Array], Array]:
    """The model's residual function of that name, or else a − b."""
    own = getattr(model, name, None)
    if own is None:
        return jnp.subtract
    return lambda a, b: checks.vector_valued(name, own, len(a), "its arguments")(a, b)


def _equation(
    faults: Checks, model: Model, names: tuple[str, ...], x: Array, size: int, match: str
) -> Equation:
    name, noise_name, extra_name = names
    given, cov, extra = (getattr(model, each) for each in names)
    if given is None or cov is None:
        lacking = name if given is None else noise_name
        raise ValueError(
            f"The model has no {lacking}, but this step needs {name} and {noise_name}."
        )

    def noise(faults: Checks, x: Array) -> Array:
        with verbatim():
            P = checks.covariance(noise_name, cov(x) if callable(cov) else cov, size, match)
        if P.ndim > 2:
            raise ValueError(f"{noise_name} must return one matrix, but returned shape {P.shape}.")
        return faults.covariance(noise_name, P.astype(x.dtype))

    if not isinstance(model, LinearModel):
        function = checks.vector_valued(name, given, size, match)
        return Equation(name, function, None, noise, residual(model, extra_name))
    match = "the state" if match == "the state" else "z and the state"
    A = faults.finite(name, checks.matrix(name, given, size, len(x), match).astype(x.dtype))
    offset = 0 if extra is None else faults.finite(extra_name, extra.astype(x.dtype))
    return Equation(name, lambda x: matvec(A, x) + offset, A, noise, jnp.subtract)
