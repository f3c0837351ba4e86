"""Conversion between a user's pytree and plain arrays of fixed shapes and types."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls.convert import as_numbers

_FLOATS = float, np.float32
_STAMPS, _LATEST = 1e8, 1e19  # Unix, GPS and J2000 times lie between, in seconds to nanoseconds.
_TAKES = {"b": "b", "i": "biu", "u": "biu", "f": "biuf"}  # the dtype kinds that each accepts


class Tree:
    """The structure, shapes and types of an example pytree.

    Attributes:
        name: The pytree's name in error messages.
        paths: The key paths of the leaves.
        specs: The shapes and types of the stored leaves. A random key is stored as integer data.
    """

    def __init__(self, name: str, example: Any) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten_with_path(example)
        self.name, self.paths = name, [path for path, _ in leaves]
        self.specs = [jax.eval_shape(stored, x) for _, x in leaves]
        self._keys = {k: jax.random.key_impl(x) for k, (_, x) in enumerate(leaves) if _is_key(x)}

    def label(self, position: int) -> str:
        return self.name + jax.tree_util.keystr(self.paths[position])

    def join(self, arrays: list[Any]) -> Any:
        """Return the pytree with the example's structure and the leaves `arrays`.

        Where the example has a random key, the list's integer data is replaced in place by a key.
        """
        for position, impl in self._keys.items():
            arrays[position] = jax.random.wrap_key_data(arrays[position], impl=impl)
        return self.structure.unflatten(arrays)

    def fill(self, arrays: Sequence[np.ndarray], tree: Any) -> None:
        """Copy the leaves of `tree` in place into `arrays`, which has one array for each leaf.

        Raise a `ValueError` unless `tree` has the structure of the example pytree that `self`
        describes, and its leaves fit the example's shapes and dtypes.
        """
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(
                f"{self.name} must have the structure of its example, {self.structure}, "
                f"but has {jax.tree.structure(tree)}."
            ) from None
        for position, x in enumerate(leaves):
            array = arrays[position]
            if type(x) is np.ndarray:
                fits = x.shape == array.shape and (
                    x.dtype is array.dtype
                    or (x.dtype.kind == array.dtype.kind == "f" and np.vdot(x, x) < _STAMPS**2)
                )
            else:
                fits = not array.ndim and isinstance(x, _FLOATS) and array.dtype.kind == "f"
                fits = fits and not abs(x) >= _STAMPS
            array[...] = x if fits else self._converted(position, x)

    def _converted(self, position: int, leaf: Any) -> np.ndarray:
        """Return `leaf` as a NumPy array, or raise unless it fits the example's leaf at `position`.

        The shapes must be equal, but a scalar fits any shape of size 1. A float doesn't fit an
        integer type, and only a bool fits bool. It also raises for an integer that would overflow,
        and for a likely time stamp, from 10⁸ to 10¹⁹, that would be converted to float32. The
        result keeps its own shape and dtype.
        """
        name, spec = self.label(position), self.specs[position]
        x = np.asarray(stored(leaf) if _is_key(leaf) else as_numbers(name, leaf))
        shaped = x.shape == spec.shape or (not x.ndim and spec.size == 1)
        if not shaped or x.dtype.kind not in _TAKES[spec.dtype.kind]:
            raise ValueError(
                f"{name} must be {spec.dtype} of shape {spec.shape}, as its example is, but is "
                f"{x.dtype} of shape {x.shape}."
            )
        return _within_range(name, x, spec.dtype)


def as_example(name: str, tree: Any) -> Any:
    """Return the pytree with its leaves as JAX arrays. A nested list of numbers counts as one leaf.

    A `ValueError` that calls the tree `name` is raised for a leaf that isn't real numbers, for an
    integer that overflows JAX's dtype, and for a likely time stamp, from 10⁸ to 10¹⁹, that would be
    converted to float32.
    """

    def is_numbers(node: Any) -> bool:
        if isinstance(node, list):
            return bool(node) and all(map(is_numbers, node))
        return isinstance(node, numbers.Number)

    def convert(path: Any, x: Any) -> Array:
        if isinstance(x, Array):
            return x
        label = name + jax.tree_util.keystr(path)
        given = as_numbers(label, x)
        given = _within_range(label, given, jax.dtypes.canonicalize_dtype(given.dtype))
        return jnp.asarray(x if type(x) in (int, float) else given)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_numbers)


def stored(x: Any) -> Any:
    """Return a leaf as it is stored: a random key as its integer data, anything else unchanged."""
    return jax.random.key_data(x) if _is_key(x) else x


def _within_range(name: str, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind in "iu" and (x.astype(dtype) != x).any():
        raise ValueError(f"{name} holds an integer that doesn't fit its type, {dtype}.")
    if dtype == np.float32 and x.dtype != dtype and ((x >= _STAMPS) & (x < _LATEST)).any():
        raise ValueError(
            f"{name} holds a number as large as a Unix time, whose changes float32 would round "
            "away. Give time differences, or convert it to float32 yourself if that does no harm."
        )
    return x


def _is_key(x: Any) -> bool:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
