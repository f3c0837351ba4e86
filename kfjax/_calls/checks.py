"""Checks of shapes and options, which raise while tracing. `faults` checks values."""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls.convert import as_array
from kfjax._calls.types import Diagonal, matrix_of
from kfjax._compiler import ieee_arithmetic, standard_promotion
from kfjax._compiler.broadcasting import broadcast_shapes

VECTOR_HINT = (
    "For variances, use kfjax.Diagonal(variances). "
    "For standard deviations, use kfjax.diagonal_covariance(sigmas)."
)


def vector(name: str, value: Any, size: int | None = None, match: str = "") -> Array:
    """Return `value` as floats (..., size), or raise a `ValueError` that calls it `name`.

    A scalar becomes shape (1,), and a `size` of None allows any length above 0. In the error,
    `match` names what fixes the size.
    """
    given = as_array(name, value)
    array = jnp.atleast_1d(given) if given.ndim == 0 else given
    if size is not None and array.shape[-1] != size:
        hint = " For a column vector, drop its last axis." if given.shape[-2:] == (size, 1) else ""
        raise ValueError(
            f"{name} must have shape (..., {size}) to match {match}, "
            f"but has shape {given.shape}.{hint}"
        )
    if array.shape[-1] == 0:
        raise ValueError(f"{name} must have at least one entry, but has shape {given.shape}.")
    return array


def matrix(
    name: str,
    value: Any,
    rows: int | None = None,
    columns: int | None = None,
    match: str = "",
    *,
    square: bool = False,
    hint: str = "",
) -> Array:
    """Return `value` as floats (..., rows, columns), or raise a `ValueError` that calls it `name`.

    A scalar becomes shape (1, 1). None allows any size above 0, and `square` requires equal sizes.
    In the error, `match` names what fixes the sizes, and `hint` is appended if the value has too
    few axes or isn't square.
    """
    given = as_array(name, value)
    array = given.reshape(1, 1) if given.ndim == 0 else given
    shape = array.shape[-2:]
    fits = len(shape) == 2 and all(w in (None, s) and s for w, s in zip((rows, columns), shape))
    if not fits or (square and shape[0] != shape[1]):
        wanted = (
            f"{rows or ('n' if square else 'rows')}, {columns or ('n' if square else 'columns')}"
        )
        reason = f" to match {match}" if match else ""
        hint = hint if given.ndim < 2 or shape[0] != shape[1] else ""
        problem = f"{name} must have shape (..., {wanted}){reason}, but has shape {given.shape}."
        raise ValueError(f"{problem} {hint}".strip())
    return array


def square(name: str, value: Any, size: int | None = None, match: str = "") -> Array:
    """Return `value` as floats (..., size, size), or raise a `ValueError` that calls it `name`.

    A scalar becomes shape (1, 1), and a `size` of None allows any above 0. In the error, `match`
    names what fixes the size.
    """
    return matrix(name, value, size, size, match, square=True)


@standard_promotion
def covariance(name: str, value: Any, size: int | None = None, match: str = "") -> Array:
    """Check only a covariance's shape, and return it as (..., size, size), expanding a `Diagonal`.

    A `size` of None allows any above 0. A `ValueError` calls the value `name`, and `match` names
    what fixes the size.
    """
    return matrix_of(noise(name, value, size, match))


def noise(name: str, value: Any, size: int | None = None, match: str = "") -> Array | Diagonal:
    """Check a covariance's shape, and return it as floats (..., size, size) or as a `Diagonal`.

    A `Diagonal` stays one, with variances (..., size). A `size` of None allows any above 0. A wrong
    shape raises a `ValueError` that calls the value `name`, and says that it must match `match`.
    """
    if isinstance(value, Diagonal):
        return Diagonal(vector(f"{name}.variances", value.variances, size, match))
    return matrix(name, value, size, size, match, square=True, hint=VECTOR_HINT)


def width(cov: Array | Diagonal) -> int:
    """Return the dimension of the random vector that a covariance describes."""
    return (cov.variances if isinstance(cov, Diagonal) else cov).shape[-1]


def own_axes(cov: Array | Diagonal) -> int:
    """Return the number of a covariance's non-batch axes: 1 for a `Diagonal`, and otherwise 2."""
    return 1 if isinstance(cov, Diagonal) else 2


def pair(name: str, value: Any) -> tuple[Any, Any]:
    """Return `value`, a tuple (mean, cov), or raise a `ValueError` that calls it `name`.

    Any tuple of two passes. Its items aren't checked.
    """
    if not (isinstance(value, tuple) and len(value) == 2):
        raise ValueError(
            f"{name} must be a kfjax.Gaussian(mean, cov), but is {type(value).__name__}."
        )
    return value


def sized(name: str, array: Array | Diagonal) -> str:
    """Return the phrase "{name}, which has shape {array.shape}", for use in an error message.

    For a `Diagonal`, the phrase describes `name.variances`.
    """
    if isinstance(array, Diagonal):
        return sized(f"{name}.variances", array.variances)
    return f"{name}, which has shape {array.shape}"


def option(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}."
        )
    return value


def count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as a Python integer from `least` to `most`, both included.

    Anything else raises a `ValueError` that calls it `name`. If `least` is 0, a symbolic dimension
    of `jax.export` is returned unchecked.
    """
    if least == 0 and jax.export.is_symbolic_dim(value):
        return cast(int, value)
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(
            f"{name} must be a Python integer, but is {value!r}. Under jit, make it static."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, but is {number:,}.")
    return number


def number(name: str, value: Any) -> float:
    """Return `value` as a finite Python float, or raise a `ValueError` that calls it `name`."""
    try:
        if np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a finite Python number, but is {value!r}.")


def shape(name: str, value: Any) -> tuple[int, ...]:
    """Return `value`, an integer or a sequence of them, as a tuple of Python integers ≥ 0.

    Symbolic dimensions pass too. Anything else raises a `ValueError` that calls the value `name`.
    """
    sizes = value if isinstance(value, tuple | list | range) or np.ndim(value) else (value,)
    return tuple(count(name, size, least=0) for size in sizes)


def indices(
    name: str, value: Any, number: int, size: int, what: str = "the size of the state"
) -> tuple[int, ...]:
    """Return `value` as a tuple of `number` distinct Python integers from 0 to `size` − 1.

    Anything else raises a `ValueError` that calls the value `name`, and describes `size` by `what`.
    """
    chosen = shape(name, value)
    if len(chosen) != number or len(set(chosen)) != number or max(chosen) >= size:
        raise ValueError(
            f"{name} must be {number} different indices below {size}, {what}, but is {chosen}."
        )
    return chosen


def fraction(name: str, value: Any) -> float:
    """Return `value` as a Python float in [0, 1], or raise a `ValueError` that calls it `name`."""
    if not 0 <= (value := number(name, value)) <= 1:
        raise ValueError(f"{name} must be a fraction from 0 to 1, but is {value}.")
    return value


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{name} must be a function, but is {type(value).__name__}.")
    return value


def broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the broadcast of the shapes in `batches`, which maps argument names to batch shapes.

    If they don't broadcast, raise a `ValueError` that lists the names and shapes.
    """
    try:
        return broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} has {batch}" for name, batch in batches.items() if batch)
        raise ValueError(
            f"The batch axes don't broadcast: {listed}. Give them equal sizes, or size 1."
        ) from None


def vector_valued(
    name: str, f: Callable[..., Any], size: int | None = None, match: str = ""
) -> Callable[..., Array]:
    """Wrap `f` so that it returns one vector (size,) in the dtype of its first argument.

    A scalar result becomes shape (1,), and a `size` of None allows any length above 0. Any other
    shape raises a `ValueError`, in which `name` stands for `f` and `match` for what fixes the size.
    """

    def converted(x: Array, *rest: Array) -> Array:
        with ieee_arithmetic():
            value = vector(f"The result of {name}", f(x, *rest), size, match)
        if value.ndim > 1:
            raise ValueError(f"{name} must return one vector, but returned shape {value.shape}.")
        return value.astype(x.dtype)

    return converted
