"""Conversion of users' values to JAX arrays, with errors that say why a value is refused."""

import contextlib
import datetime
import decimal
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._calls.tracing import is_plain
from kfjax._compiler import standard_promotion

FLOATS = np.dtype(np.float32), np.dtype(np.float64)
_TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_array(name: str, value: Any) -> Array:
    """Return `value` as a JAX array of floats, or raise a `ValueError` that calls it `name`.

    Integers and Python numbers become weakly typed, so they take the precision of the arrays they
    meet. Missing entries become NaN. None, complex numbers and floats under 32 bits are refused.
    """
    if isinstance(value, Array) and value.dtype in FLOATS:
        return value
    array = as_numbers(name, value)
    if jnp.issubdtype(array.dtype, jnp.floating) and not _is_python(value):
        return _placed(array)
    if type(value) in (int, float, bool):
        return _placed(float(value))
    dtype = jnp.result_type(float)
    if not isinstance(array, Array):
        array = np.asarray(array, dtype)
    return lax.convert_element_type_p.bind(array, new_dtype=dtype, weak_type=True, sharding=None)


def as_numbers(name: str, value: Any) -> Any:
    """Return `value` as a JAX or NumPy array of reals in its own dtype. Masked or NA gives NaN.

    None, complex numbers, floats under 32 bits and non-numbers raise a `ValueError` about `name`.
    """
    if value is None:
        raise ValueError(f"{name} is missing: give an array of numbers.")
    array = value if isinstance(value, Array) else _gather(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(
            f"{name} must be real, but is {array.dtype}. "
            "Treat the real and imaginary parts as separate entries."
        )
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        raise ValueError(
            f"{name} is {array.dtype}, which has too few digits. Convert it to float32 or float64."
        )
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"{name} must hold numbers, but has dtype {array.dtype}.")
    return array


def as_key(key: Any) -> Array:
    """Return a single typed random key, given a typed or a legacy uint32 key.

    Anything else, including a batch of keys, raises a `ValueError`.
    """
    legacy = getattr(key, "dtype", None) == np.uint32 and key.ndim > 0
    typed = jax.random.wrap_key_data(jnp.asarray(key)) if legacy else key
    if not (isinstance(typed, Array) and jnp.issubdtype(typed.dtype, jax.dtypes.prng_key)):
        got = "None" if key is None else type(key).__name__
        raise ValueError(f"key must be a JAX random key, but is {got}. Use jax.random.key(seed).")
    if typed.shape:
        raise ValueError(
            f"key must be a single key, but has shape {typed.shape}. "
            "One key serves a whole batch; use jax.vmap to give each element its own."
        )
    return typed


def split_arrays(tree: Any) -> tuple[dict[int, Array], Callable[[dict[int, Array]], Any]]:
    """Return a dict of a pytree's JAX arrays by leaf index, and a function `restore(new)`.

    `restore` returns the pytree with the leaves in the dict `new` replaced, and the others kept.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, Array)}
    return arrays, lambda new: jax.tree.unflatten(
        structure, [new.get(i, x) for i, x in enumerate(leaves)]
    )


def as_jax(array: Any) -> Array:
    """Return `jnp.asarray(array)`, but as floats if its integers would overflow JAX's dtype."""
    if isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "iu":
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        array = array if (narrow == array).all() else array.astype(float)
    return _placed(array)


def _placed(array: Any) -> Array:
    """Return `jnp.asarray(array)`, without compiling a program for each shape in an eager call."""
    if is_plain() and type(array) in (np.ndarray, float):
        # Copy the array, since its owner may change it later.
        return jax.device_put(np.array(array) if np.ndim(array) else array)
    return jnp.asarray(array)


def convert_inputs(inputs: Any, convert: Callable[[Any], Any] = as_jax) -> Any:
    """Return `inputs` as a pytree of arrays, in which a nested list of numbers is one array.

    `convert` is applied to each array. By default, integers stay integers if they fit JAX's dtype.
    """

    def is_array(node: Any) -> bool:
        if isinstance(node, list):
            given = [x for x in node if not is_missing(x)]
            return all(map(is_array, given)) and bool(given or not node)
        return isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()

    def is_leaf(node: Any) -> bool:
        return isinstance(node, list) and is_array(node)

    return jax.tree.map(lambda x: convert(as_numbers("inputs", x)), inputs, is_leaf=is_leaf)


def is_missing(value: Any) -> bool:
    """Return whether a value is None or pandas' NA."""
    return value is None or type(value).__name__ == "NAType"


def _part(name: str, value: Any) -> Any:
    """Convert one item of a list for stacking: None or pandas' NA to NaN, and the rest to arrays.

    A Python number is returned as it is, so that it takes the precision of the other items. An item
    that doesn't hold real numbers raises a `ValueError` that calls the list `name`.
    """
    if is_missing(value):
        return np.nan
    return value if type(value) in (int, float, bool) else as_numbers(name, value)


def _is_python(value: Any) -> bool:
    """Return whether `value` is a Python int, float or bool, None or pandas' NA.

    A list, tuple or range counts too if all its items do, however deeply they are nested.
    """
    if isinstance(value, list | tuple | range):
        return all(map(_is_python, value))
    return type(value) in (int, float, bool) or is_missing(value)


def _gather(name: str, value: Any) -> Any:
    """Return a list, pandas object, or sparse or masked array as a dense NumPy array.

    None, NA and masked entries become NaN. A list that holds JAX arrays gives a JAX array. Dates,
    durations and rows of unequal length raise a `ValueError` that calls the value `name`.
    """
    if isinstance(value, list | tuple):
        return _from_list(name, value)
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    objects = array.dtype == object
    if array.dtype.kind in "mM" or (
        objects and any(isinstance(x, _TIME_TYPES) for x in array.flat)
    ):
        raise ValueError(
            f"{name} holds dates or durations, but must hold numbers. Convert time steps to your "
            "model's unit, as in np.diff(times) / np.timedelta64(1, 's')."
        )
    if objects:
        array = np.where(np.vectorize(is_missing, [bool])(array), np.nan, array)
    if objects and all(isinstance(x, numbers.Real | decimal.Decimal) for x in array.flat):
        array = array.astype(float)
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array


@standard_promotion
def _from_list(name: str, items: Sequence[Any]) -> Any:
    """Stack `items` along a new first axis, as a JAX array if any item is one, else a NumPy array.

    An item that is None or pandas' NA becomes NaN, in the shape of the others. Items of unequal
    shapes raise a `ValueError` that calls the list `name`.
    """
    if _is_python(items):
        with contextlib.suppress(ValueError):
            return _gather(name, np.array(items))
    parts = [_part(name, x) for x in items]
    shapes = {np.shape(part) for part, x in zip(parts, items) if not is_missing(x)}
    if len(shapes) > 1:
        raise ValueError(f"{name} has rows of unequal length. For tracks, use kfjax.stack_tracks.")
    if shapes.pop():
        row = next(part for part in parts if np.shape(part))
        parts = [
            np.full(row.shape, np.nan, np.result_type(row.dtype, 1.0)) if is_missing(x) else part
            for part, x in zip(parts, items)
        ]
    return (jnp if any(isinstance(part, Array) for part in parts) else np).array(parts)
