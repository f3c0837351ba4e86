"""Random keys of JAX's default generator, which native code holds as two 32-bit words each."""

from typing import Any

import jax
import numpy as np
from jax import Array

GENERATOR = "threefry2x32"
KEY = jax.random.key_dtype(GENERATOR)


def is_key(x: Any) -> bool:
    dtype = getattr(x, "dtype", None)
    return not isinstance(dtype, np.dtype | None) and dtype == KEY


def type_as_words(aval: Any) -> Any:
    """Return a type, but that of the words (..., 2) in place of an array of keys."""
    return jax.core.ShapedArray((*aval.shape, 2), np.dtype(np.uint32)) if is_key(aval) else aval


def as_words(x: Array) -> Array:
    return jax.random.key_data(x) if is_key(x) else x


def restored(words: Array, like: Any) -> Array:
    """The inverse of `as_words`, for an array of that type."""
    return jax.random.wrap_key_data(words, impl=GENERATOR) if is_key(like) else words
