"""JAX's random primitives on the words of their keys, two for each key.

How the words are split and drawn from is left to JAX's own generator, so the bits are JAX's.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.random import threefry_prng_impl as generator

from kfjax._compiler.keys import is_key

# One of the two words of Threefry's result. As a single operation it keeps a graph small.
_word_p = Primitive("kfjax_threefry")
_word_p.def_abstract_eval(lambda first, *_, word: first)


def _threefry(*operands: Array) -> list[Array]:
    return [_word_p.bind(*jnp.broadcast_arrays(*operands), word=word) for word in range(2)]


def _counters(*, shape: Any, **_: Any) -> list[Array]:
    """Return the upper and lower words of each element's flat index, which is under 2³²."""
    zeros = jnp.zeros(shape, np.uint32)
    strides = [np.uint32(math.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    steps = (lax.broadcasted_iota(np.uint32, shape, k) * x for k, x in enumerate(strides))
    return [zeros, sum(steps, zeros)]


def _for_each(function: Callable[..., Array], rank: int, *args: Array) -> Array:
    for _ in range(rank):
        function = jax.vmap(function)
    return function(*args)


def _split(words: Array, *, shape: Any, **_: Any) -> Array:
    return _for_each(lambda key: generator.split(key, shape), words.ndim - 1, words)


def _bits(words: Array, *, bit_width: int, shape: Any, **_: Any) -> Array:
    return _for_each(
        lambda key: generator.random_bits(key, bit_width, shape), words.ndim - 1, words
    )


def _fold_in(words: Array, data: Array) -> Array:
    shape = lax.broadcast_shapes(words.shape[:-1], data.shape)
    operands = jnp.broadcast_to(words, (*shape, 2)), jnp.broadcast_to(data, shape)
    return _for_each(generator.fold_in, len(shape), *operands)


def on_words(eqn: Any) -> Callable[..., Any]:
    """Return a rule for an equation that only moves or compares keys: each word alone."""
    op, axes = eqn.primitive, [-1 if is_key(var.aval) else None for var in eqn.invars]
    params = {**eqn.params, **dict.fromkeys(eqn.params.keys() & {"sharding", "out_sharding"})}
    each = jax.vmap(partial(op.bind, **params), tuple(axes), -1)
    if op is lax.eq_p:
        return lambda *args: each(*args).all(-1)
    return (lambda *args: each(*args).any(-1)) if op is lax.ne_p else each


RULES: dict[str, Callable[..., Any]] = {
    "iota_2x32_shape": _counters,
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_seed": lambda seed, **_: _for_each(generator.seed, seed.ndim, seed),
    "random_split": _split,
    "threefry2x32": _threefry,
    **dict.fromkeys(["random_clone", "random_unwrap", "random_wrap"], lambda words, **_: words),
}
