"""Linearization by derivatives."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from kfjax._linalg.jacobians import value_and_jacobians
from kfjax.filters.methods.linearizing import Linearizing, Local
from kfjax.filters.methods.method import Method
from kfjax.filters.models.equations import Affine, Equation


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Extended(Linearizing):
    """The extended Kalman filter. It takes the Jacobians at the mean, by autodiff.

    Args:
        form: How the covariance (..., n, n) is stored, as for `Kalman`.
        outliers: `Gate()` or `StudentT()`, if z may hold wild values.
        consider: The indices of states that updates leave as they are, as for `Kalman`.
        bounds: A pair (lower, upper) of limits on the updated mean, as for `Kalman`.
        space: From `kfjax.spaces`, if the state is no plain vector. Means then have `space.size`
            entries, and covariances `space.dim` rows.
        iterations: The number of Gauss-Newton iterations in an update. Each linearizes h about
            the previous iteration's result.

    Example:
        >>> model = NonlinearModel(lambda x: x**2, 0.0, lambda x: x, 1.0)
        >>> result = run_filter(model, Gaussian(3.0, 1.0), [np.nan], method=Extended())
        >>> result.predicted.cov.tolist()
        [[[36.0]]]
    """

    def _forecaster(self) -> Method | None:
        return None if self.space is None else super()._forecaster()

    def _approximate(self, equation: Equation, local: Local) -> Affine:
        value, (slopes,) = value_and_jacobians(local.function, local.centre)

        def seen(slope: jax.Array) -> jax.Array:
            return jax.jvp(lambda y: equation.residual(y, value), (value,), (slope,))[1]

        slopes = jax.vmap(seen, 1, 1)(slopes) if equation.curved else slopes
        return Affine(value, slopes, None, jnp.zeros(equation.dim, value.dtype))
