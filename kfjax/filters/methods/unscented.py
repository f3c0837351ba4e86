"""Linearization by sigma points."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls import checks
from kfjax._linalg import Factor, divide_by_unit_lower, epsilon, flush, ratio, root, zeroed
from kfjax.filters.methods.linearizing import Linearizing, Local
from kfjax.filters.models.equations import Affine, Equation


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Unscented(Linearizing):
    """The unscented Kalman filter, on 2n + 1 scaled sigma points. It needs no derivatives.

    n counts the degrees of freedom, and any noise that the function takes.

    Args:
        form: How the covariance (..., n, n) is stored: "covariance", "sqrt" or "ud".
        outliers: `Gate()` or `StudentT()`, if z may hold wild values.
        space: From `kfjax.spaces`, if the state is no plain vector. Means then have `space.size`
            entries, and covariances `space.dim` rows.
        iterations: How often to update, each time with the sigma points of the last result.
        alpha: The points lie alpha √(n + kappa) deviations out. By default min(1, √(3/n)).
            Float32 can't resolve curvature at the often quoted 1e-3.
        beta: The weight of the mean's shift in the covariance; 2 suits Gaussian errors.
        kappa: Above −n, and with alpha² kappa + n beta ≥ 0.

    Example:
        >>> square = NonlinearModel(lambda x: x**2, 0.0, lambda x: x, 1.0)
        >>> result = run_filter(square, Gaussian(3.0, 1.0), [np.nan], method=Unscented())
        >>> result.predicted.mean.round(3).tolist()
        [[10.0]]
    """

    alpha: float | None = None
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("beta", "kappa") if self.alpha is None else ("alpha", "beta", "kappa"):
            vars(self)[name] = checks.number(name, getattr(self, name))
        if self.alpha is not None and self.alpha <= 0:
            raise ValueError(f"alpha must be positive, but is {self.alpha}.")

    def _scales(self, n: int) -> tuple[float, float]:
        """The points' distance γ, and √(1 + n (β − α²) / γ²), which carries the centre's weight."""
        alpha = min(1, math.sqrt(3 / n)) if self.alpha is None else self.alpha
        centre = alpha**2 * self.kappa + n * self.beta
        if n + self.kappa <= 0 or centre < 0:
            raise ValueError(
                f"With {n} states, kappa = {self.kappa} and beta = {self.beta} can give negative "
                f"variances. Keep kappa above {-n}, and alpha² kappa + n beta at least 0."
            )
        gamma = alpha * math.sqrt(n + self.kappa)
        return gamma, math.sqrt(centre) / gamma

    def _approximate(self, equation: Equation, local: Local) -> Affine:
        """The affine map with the mean, covariance and cross-covariance of the sigma points.

        Each pair of opposite points gives a slope and a bend. The slopes make the Jacobian, and
        the bends shift the mean and add to the noise.
        """
        (L, d), mean = local.factor(), local.centre
        (gamma, stretch), centre = self._scales(len(d)), local.function(mean)
        # A state that is known exactly is still probed, for the derivative by its variance.
        known, probe = d <= 0, epsilon(d) ** 0.25 * jnp.where(mean == 0, 1, abs(mean))
        sigmas = jnp.where(known, lax.stop_gradient(probe), root(d))

        def offset(x: Array) -> Array:
            return equation.residual(local.function(x), centre)

        def offsets(points: Array) -> Array:
            found = jax.vmap(offset, 1, 1)(points)
            return jnp.where(known & ~jnp.isfinite(found), 0, found)

        steps = gamma * L * sigmas
        ahead, behind = offsets(mean[:, None] + steps), offsets(mean[:, None] - steps)
        slopes = (ahead - behind) / (2 * gamma)
        rounding = 4 * epsilon(centre) * (abs(equation.magnitudes(centre))[:, None] + abs(ahead))
        share = jnp.where(known, ratio(zeroed(d, known), sigmas**2), 1)
        bends = flush(ahead + behind, rounding) * (share / (2 * gamma))

        jacobian = divide_by_unit_lower(ratio(slopes, sigmas), L)
        scatter = bends + (stretch - 1) * bends.mean(1, keepdims=True)
        missed = Factor(scatter, jnp.ones_like(d))
        return Affine(centre, jacobian, missed, bends.sum(1) / gamma)
