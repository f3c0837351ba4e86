"""Linearization by derivatives."""

from dataclasses import dataclass

import jax
from jax import Array

from kfjax.discretization import value_and_jacobians
from kfjax.filters.methods.equations import Affine, Equation
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Extended(GaussianMethod):
    """The extended Kalman filter. It takes the Jacobians at the mean, by autodiff.

    Args:
        form: How the covariance (..., n, n) is stored: "covariance", "sqrt" or "ud".

    Example:
        >>> model = NonlinearModel(lambda x: x**2, 0.0, lambda x: x, 1.0)
        >>> result = run_filter(model, Gaussian(3.0, 1.0), [np.nan], method=Extended())
        >>> result.predicted.cov.tolist()
        [[[36.0]]]
    """

    def _approximate(self, equation: Equation, state: GaussianState, noise: Array) -> Affine:
        value, (jacobian,) = value_and_jacobians(equation.function, state.mean)
        return Affine(value, jacobian, noise)
