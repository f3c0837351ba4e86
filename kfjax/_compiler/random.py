"""Random numbers, drawn in registers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from kfjax._compiler.members import map_members

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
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
    if not (usual and dtype == jnp.float32 and many):
        return theirs(key, shape, dtype)
    starts = jnp.arange(0, count, _TOGETHER, dtype=np.uint32)
    numbers = map_members(ours, (jax.random.key_data(key), starts), (0, 1), _TOGETHER)
    return numbers.ravel()[:count].reshape(shape)


def _uniform(words: Array, start: Array) -> Array:
    bits = _threefry(words, start + lax.iota(np.uint32, _TOGETHER))
    return lax.bitcast_convert_type((bits >> 9) | np.float32(1).view(np.uint32), np.float32) - 1


def _normal(words: Array, start: Array) -> Array:
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    signed = _uniform(words, start) * (1 - lowest) + lowest
    return math.sqrt(2) * lax.erf_inv(jnp.maximum(lowest, signed))


def _threefry(words: Array, counters: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), its two halves folded into one."""
    first, second = words
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = first, counters + second
    for block in range(5):
        for distance in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << distance) | (b >> (32 - distance)))
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + (block + 1))
    return a ^ b
