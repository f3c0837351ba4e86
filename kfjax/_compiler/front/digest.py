"""A name for all that the reader sees of a program. It is the same in every process."""

import enum
import functools
import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from kfjax._compiler import keys, ops
from kfjax._compiler.front.reader import lower_level
from kfjax._compiler.ieee import is_ieee
from kfjax._compiler.program import Program

# No rule reads these: how to differentiate or batch, where to place, and what to call things. A
# key's type tells its `impl`.
_UNREAD = set(
    """accuracy bwd compiler_options_kvs concrete_mesh ctx_mesh dst_sharding ft_in ft_out
    fwd_jaxpr_thunk impl in_layouts in_shardings in_tree jvp_jaxpr_fun memory_space name out_layouts
    out_sharding out_shardings out_tree out_trees policy rule sharding
    """.split()  # noqa: SIM905
)
_dtype_name = functools.cache(str)  # NumPy works it out anew each time.


class _OpaqueError(Exception):
    """Two programs that differ in this might get the same name."""


def digest(program: Program) -> str | None:
    """None if the program holds something that can't be told from its likes."""
    try:
        return _Describer().describe(program)
    except _OpaqueError:
        return None


class _Describer:
    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}

    def describe(self, value: Any) -> str:
        if value is None or isinstance(value, int | str | enum.Enum | np.dtype):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.describe, value))})"
        if isinstance(value, float | np.generic):
            return _constant(value, np.asarray(value))
        if isinstance(value, type):  # such as jnp.float32
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, Program):
            return f"{value.options}:{self.describe(value.jaxpr)}"
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            raise _OpaqueError
        if id(value) not in self._known:
            self._known[id(value)] = value, hashlib.sha256(self._code(value).encode()).hexdigest()
        return self._known[id(value)][1]

    def _code(self, closed: Any) -> str:
        jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> list[Any]:
            for var in variables:
                numbers[var] = len(numbers)
            return [_type(var.aval) for var in variables]

        def use(var: Any) -> int | str:
            return _constant(var.val, var.aval) if isinstance(var, Literal) else numbers[var]

        parts: list[Any] = [define(jaxpr.constvars), define(jaxpr.invars)]
        parts.append([_constant(x, var.aval) for var, x in zip(jaxpr.constvars, consts)])
        for eqn in jaxpr.eqns:
            operands = list(map(use, eqn.invars))
            parts.append((self._operation(eqn), is_ieee(eqn), operands, define(eqn.outvars)))
        return repr([parts, list(map(use, jaxpr.outvars))])

    def _operation(self, eqn: Any) -> str:
        name = eqn.primitive.name
        if ops.unknown(eqn):
            return "unknown"  # Native code exists only if nothing needs its results.
        if name == "call_hi_primitive":
            return self.describe(lower_level(eqn))
        names = sorted(eqn.params.keys() - _UNREAD)
        return self.describe([name, *((key, eqn.params[key]) for key in names)])


def _type(aval: Any) -> tuple[Any, ...]:
    if not isinstance(aval, jax.core.ShapedArray):
        raise _OpaqueError
    return aval.shape, _dtype_name(aval.dtype), aval.weak_type


def _constant(value: Any, like: Any) -> str:
    if keys.is_key(like):
        with jax.core.eval_context():
            value, like = keys.as_words(value), keys.type_as_words(like)
    if not isinstance(dtype := like.dtype, np.dtype):
        raise _OpaqueError
    array = np.asarray(value).astype(dtype)
    return f"{_dtype_name(dtype)}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
