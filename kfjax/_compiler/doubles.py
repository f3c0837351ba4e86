"""Stretches of a float32 program that are computed in float64, whatever `jax_enable_x64` says.

Such a stretch is a `jit` with a name of its own, so JAX's transformations keep it together, and see
only float32. The graph's reader gives it wider types. Its constants stay as they were traced, so
its tolerances are still those of float32.
"""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
    primitives,
)

from kfjax._compiler import ops
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.ops import Role
from kfjax._compiler.sharding import without_mesh

Result = TypeVar("Result")

_OF_ONE_TYPE = {"bitcast_convert_type", "call_hi_primitive", "kfjax_moves"}
_WIDENED = WeakKeyDictionary[Any, Any]()  # It mustn't keep a user's constants alive.


def in_double_precision(function: Callable[..., Result], *args: Any) -> Result:
    """`function(*args)`, with only the results rounded to float32. Float64 stays as it is.

    The function may be a user's. An operation that reads a float's bits, or whose types are fixed
    as a callback's are, keeps its own types.
    """

    def in_double_precision(*args: Any) -> Result:
        return function(*args)

    # A static argument would keep the function, and all that it closes over, in `jit`'s cache.
    return jax.jit(in_double_precision)(*args)


def with_derivatives_in_double_precision(function: Callable[..., Result], *args: Any) -> Result:
    """`in_double_precision`, where a gradient computes the function again within its own stretch.

    Otherwise the intermediate values would be rounded on their way to the backward pass.
    """
    return in_double_precision(jax.checkpoint(function, prevent_cse=False), *args)


def split(x: Array) -> tuple[Array, Array]:
    """x as it will leave `in_double_precision`, and what it loses then. Elsewhere that is zero."""
    if x.dtype != np.float32:
        return x, jnp.zeros_like(x)
    single, exact = np.finfo(np.float32), lax.stop_gradient(x)
    lost = exact - lax.reduce_precision(exact, single.nexp, single.nmant)
    return x - lost, lost


def has_extra_digits(like: Array) -> Array:
    """Whether the arithmetic on an array is done by `in_double_precision` in place of float32."""
    return split(jnp.ones((), like.dtype) / 3)[1] != 0


def is_in_double_precision(eqn: Any) -> bool:
    return eqn.primitive.name == "jit" and eqn.params["name"] == "in_double_precision"


def _wide_type(aval: Any) -> Any:
    return aval.update(dtype=np.dtype(np.float64)) if aval.dtype == np.float32 else aval


def widened(given: Any) -> Any:
    """The jaxpr, which may be closed, with float64 in the place of float32."""
    if given not in _WIDENED:
        _WIDENED[given] = _widen(given)
    return _WIDENED[given]


def _widen(given: Any) -> Any:
    jaxpr, variables = getattr(given, "jaxpr", given), dict[Var, Var]()

    def atom(x: Any) -> Any:
        own, aval = x.aval.dtype, _wide_type(x.aval)
        if isinstance(x, Literal):
            return Literal(np.asarray(x.val, own).astype(aval.dtype), aval)
        return variables.setdefault(x, Var(aval))

    def atoms(xs: Any) -> list[Any]:
        return list(map(atom, xs))

    def equation(eqn: Any) -> Any:
        if eqn.primitive.name == "kfjax_members":
            program, rank, totals = (eqn.params[key] for key in ("program", "rank", "totals"))
            eqn = as_call(
                eqn, _traced(broadcasting_vmap(program, rank, totals), [x.aval for x in eqn.invars])
            )
        if _can_widen(eqn):
            params = {name: _parameter(value) for name, value in eqn.params.items()}
        else:
            eqn = as_call(eqn, _between_conversions(eqn, jaxpr.debug_info))
            params = eqn.params
        return eqn.replace(invars=atoms(eqn.invars), outvars=atoms(eqn.outvars), params=params)

    constants, eqns = atoms(jaxpr.constvars), list(map(equation, jaxpr.eqns))
    inputs, outputs = atoms(jaxpr.invars), atoms(jaxpr.outvars)
    new = Jaxpr(constants, inputs, outputs, eqns, jaxpr.effects, jaxpr.debug_info)
    if not isinstance(given, ClosedJaxpr):
        return new
    return ClosedJaxpr(new, [np.asarray(x, v.aval.dtype) for x, v in zip(given.consts, constants)])


def _can_widen(eqn: Any) -> bool:
    """Whether the equation means the same for float64, or has no float32 to change."""
    types = [x.aval.dtype for x in (*eqn.invars, *eqn.outvars) if hasattr(x.aval, "dtype")]
    if ops.role(eqn) in (Role.CONTROL, Role.CALL) and eqn.primitive.name != "call_hi_primitive":
        return True
    if np.float32 not in types:
        return True
    is_special = ops.role(eqn) is Role.EXPANSION or eqn.primitive.name in _OF_ONE_TYPE
    if is_special or np.complex64 in types:
        return False
    return not ops.unknown(eqn) or _takes_any_float(eqn)


def _takes_any_float(eqn: Any) -> bool:
    """Whether an operation's results become float64 with its operands, as no callback's do."""
    given, results = ([_wide_type(x.aval) for x in xs] for xs in (eqn.invars, eqn.outvars))
    if results == [x.aval for x in eqn.outvars] or any(jaxprs_in_params(eqn.params)):
        return False
    try:
        found = eqn.primitive.abstract_eval(*given, **eqn.params)[0]
    except (AssertionError, TypeError, ValueError):
        return False
    return [x.dtype for x in jax.tree.leaves(found)] == [x.dtype for x in results]


def _between_conversions(eqn: Any, source: Any) -> ClosedJaxpr:
    """The equation as it is, in a jaxpr that takes and gives float64 in the place of float32."""
    given = [Var(x.aval) for x in eqn.invars]
    results = [Var(x.aval) for x in eqn.outvars]
    eqns = [eqn.replace(invars=given, outvars=results)]
    alone = Jaxpr([], given, results, eqns, eqn.effects, source.with_unknown_names())

    ends = ([_wide_type(x.aval) for x in xs] for xs in (given, results))
    return _with_types(ClosedJaxpr(alone, []), *ends)


def in_float64(stretch: Any) -> ClosedJaxpr:
    """The equation of a stretch as a jaxpr that converts to float64 and back."""
    jaxpr = stretch.params["jaxpr"]
    return _with_types(widened(jaxpr), jaxpr.in_avals, jaxpr.out_avals)


def _with_types(jaxpr: ClosedJaxpr, inputs: Any, outputs: Any) -> ClosedJaxpr:
    """The jaxpr between conversions from the types `inputs` and to the types `outputs`."""

    def converted(xs: Any, avals: Any) -> list[Any]:
        return [x if x.dtype == a.dtype else x.astype(a.dtype) for x, a in zip(xs, avals)]

    def call(*args: Any) -> list[Any]:
        return converted(jaxpr_as_fun(jaxpr)(*converted(args, jaxpr.in_avals)), outputs)

    with jax.enable_x64(True):
        return _traced(call, inputs)


def _traced(function: Callable[..., Any], avals: Any) -> ClosedJaxpr:
    with without_mesh():
        return jax.make_jaxpr(function)(*avals)


def as_call(eqn: Any, body: ClosedJaxpr) -> Any:
    return eqn.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})


def _parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return widened(value)
    if type(value) is tuple:
        return tuple(map(_parameter, value))
    return np.dtype(np.float64) if isinstance(value, np.dtype) and value == np.float32 else value
