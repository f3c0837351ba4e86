"""Elementwise arithmetic that stays exact, or finite, where the obvious formula doesn't."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import divide


def is_positive(x: Array) -> Array:
    """Whether x is above zero, and large enough to divide by.

    Denormal numbers count as zero. JAX on a CPU flushes them, but GPUs and C keep them, and their
    reciprocals overflow.
    """
    return x >= jnp.finfo(x.dtype).tiny


@jax.custom_jvp
def inverse(x: Array) -> Array:
    """1 / x, with a derivative that holds for a tiny x, whose square would underflow."""
    return 1 / x


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    r = divide(jnp.ones_like(*primals), *primals)
    return r, -(tangents[0] * r) * r


def reciprocal(x: Array) -> Array:
    """1 / x where x is positive, else 0. The derivative is finite too."""
    return inverse(jnp.where(is_positive(x), x, jnp.inf))


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """a / b where b is positive, else 0. It holds for the tiniest b, and for a huge a and b."""
    return a * reciprocal(b) if a.size > b.size else a / jnp.where(is_positive(b), b, jnp.inf)


@ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b = primals[0], jnp.where(is_positive(primals[1]), primals[1], jnp.inf)
    r = divide(jnp.ones_like(b), b)
    q = a * r if a.size > b.size else divide(a, b)
    return q, (tangents[0] - q * tangents[1]) * r


def root(x: Array) -> Array:
    """√x where x is positive, else 0. The derivative is finite too."""
    return jnp.where(is_positive(x), jnp.sqrt(jnp.where(is_positive(x), x, 1)), 0)


@jax.custom_jvp
def zeroed(x: Array, where: Array) -> Array:
    """x, but 0 where it is known to be mere rounding. The derivative stays that of x."""
    return jnp.where(where, 0, x)


@zeroed.defjvp
def _zeroed_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return zeroed(*primals), tangents[0]


def flush(x: Array, noise: Any) -> Array:
    """x, but `zeroed` where it is no larger than its rounding noise."""
    return zeroed(x, abs(x) <= noise)


def cancel(a: Array, b: Array) -> Array:
    """a − b, exactly 0 where the two agree to rounding."""
    return flush(a - b, 4 * epsilon(a) * abs(a))


def without_rounding(total: Array, terms: Array) -> Array:
    """A sum of terms of that size, but 0 if it is no more than their wear."""
    return flush(total, worn(total) * terms)


def worn(like: Array) -> float:
    """The relative error that many steps' roundings add up to."""
    return epsilon(like) ** (2 / 3)


def epsilon(like: Array) -> float:
    """The gap between 1 and the next number of the array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def underflow_limit(like: Array) -> float:
    """The size below which a sum of products loses digits to underflow."""
    return float(jnp.finfo(like.dtype).tiny) / epsilon(like)


def leading(x: Array) -> Array:
    """x rounded to so few bits that the product of two such numbers is exact."""
    info = jnp.finfo(x.dtype)
    return lax.reduce_precision(x, info.nexp, (info.nmant + 1) // 2 - 1)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """x · 2^exponent without rounding, also where the power alone would overflow."""
    info = jnp.finfo(x.dtype)
    exponent = exponent.astype(f"int{info.bits}")
    for part in (exponent >> 1, exponent - (exponent >> 1)):
        x = x * lax.bitcast_convert_type((part + info.maxexp - 1) << info.nmant, x.dtype)
    return x
