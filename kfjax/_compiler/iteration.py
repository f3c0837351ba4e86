"""The loops that algorithms are written with: over time, and over the rows of a matrix."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes

Carry = TypeVar("Carry")


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any, **options: Any
) -> tuple[Carry, Any]:
    """`lax.scan` over time. Its gradient stores only the carry, and recomputes each step."""
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, xs, **options)


def sweep(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, count: int
) -> tuple[Carry, Any]:
    """`lax.scan` over the row indices 0 to count - 1, unrolled if they are few."""
    if count > sizes.SCALAR:
        return lax.scan(step, carry, jnp.arange(count))
    rows, step = [], jax.jit(step) if count > 1 else step
    for index in range(count):
        carry, row = step(carry, index)
        rows.append(row)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *rows)


def counted(steps: int) -> Array:
    """A series' length, as a number that is found at run time.

    As a constant it would be part of the machine code, which other lengths then couldn't reuse.
    """
    return lax.scan(lambda count, _: (count + 1, None), jnp.int32(0), jnp.zeros(steps))[0]
