"""What a traced function computes, as a key for compiled code that is never differentiated.

Two jaxprs with equal structures and equal constants compute the same. A structure holds no array
and no function. Derivative rules are left out of it, since what they added to a trace is already
among its equations.
"""

import enum
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding

from kfjax._compiler import sizes
from kfjax._compiler.program import Program

_FIXED = "kfjax_fixed_"
_TRANSFORMATION_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule", "in_tree", "out_tree"},
    "remat2": {"policy"},
}
_VALUES = (type(None), int, str, bytes, np.dtype, enum.Enum, jax.core.ShapedArray)
_PLACEMENTS = (Sharding, Mesh, AbstractMesh, PartitionSpec)
# Immutable, but not all of them are exported.
_JAX_VALUES = {"UnspecifiedValue", "PRNGImpl", "Layout", "DotAlgorithm", "_ScalarMeta"}


class UnknownParameterError(Exception):
    """An equation holds something, such as a callback, that might differ unnoticed."""


class Structure:
    """A tuple that is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.parts == other.parts


class Constant(NamedTuple):
    """A literal, or an array that a jaxpr closes over.

    Attributes:
        inside: The equations around it, outermost first.
    """

    value: Any
    aval: Any
    inside: tuple[Any, ...] = ()


class Fingerprint(NamedTuple):
    """A jaxpr's constants come in order: those it closes over, each equation's, its results'.

    An equation's are its literals, followed by those of its parameters in order of name.
    """

    structure: Structure
    constants: list[Constant]


def is_small_constant(value: Any) -> bool:
    """Whether a value may be written into code, where its zeros and ones save arithmetic."""
    return (
        not isinstance(value, jax.core.Tracer)
        and math.prod(np.shape(value)) <= sizes.ENTRIES
        and not jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)
        and getattr(value, "is_fully_addressable", True)
    )


def fixed(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a module's function that never changes. It may hold callbacks: its name is key."""

    def named(*args: Any) -> Any:
        return function(*args)

    named.__name__ = f"{_FIXED}{function.__module__}.{function.__qualname__}"
    return jax.jit(named)


def opened(code: Any) -> tuple[Any, Any]:
    """The jaxpr and the constants of a `Program`, or of a jaxpr that may be closed."""
    closed = code.jaxpr if isinstance(code, Program) else code
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


class Fingerprints:
    """Takes the fingerprints of jaxprs and programs, each only once.

    It traces every program that it meets, so remove dead code first.
    """

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Fingerprint]] = {}

    def of(self, code: Any) -> Fingerprint:
        if id(code) not in self._known:
            self._known[id(code)] = code, self._take(*opened(code))
        return self._known[id(code)][1]

    def parameters(self, eqn: Any) -> tuple[Hashable, list[Constant]]:
        """The structure and the constants of an equation's parameters."""
        name, found = eqn.primitive.name, list[Constant]()
        if name == "jit" and eqn.params["name"].startswith(_FIXED):
            return eqn.params["name"], found
        names = sorted(eqn.params.keys() - _TRANSFORMATION_RULES.get(name, set()))
        return tuple((key, self._describe(eqn.params[key], found)) for key in names), found

    def _take(self, jaxpr: Any, consts: Any) -> Fingerprint:
        constants = [Constant(x, var.aval) for var, x in zip(jaxpr.constvars, consts)]
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for var in variables:
                numbers[var] = len(numbers)
            return tuple(var.aval for var in variables)

        def use(var: Any) -> Hashable:
            if not isinstance(var, Literal):
                return numbers[var]
            constants.append(Constant(var.val, var.aval))
            return var.aval

        parts = [define(jaxpr.constvars), define(jaxpr.invars)]
        for eqn in jaxpr.eqns:
            operands = tuple(map(use, eqn.invars))
            parameters, nested = self.parameters(eqn)
            constants += [Constant(x, aval, (eqn, *inside)) for x, aval, inside in nested]
            parts.append((eqn.primitive, eqn.ctx, operands, parameters, define(eqn.outvars)))
        parts.append(tuple(map(use, jaxpr.outvars)))
        return Fingerprint(Structure(tuple(parts)), constants)

    def _describe(self, value: Any, found: list[Constant]) -> Hashable:
        kind: Any = type(value)
        if _is_value(kind):
            return kind, value
        if isinstance(value, tuple | list):
            return kind, *(self._describe(each, found) for each in value)
        if isinstance(value, Jaxpr | ClosedJaxpr | Program):
            structure, constants = self.of(value)
            found += constants
            return structure, value.options if isinstance(value, Program) else None
        if isinstance(value, float | complex | np.generic):
            return kind, np.asarray(value).tobytes()  # NaN equals itself, and -0.0 isn't 0.0.
        if isinstance(value, frozenset) and all(isinstance(each, str) for each in value):
            return value
        if _is_nesting(value) or kind.__module__ == "jax._src.flattree":
            return kind, repr(value)
        raise UnknownParameterError(kind.__name__)


@functools.lru_cache(256)
def _is_value(kind: type) -> bool:
    """Whether objects of a type never change, and are interchangeable if equal."""
    from_jax = kind.__module__.startswith(("jax.", "jaxlib.")) and kind.__name__ in _JAX_VALUES
    return from_jax or issubclass(kind, _VALUES + _PLACEMENTS)


def _is_nesting(value: Any) -> bool:
    """Whether it is the structure of a pytree of tuples, lists and dictionaries."""
    if not isinstance(value, jax.tree_util.PyTreeDef):
        return False
    node = value.node_data()
    plain = node is None or node[0] in (tuple, list, dict, type(None))
    return plain and all(map(_is_nesting, value.children()))
