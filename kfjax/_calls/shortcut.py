"""A fast path that sends eager calls on arrays straight to compiled code.

Conversions and shape checks depend only on the types of the arguments. So the whole public function
is traced once for each signature, and later calls only dispatch and read the faults.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from kfjax._calls.convert import FLOATS
from kfjax._calls.deferral import collecting
from kfjax._calls.faults import Faults
from kfjax._calls.padding import Sizes
from kfjax._calls.tracing import is_plain
from kfjax._compiler import standard_promotion

Function = TypeVar("Function", bound=Callable[..., Any])


def shortcut(*static: str, pads: bool = True) -> Callable[[Function], Function]:
    """Return a decorator that compiles a public function as a whole for eager calls.

    The function must be traceable in all arguments but the keyword arguments named in `static`. It
    runs as ordinary Python if `jit` would alter or refuse an argument (lists, integers, pandas
    objects, users' functions). It also does so if tracing raises a ValueError, so that the message
    describes the arguments as they were given. If `pads` is set, it does so too once the batch
    shape keeps changing, so that `evaluate` can pad the batch and avoid recompiling.
    """

    def decorate(function: Any) -> Any:
        function = standard_promotion(function)

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            if is_plain() and (found := _try(function, static, pads, args, kwargs)) is not None:
                result, faults = found
                for each in faults:
                    each.report()
                return result
            return function(*args, **kwargs)

        return wrapper

    return cast(Callable[[Function], Function], decorate)


def _try(
    function: Any, static: tuple[str, ...], pads: bool, args: Any, kwargs: dict[str, Any]
) -> Any:
    """Return the pair of `function(*args, **kwargs)`, run under `jit`, and its value checks.

    The checks are a list of `Faults`, for the caller to raise from. `static` names the static
    keyword arguments. Return None, so that the caller runs the function as ordinary Python, if:

    - an argument isn't made of JAX arrays, NumPy or Python floats, None and kfjax's classes,
    - a static argument isn't None, a bool, int, str, function or a tuple of them,
    - tracing raises a `ValueError`, or
    - `pads` is set, several shapes are compiled already, and the arrays are small and of new
      shapes. Padding their batch to a standard size is then cheaper than compiling again.
    """
    options: tuple[tuple[str, Any], ...] = ()
    if static:
        options = tuple((name, kwargs[name]) for name in static if name in kwargs)
        kwargs = {name: value for name, value in kwargs.items() if name not in static}
        if not all(_is_option(value) for _, value in options):
            return None
    leaves, structure = jax.tree.flatten((*args, *kwargs.values()))
    for leaf in leaves:
        kind: Any = type(leaf)
        if not (leaf.dtype in FLOATS if kind is np.ndarray else _passes(kind)):
            return None
    try:
        call, sizes = _compiled(function, structure, tuple(kwargs), options)
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in leaves])
        if pads and sizes.pads(tuple([shape[1:][-1:] for shape in shapes]), shapes, leaves):
            return None
        return call(*leaves)
    except ValueError:
        return None


@functools.lru_cache(512)
def _compiled(function: Any, structure: Any, names: tuple[str, ...], options: Any) -> Any:
    """Return a jitted `call(*leaves)` of `function`, and a `Sizes` record for its argument shapes.

    `call` returns the function's result and a list of `Faults`, the value checks made within it.
    A `ValueError` is raised if an argument has a pytree node from outside kfjax, such as a list,
    or a node that holds a function.

    Args:
        structure: The treedef of a tuple of the positional, then the keyword arguments' values.
        names: The keywords of the last values in that tuple.
        options: The static keyword arguments, as pairs (name, value).
    """
    if not all(map(_is_own, structure.children())):
        raise ValueError  # Returning None would keep the user's objects alive as a cache key.

    def call(*leaves: Array) -> tuple[Any, list[Faults]]:
        values = jax.tree.unflatten(structure, leaves)
        count = len(values) - len(names)
        named = dict(zip(names, values[count:]), **dict(options))
        with collecting() as faults:
            return function(*values[:count], **named), faults

    call.__name__ = function.__name__
    return jax.jit(call), Sizes()


@functools.lru_cache(256)
def _passes(kind: type) -> bool:
    """Return whether `kind` is a JAX array type, `float`, `np.float32` or `np.float64`.

    A leaf of such a type can go straight to `jit`, without kfjax's own conversion.
    """
    return issubclass(kind, Array) or kind in (float, np.float32, np.float64)


def _is_option(value: Any) -> bool:
    """Return whether a value can be a cache key: None, a bool, int, str, function or tuple of them.

    Floats can't, since 2.0 equals 2.
    """
    if type(value) is tuple:
        return all(map(_is_option, value))
    return value is None or type(value) in (bool, int, str, FunctionType)


def _is_own(structure: Any) -> bool:
    """Return whether every inner node of the treedef `structure` is None or one of kfjax's classes.

    It is False too if a node's static data holds a function. A bare leaf gives True.
    """
    if (node := structure.node_data()) is None or node[0] is type(None):
        return True
    own = node[0].__module__.startswith("kfjax.") and not _holds_function(node[1])
    return own and all(map(_is_own, structure.children()))


def _holds_function(static: Any) -> bool:
    if dataclasses.is_dataclass(static) and not callable(static):
        return _holds_function(tuple(vars(static).values()))
    if isinstance(static, tuple | list):
        return any(map(_holds_function, static))
    return callable(static)
