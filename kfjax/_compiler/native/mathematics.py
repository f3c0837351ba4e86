"""Elementary functions on vectors of lanes."""

from collections.abc import Callable
from functools import partial

from kfjax._compiler.native.ir import Value
from kfjax._compiler.native.machine import library_call


def _from_library(name: str, *args: Value) -> Value:
    return library_call(name + "f" * (args[0].dtype.itemsize == 4), *args)


_NAMES = "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log"
_NAMES += " log1p log2 pow sin sinh tan tanh"

# By the names of JAX's primitives.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    name: partial(_from_library, name) for name in _NAMES.split()
}
FUNCTIONS["rem"] = partial(_from_library, "fmod")
