"""Linearization by sigma points."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls import checks
from kfjax._calls.types import variances_of
from kfjax._linalg import (
    Factor,
    divide_by_unit_lower,
    epsilon,
    flush,
    is_positive,
    matmul,
    ratio,
    root,
    zeroed,
)
from kfjax.filters.kalman.records import Measurement
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.linearizing import Linearizing, Local
from kfjax.filters.models.equations import Affine, Equation
from kfjax.filters.models.validation import EntryChecks

_NEAR, _WIDE = 0.5, math.sqrt(3)  # distances of sigma points, in standard deviations
_PROBE = 1 / 512  # the fraction of a sigma point's step within which no angle is taken to wrap
_STRAIGHT = 0.5  # radians from the probe's line, within which a point is taken to lie on it


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Unscented(Linearizing):
    """The unscented Kalman filter, on 2n + 1 scaled sigma points. It needs no derivatives.

    n is the state's degrees of freedom, plus the size of any noise that f or h takes as an input.

    Args:
        form: How the covariance (..., n, n) is stored, as for `Kalman`.
        outliers: `Gate()` or `StudentT()`, if z may hold wild values.
        consider: The indices of states that updates leave as they are, as for `Kalman`.
        bounds: A pair (lower, upper) of limits on the updated mean, as for `Kalman`.
        space: From `kfjax.spaces`, if the state is no plain vector. Means then have `space.size`
            entries, and covariances `space.dim` rows.
        iterations: The number of iterations in an update. Each takes its sigma points from the
            previous iteration's result.
        alpha: The points lie alpha √(n + kappa) standard deviations from the mean. The default is
            min(1, √(3/n)). For a small alpha, such as the often quoted 1e-3, additional wider
            points supply the digits that rounding takes from the near points.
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

    _TAKES_DIFFERENCES = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("beta", "kappa") if self.alpha is None else ("alpha", "beta", "kappa"):
            vars(self)[name] = checks.number(name, getattr(self, name))
        if self.alpha is not None and self.alpha <= 0:
            raise ValueError(f"alpha must be positive, but is {self.alpha}.")

    def _scales(self, n: int) -> tuple[float, float]:
        """Return γ = α √(n + κ) and √(1 + n (β − α²) / γ²), for sigma points in n dimensions.

        α, β and κ are the options `alpha`, `beta` and `kappa`, and α defaults to min(1, √(3/n)). γ
        is the points' distance in standard deviations. The second number scales the mean of the
        second differences, which accounts for the central point's weight in the covariance. A
        `ValueError` is raised unless n + κ > 0 and α² κ + n β ≥ 0.
        """
        alpha = min(1, math.sqrt(3 / n)) if self.alpha is None else self.alpha
        centre = alpha**2 * self.kappa + n * self.beta
        if n + self.kappa <= 0 or centre < 0:
            raise ValueError(
                f"With {n} states, kappa = {self.kappa} and beta = {self.beta} can give negative "
                f"variances. Keep kappa above {-n}, and alpha² kappa + n beta at least 0."
            )
        gamma = alpha * math.sqrt(n + self.kappa)
        return gamma, math.sqrt(centre) / gamma

    def _measurement(
        self,
        entry_checks: EntryChecks,
        equation: Equation,
        affine: Affine,
        state: GaussianState,
        z: Array,
    ) -> Measurement:
        """Return H, R and z's innovation from `affine`, the `equation` linearized at `state`.

        `entry_checks` finds the observed entries of z. For a nonlinear h, the result's `blur` is
        the variance that rounding of the sigma points can give an entry without noise: (4 ε (|h(x)|
        + |H| (|x| + σ)))², for the state's mean x and standard deviations σ. It is 0 for a noisy
        entry. It keeps the update from taking that rounding for exact information.
        """
        measurement = super()._measurement(entry_checks, equation, affine, state, z)
        if equation.matrix is not None:
            return measurement
        sizes = abs(measurement.magnitudes) + root(state.belief.covariance.variances())
        terms = abs(equation.magnitudes(affine.value)) + matmul(abs(measurement.H), sizes)
        blur = jnp.where(variances_of(affine.noise.own) == 0, (4 * epsilon(z) * terms) ** 2, 0)
        return measurement._replace(blur=lax.stop_gradient(blur))

    def _approximate(self, equation: Equation, local: Local) -> Affine:
        """Fit `local.function` ≈ value + bias + jacobian · δ + noise by the unscented transform.

        δ is the input's deviation from `local.centre`, with the covariance `local.factor()`.
        `equation` defines how the function's values are subtracted. `value` is the function at the
        centre. The first differences of opposite sigma points give the Jacobian. Their second
        differences give `bias`, the shift of the mean, and `noise`, a factor of the covariance that
        the Jacobian doesn't explain, without any additive Q or R.
        """
        (L, d), mean = local.factor(), local.centre
        gamma, stretch = self._scales(len(d))
        # A direction that is known to rounding is still probed, for its slope and for the
        # derivative by its variance.
        sizes = abs(local.magnitudes)[:, None] + root(matmul(L * L, d))[:, None]
        known = (L * L * d <= (2 * epsilon(d) * sizes) ** 2).all(0) | ~is_positive(d)
        known &= not local.is_spread
        probe = epsilon(d) ** 0.25 * jnp.where(mean == 0, 1, abs(mean))
        sigmas = jnp.where(known, lax.stop_gradient(probe), root(d))

        def differences(gamma: float, used: Any = True) -> tuple[Array, Array, Array, Array]:
            """Return the central value, the first and second differences, and their rounding.

            The points lie ±gamma standard deviations from the centre, along the `used` directions.
            The first differences are divided by 2 gamma, and the last result is an error bound.
            """
            centre, offsets = _offsets(equation, local, jnp.where(used, gamma * L * sigmas, 0))
            ahead, behind = (jnp.where(known & ~jnp.isfinite(x), 0, x) for x in offsets)
            size = abs(equation.magnitudes(centre))[:, None] + abs(ahead)
            rounding = 4 * epsilon(centre) * size
            return centre, (ahead - behind) / (2 * gamma), flush(ahead + behind, rounding), rounding

        centre, slopes, bends, _ = differences(gamma)
        if gamma < _NEAR:  # Prefer wider points' differences where both agree to rounding.
            valid = jnp.isfinite(differences(_WIDE)[2]).all(0)
            _, wide, wide_bends, rounding = differences(_WIDE, valid)
            gains = abs(divide_by_unit_lower(ratio(wide, sigmas), L))
            rounding += 4 * epsilon(centre) * matmul(gains, abs(local.magnitudes))[:, None]
            wide_bends *= (gamma / _WIDE) ** 2
            slopes = jnp.where(valid & (abs(wide - slopes) * gamma <= rounding), wide, slopes)
            bends = jnp.where(valid & (abs(wide_bends - bends) <= 2 * rounding), wide_bends, bends)
        bends *= jnp.where(known, ratio(zeroed(d, known), sigmas**2), 1) / (2 * gamma)

        jacobian = divide_by_unit_lower(ratio(slopes, sigmas), L)
        scatter = bends + (stretch - 1) * bends.mean(1, keepdims=True)
        missed = Factor(scatter, jnp.ones_like(d))
        return Affine(centre, jacobian, missed, bends.sum(1) / gamma)


def _offsets(equation: Equation, local: Local, steps: Array) -> tuple[Array, list[Array]]:
    """Return f(c), and the list [f(c + steps) − f(c), f(c − steps) − f(c)], with a column per step.

    f is `local.function`, c is `local.centre`, and each column of `steps` is one step. Differences
    are taken by `equation.residual`, which may wrap angles. So f is also extrapolated linearly from
    1/512 of each step. If a value is near that extrapolation up to multiples of 2π, its difference
    is unwrapped to match.
    """

    def each(function: Any, *columns: Array) -> Array:
        return jax.vmap(function, 1, 1)(*columns)

    middle = local.centre[:, None]
    values = each(local.function, jnp.hstack([middle, middle + steps, middle - steps]))
    centre, values = values[:, 0], values[:, 1:]

    def offset(y: Array) -> Array:
        return equation.residual(y, centre)

    def unwrapped(y: Array, line: Array) -> Array:
        expected = centre + line if equation.target is None else equation.target._add(centre, line)
        direct, rest = offset(y), equation.residual(y, expected)
        turned = (abs(rest) < _STRAIGHT) & (abs(line + rest - direct) > jnp.maximum(abs(direct), 1))
        return jnp.where(turned, line + rest, direct)

    if equation.residual is jnp.subtract or (
        equation.target is None and equation.dim < len(centre)
    ):
        return centre, jnp.split(each(offset, values), 2, 1)
    line = lax.stop_gradient(each(offset, each(local.function, middle + _PROBE * steps))) / _PROBE
    line = jnp.where(jnp.isfinite(line), line, 0)
    return centre, jnp.split(each(unwrapped, values, jnp.hstack([line, -line])), 2, 1)
