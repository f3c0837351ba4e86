"""Special functions, in terms of the elementary ones."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6  # B₂ to B₁₄


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _sin_pi(x: Array) -> Array:
    whole = jnp.round(x)
    return jnp.where(x == whole, 0 * x, _alternate(whole, jnp.sin(jnp.pi * (x - whole))))


def _cos_pi(x: Array) -> Array:
    whole = jnp.round(x)
    rest = 0.5 - abs(x - whole)
    return jnp.where(rest == 0, 0, _alternate(whole, jnp.sin(jnp.pi * rest)))


def _alternate(whole: Array, x: Array) -> Array:
    return jnp.where(jnp.round(whole / 2) == whole / 2, x, -x)


def _digamma(x: Array) -> Array:
    """By reflection, ψ(y) = ψ(y + 1) − 1 / y, and the asymptotic series."""
    steps, terms = (10, 7) if x.dtype.itemsize == 8 else (4, 4)
    y, rest = jnp.where(x < 0, 1 - x, x), x - jnp.round(x)
    far = y + steps
    series = [0, *(B / (2 * k) for k, B in enumerate(_BERNOULLI[:terms], 1))]
    psi = jnp.log(far) - 0.5 / far - _polynomial(far**-2, *series)  # type: ignore[arg-type]
    psi -= sum(1 / (y + k) for k in range(steps - 1, 0, -1)) + 1 / y
    reflected = jnp.where(rest == 0, jnp.nan, psi - jnp.pi / jnp.tan(jnp.pi * rest))
    return jnp.where(x < 0, reflected, psi)


def _next_after(x: Array, y: Array) -> Array:
    """Step by one in the bits, which order the floats of each sign. Denormals are kept."""
    kind = np.dtype(f"i{x.dtype.itemsize}")
    a, b = (lax.bitcast_convert_type(each, kind) for each in jnp.broadcast_arrays(x, y))
    sign, size = np.iinfo(kind).min, np.iinfo(kind).max
    inwards = ((a ^ b) < 0) | ((a & size) > (b & size))
    moved = jnp.where(a & size == 0, (b & sign) | 1, jnp.where(inwards, a - 1, a + 1))
    stepped = jnp.where((a == b) | ((a | b) & size == 0), b, moved)
    return jnp.where((x != x) | (y != y), np.nan, lax.bitcast_convert_type(stepped, x.dtype))


RULES: dict[str, Callable[..., Any]] = {
    "cospi": _cos_pi,
    "cumlogsumexp": partial(lax.associative_scan, jnp.logaddexp),
    "digamma": _digamma,
    "nextafter": _next_after,
    "polynomial": _polynomial,
    "sinpi": _sin_pi,
}
