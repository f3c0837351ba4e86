"""Sums that keep their digits over millions of terms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, export, lax

_STRETCH = 1024  # the most terms that are added without compensation


class Sum(NamedTuple):
    """Kahan's compensated running sum, in which `excess` estimates `total` minus the exact sum."""

    total: Array
    excess: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], dtype: Any) -> "Sum":
        return cls(jnp.zeros(shape, dtype), jnp.zeros(shape, dtype))

    def add(self, term: Array) -> "Sum":
        term -= self.excess
        total = self.total + term
        excess = jnp.where(jnp.isfinite(total), (total - self.total) - term, 0)
        return Sum(total, lax.stop_gradient(excess))


def long_product(a: Array, b: Array) -> Array:
    """Return the sum over k of the outer products of a[k] and b[k], compensated if it is long."""
    if not export.is_symbolic_dim(a.shape[0]) and len(a) <= _STRETCH:
        return jnp.tensordot(a, b, (0, 0), precision=lax.Precision.HIGHEST)

    count: Any = (a.shape[0] + _STRETCH - 1) // _STRETCH
    length = _STRETCH if export.is_symbolic_dim(count) else -(-len(a) // count)

    def stretches(x: Array) -> Array:
        if export.is_symbolic_dim(missing := count * length - x.shape[0]) or missing:
            padding: Any = [(0, missing, 0)] + [(0, 0, 0)] * (x.ndim - 1)
            x = lax.pad(x, jnp.zeros((), x.dtype), padding)
        return x.reshape(count, length, *x.shape[1:])

    def add(running: Sum, pair: tuple[Array, Array]) -> tuple[Sum, None]:
        return running.add(long_product(*pair)), None

    start = Sum.of(a.shape[1:] + b.shape[1:], a.dtype)
    return lax.scan(add, start, (stretches(a), stretches(b)))[0].total
