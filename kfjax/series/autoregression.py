"""Autoregressions and moving averages, plain, seasonal and integrated."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import BadValueError, Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import standard_promotion
from kfjax._linalg import Factor, diagonal, gram, ldl
from kfjax._linalg.semidefinite import rounding
from kfjax.filters.equilibrium import stationary
from kfjax.filters.models import LinearModel
from kfjax.series.component import MOST_STATES, Component, Variance, as_pattern, variances
from kfjax.series.waves import Waves, harmonics_of

Coefficients = Float[ArrayLike, "*batch order"] | Sequence[Any]


def arma(ar: Coefficients = (), ma: Coefficients = (), *, variance: Variance) -> Component:
    """Return the ARMA process y[t] = Σ ar[i] y[t − 1 − i] + e[t] + Σ ma[j] e[t − 1 − j].

    The shocks e have the given `variance`. For `ar` (..., p) and `ma` (..., q), the component has
    max(p, q + 1) states, of which y is the first, and starts from its stationary distribution.

    Example:
        >>> round(float(kfjax.series.arma([0.5], variance=3.0).cov[0, 0]), 4)
        4.0
    """
    return arima(ar, ma, variance=variance)


@standard_promotion
def arima(
    ar: Coefficients = (),
    ma: Coefficients = (),
    *,
    variance: Variance,
    differences: int = 0,
    period: int | None = None,
    seasonal_ar: Coefficients = (),
    seasonal_ma: Coefficients = (),
    seasonal_differences: int = 0,
) -> Component:
    """Return a seasonal ARIMA component, as in statsmodels' `SARIMAX` with an exact diffuse start.

    The differenced series is an `arma`, whose states come last. Before them are `differences` +
    `period` · `seasonal_differences` states that undo the differencing, and start diffuse.

    Args:
        ar: The autoregressive coefficients (..., p) of a stationary process, from lag 1 on.
        ma: The moving average coefficients (..., q), from lag 1 on.
        variance: The variance of the shocks.
        differences: How many times the series is differenced at lag 1.
        period: The number of steps in a season.
        seasonal_ar: Like `ar`, at multiples of `period`. The two lag polynomials multiply.
        seasonal_ma: Like `ma`, at multiples of `period`. The two lag polynomials multiply.
        seasonal_differences: How many times the series is differenced at lag `period`.

    Example:
        >>> airline = kfjax.series.arima(
        ...     ma=[-0.4], seasonal_ma=[-0.6], variance=1.0,
        ...     differences=1, seasonal_differences=1, period=12,
        ... )
        >>> len(airline.F), len(airline.unknown)
        (27, 13)
    """
    given = {"ar": ar, "seasonal_ar": seasonal_ar, "ma": ma, "seasonal_ma": seasonal_ma}
    arrays = {name: jnp.atleast_1d(as_array(name, x)) for name, x in given.items()}
    p, P, q, Q = (x.shape[-1] for x in arrays.values())
    d = checks.count("differences", differences, 0)
    D = checks.count("seasonal_differences", seasonal_differences, 0)
    if period is None and (P or Q or D):
        raise ValueError("A seasonal part needs a period, such as period=12 for months.")
    s = 1 if period is None else checks.count("period", period, 2)
    k, n = d + s * D, max(p + s * P, q + s * Q + 1)
    if k + n > MOST_STATES:
        raise ValueError(f"An arima may have at most {MOST_STATES} states, but needs {k + n}.")

    (variance,) = variances(*arrays.values(), variance=variance)
    operands = {name: (x.astype(variance.dtype), 1) for name, x in arrays.items()}
    autoregressive, moving = (dict(list(operands.items())[i : i + 2]) for i in (0, 2))
    column = -evaluate(_polynomial, None, autoregressive, name="ar", period=s, n=n + 1)[..., 1:]
    shocks, cov = evaluate(_shocks, None, moving | {"variance": (variance, 0)}, period=s, n=n)
    F = jnp.where(np.arange(n) == 0, column[..., None], np.eye(n, k=1, dtype=bool))
    if p or P:
        try:
            cov = stationary(LinearModel(F, shocks)).cov
        except BadValueError as error:
            names = "ar and seasonal_ar" if P else "ar"
            raise BadValueError(f"{names} must describe a stationary process. {error}") from None
        cov = evaluate(_resolved, n, {"cov": (cov, 2), "variance": (variance, 0)})

    sums, row = _sums(d, D, s, n)
    used = sums + np.pad(np.eye(n, k=1), (k, 0)) != 0
    used[k:, k] = np.isin(np.arange(1, n + 1), np.arange(p + 1) + s * np.arange(P + 1)[:, None])
    F, shocks, cov = (jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(k, 0)] * 2) for x in (F, shocks, cov))
    F, H = F + sums.astype(F.dtype), jnp.asarray(row, F.dtype)
    waves = Waves.of(sums, row, k, [0] * (d + D) + harmonics_of(s, s // 2) * D)
    component = Component(F, shocks, H, cov, tuple(range(k)), as_pattern(used), _waves=waves)
    vars(component)["lags"] = (1,) * d + (s,) * D
    return component


def _resolved(faults: Faults, cov: Array, variance: Array) -> Array:
    """Return an ARMA's stationary covariance `cov`, having checked that rounding hasn't ruined it.

    Each state's variance given the earlier states, plus the shocks' `variance`, must be at least
    the rounding error of its entry of diag(cov), or a failed check is recorded in `faults`. A
    filter would take a smaller one for zero. Just above that limit, the error moves the
    log-likelihood by about 0.05.
    """
    conditional = jnp.maximum(ldl(lax.stop_gradient(cov)).weights, 0) + variance
    faults.require(
        rounding(cov) * diagonal(cov) <= conditional,
        "ar has several roots so near the unit circle that rounding decides the stationary "
        "covariance. Use differences in their place, or float64",
    )
    return cov


def _sums(d: int, D: int, s: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of F that undoes d plain and D seasonal differences of period s, and H.

    For k = d + s D, F is (k + n, k + n) with zeros in the rows of the last n states, which are the
    ARMA's, and H is (1, k + n). Each difference at a lag of 1 or s has that many states, plain ones
    first: a shift register of a running sum's past values. The sum's next value is the oldest entry
    of its own and of every later register, plus the first ARMA state. H adds the oldest entries of
    all registers and the first ARMA state.
    """
    k = d + s * D
    F, H = np.zeros((k + n, k + n)), np.zeros((1, k + n))
    H[0, k] = 1
    for lag in [s] * D + [1] * d:
        H[0, k - 1], k = 1, k - lag
        F[k : k + lag, k : k + lag] = np.eye(lag, k=-1)
        F[k] = H[0]
    return F, H


def _polynomial(
    faults: Faults, own: Array, seasonal: Array, name: str, period: int, n: int
) -> Array:
    """Return the first n coefficients of (1 ± own(B)) (1 ± seasonal(B^period)).

    B is the lag operator. `own` and `seasonal` hold the nonseasonal and seasonal coefficients, from
    the first power on. The sign is − if `name` is "ar", and + otherwise.
    """
    one, sign = jnp.ones(1, own.dtype), -1 if name == "ar" else 1
    own = jnp.append(one, sign * faults.finite(name, own))
    seasonal = jnp.append(one, sign * faults.finite(f"seasonal_{name}", seasonal))
    terms = [
        jnp.pad(c * own, (j * period, n - j * period - len(own))) for j, c in enumerate(seasonal)
    ]
    return sum(terms[1:], terms[0])


def _shocks(
    faults: Faults, ma: Array, seasonal: Array, variance: Array, period: int, n: int
) -> tuple[Array, Array]:
    """Return an ARMA's Q, and the stationary covariance of its n states without any AR terms.

    Let θ hold the coefficients of (1 + ma(B)) (1 + seasonal(B^period)) in the lag operator B,
    padded with zeros, and θⱼ = θ[j : j + n]. Then Q = variance · θ₀ θ₀ᵀ, and the covariance is
    variance · Σ θⱼ θⱼᵀ over j < n.
    """
    effect = _polynomial(faults, ma, seasonal, "ma", period, 2 * n)
    left = jnp.stack([effect[j : j + n] for j in range(n)])
    return variance * jnp.outer(left[0], left[0]), gram(Factor(left, jnp.full(n, variance)))


def ar_from_params(params: Float[ArrayLike, "*batch p"]) -> Float[Array, "*batch p"]:
    """Map unconstrained numbers (..., p) to the `ar` coefficients of a stationary process.

    Each number x gives the partial autocorrelation x / √(1 + x²), so zeros give zeros. The negated
    result is an invertible `ma`.

    Example:
        >>> round(float(kfjax.series.ar_from_params([0.75])[0]), 4)
        0.6
    """
    return evaluate(_from_params, None, {"params": (jnp.atleast_1d(as_array("params", params)), 1)})


def params_from_ar(ar: Float[ArrayLike, "*batch p"]) -> Float[Array, "*batch p"]:
    """Invert `ar_from_params`, for the coefficients (..., p) of a stationary process.

    Each partial autocorrelation r gives the unconstrained number r / √(1 − r²).

    Example:
        >>> round(float(kfjax.series.params_from_ar([0.6])[0]), 4)
        0.75
    """
    return evaluate(_to_params, None, {"ar": (jnp.atleast_1d(as_array("ar", ar)), 1)})


def _from_params(faults: Faults, params: Array) -> Array:
    """Return the AR coefficients whose partial autocorrelations are params / √(1 + params²).

    It runs the Durbin-Levinson recursion.
    """
    ar = params[:0]
    for r in faults.finite("params", params) / jnp.hypot(1, params):
        ar = jnp.append(ar - r * ar[::-1], r)
    return ar


def _to_params(faults: Faults, ar: Array) -> Array:
    """Return the unconstrained numbers r / √(1 − r²) for the partial autocorrelations r of `ar`.

    It runs the Durbin-Levinson recursion backward. Unless `ar` is stationary, a failed check is
    recorded in `faults`.
    """
    params, ar = ar[:0], faults.finite("ar", ar)
    while len(ar):
        r, rest = ar[-1], ar[:-1]
        faults.require(abs(r) < 1, "ar must describe a stationary process")
        left = (1 - r) * (1 + r)
        params, ar = jnp.append(r / jnp.sqrt(left), params), (rest + r * rest[::-1]) / left
    return params
