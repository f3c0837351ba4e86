"""pandas objects that a traced function can compute with. They keep all of their methods."""

import functools
import operator
import sys
from typing import Any

import jax

from kfjax._calls.convert import as_array

_ARITHMETIC = "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"
_COMPARISONS = "lt", "le", "gt", "ge", "eq", "ne"


def yielding(value: Any) -> Any:
    """Return a Series or DataFrame as a subclass that acts as an array when it meets a tracer.

    Any other value is returned unchanged.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None or type(value) not in (pandas.Series, pandas.DataFrame):
        return value
    return _classes(pandas)[value.ndim - 1](value).__finalize__(value)


@functools.cache
def _classes(pandas: Any) -> tuple[type, type]:
    def subclass(base: type, index: int) -> type:
        members = {
            "__jax_array__": lambda self: as_array("A pandas object in args", self),
            "_constructor": property(lambda _: classes[index]),
            "_constructor_sliced" if index else "_constructor_expanddim": property(
                lambda _: classes[1 - index]
            ),
        }
        members |= {f"__{x}__": _operator(base, x, "") for x in _ARITHMETIC + _COMPARISONS}
        members |= {f"__r{x}__": _operator(base, x, "r") for x in _ARITHMETIC}
        return type(base.__name__, (base,), members)

    classes = subclass(pandas.Series, 0), subclass(pandas.DataFrame, 1)
    return classes


def _operator(base: type, name: str, reflected: str) -> Any:
    """Return an operator method that uses JAX if the other operand is a tracer, else pandas."""

    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, jax.core.Tracer):
            return getattr(base, f"__{reflected}{name}__")(self, other)
        pair = self.__jax_array__(), other
        return getattr(operator, name)(*pair[:: -1 if reflected else 1])

    return method
