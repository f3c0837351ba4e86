"""Quantiles of the chi-square law, which JAX lacks."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaincc, gammaln, ndtri


def quantile(dof: Array, below: Array, above: Array) -> Array:
    """Return the chi-square quantile with probability `below` under it and `above` over it.

    The two probabilities add up to 1. The smaller is used, since it has more accurate digits.
    """
    lower = below < above
    tail, sign = jnp.where(lower, below, above), jnp.where(lower, 1, -1)

    def wilson_hilferty(dof: Array) -> Array:
        return dof * (1 - 2 / (9 * dof) + sign * ndtri(tail) * jnp.sqrt(2 / (9 * dof))) ** 3

    # Above this dof, Wilson-Hilferty is more accurate than the gamma functions that refine it.
    most = 300 if dof.dtype == jnp.float32 else 1e6
    a = jnp.where(dof < most, dof, most) / 2

    def newton(_: int, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        log_mass = jnp.log(jnp.where(lower, gammainc(a, x), gammaincc(a, x)))
        slope = sign * jnp.exp(a * log_x - x - gammaln(a) - log_mass)
        return log_x - (log_mass - jnp.log(tail)) / slope

    near_zero = jnp.exp((jnp.log(below) + gammaln(a + 1)) / a)
    start = jnp.log(jnp.maximum(wilson_hilferty(2 * a) / 2, near_zero))
    refined = 2 * jnp.exp(lax.fori_loop(0, 6, newton, start))
    return jnp.where(dof < most, refined, wilson_hilferty(dof))


def fixed_quantile(dof: int, below: float) -> float:
    """Return the chi-square quantile with probability `below` under it, as a Python float.

    It bisects on the finite sum that gives the upper tail for an integer `dof`.
    """
    powers = dof / 2 - np.arange(dof // 2, 0, -1)
    log_gammas = np.cumsum(np.log(np.where(powers > 0, powers, 1)))
    log_gammas += dof % 2 * math.lgamma(0.5)

    def above(x: float) -> float:
        terms = np.exp(powers * math.log(x / 2) - x / 2 - log_gammas)
        return float(terms.sum()) + dof % 2 * math.erfc(math.sqrt(x / 2))

    low, high = 0.0, 4.0 * dof + 100
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if above(middle) > 1 - below else (low, middle)
    return high
