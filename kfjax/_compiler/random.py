"""Random numbers, drawn in registers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike

from kfjax._compiler import sizes
from kfjax._compiler.members import in_whole_program, map_members

_MANY = 2**15  # numbers, which repay compiling a program for them
_MANY_OFTEN = 2**8
_TOGETHER = 4  # numbers, so that each one's long chain of operations hides the others'


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike, often: bool = False) -> Array:
    """`jax.random.normal`, which on a CPU makes five passes over its counters, and copies them.

    Args:
        often: Whether they are drawn at each step of a run, so that fewer repay the compiling.
    """
    return _drawn(jax.random.normal, _normal, key, shape, dtype, often)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`jax.random.uniform` likewise, for each step of a run."""
    return _drawn(jax.random.uniform, _uniform, key, shape, dtype, True)


def _drawn(theirs: Any, ours: Any, key: Array, shape: Any, dtype: DTypeLike, often: bool) -> Array:
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    count, least = math.prod(shape), _MANY_OFTEN if often else _MANY
    many = not jax.export.is_symbolic_dim(count) and least <= count < 2**31
    # Within a program that is compiled in one piece, JAX's own draws are native code too.
    inlined = many and in_whole_program.get() and max(shape) <= sizes.CACHED
    if inlined or not (usual and dtype == jnp.float32 and many):
        return theirs(key, shape, dtype)
    starts = jnp.arange(0, count, _TOGETHER, dtype=np.uint32)
    numbers = map_members(ours, (jax.random.key_data(key), starts), (0, 1), _TOGETHER)
    return numbers.ravel()[:count].reshape(shape)


def _uniform(words: Array, start: Array) -> Array:
    counters = start + lax.iota(np.uint32, _TOGETHER)
    # JAX's `vmap` of the hash fails unless all of its operands have the batch axis.
    first, second, upper = (0 * counters + word for word in (*words, np.uint32(0)))
    bits = jnp.bitwise_xor(*threefry2x32_p.bind(first, second, upper, counters))
    return lax.bitcast_convert_type((bits >> 9) | np.float32(1).view(np.uint32), np.float32) - 1


def _normal(words: Array, start: Array) -> Array:
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    signed = _uniform(words, start) * (1 - lowest) + lowest
    return math.sqrt(2) * lax.erf_inv(jnp.maximum(lowest, signed))
