"""Elementwise arithmetic that stays exact, or finite, where the obvious formula doesn't."""

import jax.numpy as jnp
from jax import Array, lax


def reciprocal(x: Array) -> Array:
    """1 / x where x is positive, else 0. The derivative is finite too."""
    return 1 / jnp.where(x > 0, x, jnp.inf)


def root(x: Array) -> Array:
    """√x where x is positive, else 0. The derivative is finite too."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def flush(x: Array, noise: Array) -> Array:
    """x, but 0 where it is no larger than its rounding noise. The derivative stays that of x."""
    return x - lax.stop_gradient(jnp.where(abs(x) <= noise, x, 0))


def cancel(a: Array, b: Array) -> Array:
    """a − b, exactly 0 where the two agree to rounding."""
    return flush(a - b, 4 * epsilon(a) * abs(a))


def epsilon(like: Array) -> float:
    """The gap between 1 and the next number of the array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """x · 2^exponent without rounding, also where the power alone would overflow."""
    info = jnp.finfo(x.dtype)
    exponent = exponent.astype(f"int{info.bits}")
    for part in (exponent >> 1, exponent - (exponent >> 1)):
        x = x * lax.bitcast_convert_type((part + info.maxexp - 1) << info.nmant, x.dtype)
    return x
