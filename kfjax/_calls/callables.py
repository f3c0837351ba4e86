"""Users' functions that are pytrees, such as a `Partial` or an Equinox module."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from kfjax._calls.convert import split_arrays


@jax.tree_util.register_pytree_node_class
class _Hidden:
    """A pytree node without leaves, which holds a function as static data."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        return (), self.function

    @classmethod
    def tree_unflatten(cls, function: Any, _: Any) -> "_Hidden":
        return cls(function)


def hide_functions(value: Any) -> Any:
    """Return a callable pytree with its function leaves, such as activations, made static.

    `jit` refuses a leaf that is a function. A value that isn't callable is returned unchanged.
    """
    if not callable(value):
        return value
    return jax.tree.map(lambda leaf: _Hidden(leaf) if callable(leaf) else leaf, value)


def show_functions(value: Any) -> Any:
    """Return a pytree from `hide_functions` with its static functions turned back into leaves."""

    def is_hidden(node: Any) -> bool:
        return isinstance(node, _Hidden)

    if not (callable(value) or is_hidden(value)):
        return value
    return jax.tree.map(lambda x: x.function if is_hidden(x) else x, value, is_leaf=is_hidden)


@jax.tree_util.register_pytree_node_class
class _OfArrays:
    """A wrapper that forwards calls to a callable pytree, but has only its JAX arrays as leaves.

    `arrays` maps leaf indices to those arrays, and `restore(arrays)` rebuilds the callable.
    """

    def __init__(self, arrays: dict[int, Array], restore: Callable[[Any], Any]) -> None:
        self._arrays, self._restore = arrays, restore

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._restore(self._arrays)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._restore(self._arrays), name)

    def tree_flatten(self) -> tuple[list[dict[int, Array]], Any]:
        return [self._arrays], self._restore

    @classmethod
    def tree_unflatten(cls, restore: Any, children: Any) -> "_OfArrays":
        return cls(children[0], restore)


def traceable(value: Any) -> Any:
    """Wrap a callable pytree so that only its JAX arrays are traced, not flags, sizes or names.

    A value that isn't callable, or has only JAX arrays and functions as leaves, is returned
    unchanged. So is a `Partial`, all of whose numbers are therefore traced.
    """
    if not callable(value) or isinstance(value, Partial):
        return value
    if all(isinstance(leaf, Array) for leaf in jax.tree.leaves(hide_functions(value))):
        return value
    return _OfArrays(*split_arrays(value))
