"""Components in continuous time: the Matérn process, and the others over a step of any length."""

import math
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._compiler import standard_promotion
from kfjax._linalg import diagonal, epsilon, underflow_limit
from kfjax.series.component import Component, Variance, as_pattern, variances

_FORGOTTEN = 400  # After this many time constants, e^(−τ) τ⁶ is zero or negligible in any float.


@standard_promotion
def matern(variance: Variance, length: Variance, *, order: int = 1) -> Component:
    """Return a Gaussian process in continuous time, with a Matérn kernel of smoothness order + ½.

    Given this component, `combine` returns a model function whose `inputs` (..., T) are the times
    since the last step. With λ = √(2 order + 1) / length, the order + 1 states are the process and
    its derivatives, of which the kth is divided by λᵏ. So all have the units of the series.

    Args:
        variance: The stationary variance of the process.
        length: The kernel's length scale, in the units of the times.
        order: From 0, an Ornstein-Uhlenbeck process, to 3. The default is the Matérn 3/2.

    Example:
        >>> model, initial = kfjax.series.combine(kfjax.series.matern(1.0, 2.0, order=0))
        >>> result = run_filter(model, initial, [1.0, np.nan], [0.0, 2.0])
        >>> round(float(result.filtered.mean[1, 0]), 4)  # e⁻¹
        0.3679
    """
    order, length = checks.count("order", order, least=0, most=3), as_array("length", length)
    (variance,) = variances(length, variance=variance)
    operands = {"variance": (variance, 0), "length": (length.astype(variance.dtype), 0)}
    F, cov = evaluate(_generator_and_cov, order + 1, operands, order=order)
    H, pattern = jnp.eye(1, order + 1, dtype=F.dtype), as_pattern(np.ones(F.shape[-2:], bool))
    return Component(F, cov, H, cov, (), pattern, _flow=Matern())


def _generator_and_cov(
    faults: Faults, variance: Array, length: Array, order: int
) -> tuple[Array, Array]:
    rate = math.sqrt(2 * order + 1) / length
    faults.require(jnp.isfinite(rate) & (rate > 0), "length must be positive and finite")
    powers, shares = _coefficients(order)
    generator, cov = (powers[1] if order else 0) - powers[0], shares.sum(0)
    cov = np.where(np.indices(cov.shape).sum(0) % 2, 0, cov)  # These are zeros, but for rounding.
    return rate * generator.astype(rate.dtype), variance * cov.astype(rate.dtype)


@dataclass(frozen=True)
class Matern:
    """Discretizes a Matérn process: `over(F, Q, dt)` returns F and Q for a step of length dt.

    The F passed in is that of ẋ = F x + noise, and the Q passed in is the stationary covariance.

    F = λ (N − I) for a nilpotent N. So with τ = λ dt, the step's matrix is e^(−τ) Σ (N τ)ʲ / j!,
    and its noise is a sum of the integrals of sᵏ e^(−2 s) up to τ. Those are incomplete gamma
    functions, which keep their digits however short the step is. The usual P − F P Fᵀ loses them.
    """

    def over(self, F: Array, Q: Array, dt: Array) -> tuple[Array, Array]:
        powers, shares = (x.astype(F.dtype) for x in _coefficients(len(F) - 1))
        tau = jnp.minimum(-F[-1, -1] / len(F) * dt, _FORGOTTEN)
        decay = jnp.exp(-tau)
        transition = sum(N * (decay * tau**j) for j, N in enumerate(powers))
        gammas = _incomplete_gammas(2 * tau, decay * decay, len(shares))
        noise = jnp.asarray(sum(share * gamma for share, gamma in zip(shares, gammas)))
        # A variance that underflows must not keep its covariances.
        lost = diagonal(noise) < underflow_limit(noise)
        noise = jnp.where((lost | lost[:, None]) & ~np.eye(len(F), dtype=bool), 0, noise)
        return jnp.asarray(transition), Q[0, 0] * noise


@cache
def _coefficients(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stacks of constant matrices, A and B, that give a Matérn process's F and Q.

    The process has n = order + 1 states, unit variance, and the dynamics λ (N − I) for a nilpotent
    N. For a step dt and τ = λ dt, F = e^(−τ) Σ A[j] τʲ, where A[j] = Nʲ / j! for j < n. And
    Q = Σ B[k] P(k + 1, 2 τ) for k < 2 n − 1, with P the regularized lower incomplete gamma
    function.
    """
    n = order + 1
    N = np.eye(n) + np.eye(n, k=1)
    N[-1] -= [math.comb(n, k) for k in range(n)]
    powers = np.stack([np.linalg.matrix_power(N, j) / math.factorial(j) for j in range(n)])
    shares = np.zeros((2 * n - 1, n, n))
    for i, j in np.ndindex(n, n):  # The noise enters the last state.
        integral = math.factorial(i + j) / 2 ** (i + j + 1)
        shares[i + j] += integral * np.outer(powers[i, :, -1], powers[j, :, -1])
    return powers, shares / shares.sum(0)[0, 0]


def _incomplete_gammas(x: Array, decay: Array, count: int) -> list[Array]:
    """Return the regularized lower incomplete gamma functions P(1, x) to P(count, x).

    P(k, x) is the sum of the Poisson probabilities e^(−x) xʲ / j! from j = k on, and `decay` is
    e^(−x). P(count, x) comes from that series for a small x, and otherwise from 1 minus the terms
    with j < count. Each P(k, x) below it adds one term to P(k + 1, x).
    """
    poisson = [decay]
    for j in range(1, count + 1):
        poisson.append(poisson[-1] * (x * (1 / j)))
    limit, factors = (count + 1) / 2, [1.0]
    while factors[-1] * limit ** (len(factors) - 1) > epsilon(x):
        factors.append(factors[-1] / (count + len(factors)))
    small, series = jnp.minimum(x, limit), jnp.zeros_like(x)
    for factor in reversed(factors):
        series = series * small + factor
    gammas = [jnp.where(x < limit, poisson[count] * series, 1 - sum(poisson[:count]))]
    for k in range(count - 1, 0, -1):
        gammas.append(gammas[-1] + poisson[k])
    return gammas[::-1]


@dataclass(frozen=True)
class Walks:
    """Discretizes independent random walks: `over` returns I and Q dt, for a Q per unit of time."""

    def over(self, F: Array, Q: Array, dt: Array) -> tuple[Array, Array]:
        return jnp.eye(len(F), dtype=F.dtype), Q * dt


@dataclass(frozen=True)
class LevelAndSlope:
    """Discretizes a local linear trend: `over(F, Q, dt)` returns F and Q for a step of length dt.

    The level integrates the slope, and white noise drives both. The Q passed in holds the two
    noises' variances per unit of time.
    """

    def over(self, F: Array, Q: Array, dt: Array) -> tuple[Array, Array]:
        level, slope = diagonal(Q) * dt
        one, both = jnp.ones_like(dt), slope * dt / 2
        noise = [[level + slope * dt * dt / 3, both], [both, slope]]
        return jnp.array([[one, dt], [jnp.zeros_like(dt), one]]), jnp.array(noise)


@dataclass(frozen=True)
class Rotations:
    """Discretizes a trigonometric seasonal: `over` returns F and Q for a step of length dt.

    The kth harmonic is a pair of states that rotates by 2π k dt / period. The Q passed in is per
    unit of time, and is multiplied by dt.
    """

    period: float

    def over(self, F: Array, Q: Array, dt: Array) -> tuple[Array, Array]:
        pairs = np.arange(len(F)) // 2
        angles = (2 * math.pi / self.period * (pairs + 1)).astype(F.dtype) * dt
        turn = np.kron(np.eye(len(F) // 2), [[0, 1], [-1, 0]]).astype(F.dtype)
        return jnp.diag(jnp.cos(angles)) + turn * jnp.sin(angles)[:, None], Q * dt
