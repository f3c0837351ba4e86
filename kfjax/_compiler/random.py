"""Normal random numbers that a CPU draws in its cache."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_BLOCK = 16_400  # numbers that stay in the cache together


def normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """`jax.random.normal`, which on a CPU makes five passes over its counters, and copies them."""
    plain = partial(jax.random.normal, shape=shape, dtype=dtype)
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.threefry_partitionable.value
    if not (usual and dtype == jnp.float32 and 2 * _BLOCK <= math.prod(shape) < 2**31):
        return plain(key)
    return lax.platform_dependent(key, cpu=partial(_in_blocks, shape=shape), default=plain)


@partial(jax.jit, static_argnames="shape")
def _in_blocks(key: Array, shape: tuple[int, ...]) -> Array:
    count, lowest = math.prod(shape), np.nextafter(np.float32(-1), np.float32(0))

    def block(start: Array) -> Array:
        bits = _threefry(jax.random.key_data(key), start + lax.iota(np.uint32, _BLOCK))
        unit = lax.bitcast_convert_type((bits >> 9) | np.float32(1).view(np.uint32), np.float32)
        return math.sqrt(2) * lax.erf_inv(jnp.maximum(lowest, (unit - 1) * (1 - lowest) + lowest))

    starts = jnp.arange(0, count, _BLOCK, dtype=np.uint32)
    return lax.map(block, starts).ravel()[:count].reshape(shape)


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
