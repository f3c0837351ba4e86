"""Elementwise arithmetic that stays exact, or finite, where the obvious formula doesn't."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import divide, override

# What rounding can leave of a sum that cancels, as a fraction of its terms, if it is made in
# float64 from pairs of float32. Each pair has 48 bits, and this allows for 16 of its roundings.
DOUBLE_RESIDUE = 2.0**-44


def is_positive(x: Array) -> Array:
    """Return whether x is above zero, and large enough to divide by.

    Denormal numbers count as zero. JAX on a CPU flushes them, but GPUs and C keep them, and their
    reciprocals overflow.
    """
    return x >= jnp.finfo(x.dtype).tiny


def is_huge(x: Array) -> Array:
    """Return whether x is finite, but so large that its reciprocal is denormal."""
    return (x > 1 / jnp.finfo(x.dtype).tiny) & (x < jnp.inf)


@jax.custom_jvp
def inverse(x: Array) -> Array:
    """Return 1 / x, with a derivative that is accurate even where x² would underflow."""
    return 1 / x


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    r = divide(jnp.ones_like(*primals), *primals)
    return r, -(tangents[0] * r) * r


def reciprocal(x: Array) -> Array:
    """Return 1 / x where x is positive, else 0. The derivative is finite too."""
    return inverse(jnp.where(is_positive(x), x, jnp.inf))


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """Return a / b where b is at least the smallest normal float, else 0.

    It is accurate for a tiny b. It is also accurate for a huge a and b, unless a has more entries
    than b: it is then computed as a · (1 / b), where 1 / b may underflow.
    """
    return a * reciprocal(b) if a.size > b.size else a / jnp.where(is_positive(b), b, jnp.inf)


@ratio.defjvp
def _ratio_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b = primals[0], jnp.where(is_positive(primals[1]), primals[1], jnp.inf)
    r = divide(jnp.ones_like(b), b)
    q = a * r if a.size > b.size else divide(a, b)
    return q, (tangents[0] - q * tangents[1]) * r


def root(x: Array) -> Array:
    """Return √x where x is positive, else 0. The derivative is finite too."""
    return jnp.where(is_positive(x), jnp.sqrt(jnp.where(is_positive(x), x, 1)), 0)


def zeroed(x: Array, where: Array) -> Array:
    """Return x with 0 at the entries marked by `where`, but with the derivative of x everywhere.

    Use this function for entries that are known to be mere rounding error.
    """
    return override(where, x, 0)


def flush(x: Array, noise: Array | float) -> Array:
    """Return x with 0 where |x| ≤ noise, but with the derivative of x everywhere."""
    return zeroed(x, abs(x) <= noise)


def cancel(a: Array, b: Array) -> Array:
    """Return a − b, or exactly 0 where |a − b| ≤ 4 ε |a|. The derivative is that of a − b."""
    return flush(a - b, 4 * epsilon(a) * abs(a))


def without_rounding(total: Array, terms: Array) -> Array:
    """Return the sum `total`, or 0 where |total| ≤ ε^(2/3) · terms. The derivative is unchanged.

    `terms` is the sum of the absolute values of the numbers that were added up to give `total`.
    """
    return flush(total, worn(total) * terms)


def worn(like: Array) -> float:
    """Return the relative error allowed for rounding that accumulates over many steps: ε^(2/3)."""
    return epsilon(like) ** (2 / 3)


def epsilon(like: Array) -> float:
    """Return the gap between 1 and the next number of the array's dtype."""
    return float(jnp.finfo(like.dtype).eps)


def underflow_limit(like: Array) -> float:
    """Return the smallest normal float / ε in `like`'s dtype. Smaller sums may lose digits."""
    return float(jnp.finfo(like.dtype).tiny) / epsilon(like)


def leading(x: Array) -> Array:
    """Return x rounded to half its bits, so that the product of two such numbers is exact."""
    any_range = jnp.finfo(jnp.float64).nexp
    return lax.reduce_precision(x, any_range, (jnp.finfo(x.dtype).nmant + 1) // 2 - 1)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """Return x · 2^exponent without rounding, also where the power alone would overflow."""
    info = jnp.finfo(x.dtype)
    exponent = exponent.astype(f"int{info.bits}")
    for part in (exponent >> 1, exponent - (exponent >> 1)):
        x = x * lax.bitcast_convert_type((part + info.maxexp - 1) << info.nmant, x.dtype)
    return x
