"""The table of operations: one record for each of JAX's primitives that the compiler knows.

An equation of any other primitive, or with a parameter that its record lacks, is left to XLA.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import Primitive

from kfjax._compiler.keys import GENERATOR, is_key


class Role(enum.Enum):
    """What the compiler does with a primitive, and where the rule for it is."""

    ELEMENTWISE = enum.auto()  # `ir.operations` computes one element.
    REDUCTION = enum.auto()  # `loops.sums` combines elements.
    REARRANGEMENT = enum.auto()  # `front.entries` moves entries, by indices that are constants.
    ARRAY = enum.auto()  # `loops.views` reads an element, or `loops.arrays` writes the result.
    EXPANSION = enum.auto()  # `front.expansions` writes it in simpler operations.
    CONTROL = enum.auto()  # `front.control` reads its bodies.
    CALL = enum.auto()  # Its body is inlined.
    IDENTITY = enum.auto()  # It concerns only derivatives or devices, and is dropped.
    UNDEFINED = enum.auto()  # Its result is never read, so zeros will do.


class Op(NamedTuple):
    """What the passes know about a primitive.

    Attributes:
        parameters: Those that its rule knows, in all supported versions of JAX.
        cost: About the instructions for one element. It is infinite for a library's routine.
        fold: The NumPy function that gives XLA's result on constants.
        commutes: Its two operands can change places.
        linear: The operands in which it is linear, as long as the others stay fixed.
        combines: For a reduction, the elementwise primitive that combines two elements.
    """

    role: Role
    parameters: frozenset[str]
    cost: float
    fold: Callable[..., Any] | None = None
    commutes: bool = False
    linear: slice = slice(0)
    combines: Primitive | None = None


_USUAL_COSTS = {Role.ELEMENTWISE: 1, Role.REDUCTION: 1, Role.REARRANGEMENT: 0}
_ALL = slice(None)
_INDEXING = "dimension_numbers indices_are_sorted mode out_sharding unique_indices"

OPS: dict[str, Op] = {}


def _row(role: Role, names: str, parameters: str = "", **fields: Any) -> None:
    fields.setdefault("cost", _USUAL_COSTS.get(role, math.inf))
    OPS.update(dict.fromkeys(names.split(), Op(role, frozenset(parameters.split()), **fields)))


def _elementwise(names: str, parameters: str = "accuracy", **fields: Any) -> None:
    _row(Role.ELEMENTWISE, names, parameters, **fields)


_elementwise("add add_any", fold=np.add, commutes=True, linear=_ALL)
_elementwise("sub", fold=np.subtract, linear=_ALL)
_elementwise("neg", fold=np.negative, linear=_ALL)
_elementwise("mul", "out_dtype", fold=np.multiply, commutes=True)
_elementwise("div", cost=4, linear=slice(1))
_elementwise("abs", fold=np.abs)
_elementwise("max", fold=np.maximum, commutes=True)
_elementwise("min", fold=np.minimum, commutes=True)
_elementwise("and", fold=np.bitwise_and, commutes=True)
_elementwise("or", fold=np.bitwise_or, commutes=True)
_elementwise("not", fold=np.invert)
_elementwise("eq", fold=np.equal)
_elementwise("ne", fold=np.not_equal)
_elementwise("lt", fold=np.less)
_elementwise("le", fold=np.less_equal)
_elementwise("gt", fold=np.greater)
_elementwise("ge", fold=np.greater_equal)
_elementwise("is_finite", fold=np.isfinite)
_elementwise("select_n", linear=slice(1, None))
_elementwise("convert_element_type", "new_dtype sharding weak_type", fold=np.asarray)
_elementwise("bitcast_convert_type", "new_dtype")
_elementwise("integer_pow", "y")
_elementwise("reduce_precision", "exponent_bits mantissa_bits")
_elementwise("round", "rounding_method")
_elementwise("ceil clamp floor fma fmuladd le_to lt_to one_minus_square sign square xor")
_elementwise("shift_left shift_right_arithmetic shift_right_logical")
_elementwise("sqrt", cost=4)
_elementwise("rsqrt", cost=8)
_elementwise("exp exp2 expm1 log log1p log2 logistic rem", cost=20)
_elementwise("cos sin tan acos asin atan atan2 cosh sinh tanh acosh asinh atanh", cost=20)
_elementwise("cbrt erf erf_inv erfc lgamma pow", cost=40)
_elementwise("kfjax_threefry", "word", cost=40)

_row(Role.REDUCTION, "reduce_sum", "axes out_sharding", combines=lax.add_p, linear=_ALL)
_row(Role.REDUCTION, "reduce_prod", "axes out_sharding", combines=lax.mul_p)
_row(Role.REDUCTION, "reduce_max", "axes out_sharding", combines=lax.max_p)
_row(Role.REDUCTION, "reduce_min", "axes out_sharding", combines=lax.min_p)
_row(Role.REDUCTION, "reduce_and", "axes out_sharding", combines=lax.and_p)
_row(Role.REDUCTION, "reduce_or", "axes out_sharding", combines=lax.or_p)

_row(Role.REARRANGEMENT, "broadcast_in_dim", "broadcast_dimensions shape sharding", linear=_ALL)
_row(Role.REARRANGEMENT, "concatenate", "dimension", linear=_ALL)
_row(Role.REARRANGEMENT, "pad", "padding_config", linear=_ALL)
_row(Role.REARRANGEMENT, "reshape", "dimensions new_sizes sharding", linear=_ALL)
_row(Role.REARRANGEMENT, "rev squeeze", "dimensions", linear=_ALL)
_row(Role.REARRANGEMENT, "slice", "limit_indices start_indices strides", linear=_ALL)
_row(Role.REARRANGEMENT, "split", "axis sizes", linear=_ALL)
_row(Role.REARRANGEMENT, "stack unstack", "axis", linear=_ALL)
_row(Role.REARRANGEMENT, "tile", "reps", linear=_ALL)
_row(Role.REARRANGEMENT, "transpose", "permutation", linear=_ALL)

_row(Role.ARRAY, "iota", "dimension dtype shape sharding", cost=0)
_row(Role.ARRAY, "dynamic_slice", "slice_sizes", cost=0, linear=slice(1))
_row(Role.ARRAY, "dynamic_update_slice", cost=1, linear=slice(2))
_row(Role.ARRAY, "gather", f"{_INDEXING} fill_value slice_sizes", cost=1)
_row(
    Role.ARRAY,
    "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub",
    f"{_INDEXING} update_consts update_jaxpr",
)
_row(Role.ARRAY, "cumsum", "axis reverse", linear=_ALL)
_row(Role.ARRAY, "cummax cummin cumprod", "axis reverse")
_row(Role.ARRAY, "dot_general", "dimension_numbers out_sharding precision preferred_element_type")
_row(Role.ARRAY, "cholesky")
_row(Role.ARRAY, "triangular_solve", "conjugate_a left_side lower transpose_a unit_diagonal")

_row(Role.EXPANSION, "argmax argmin", "axes index_dtype")
_row(Role.EXPANSION, "cospi digamma lu nextafter sinpi")
_row(Role.EXPANSION, "custom_linear_solve", "const_lengths jaxprs")
_row(Role.EXPANSION, "lu_pivots_to_permutation", "permutation_size")
_row(Role.EXPANSION, "platform_index", "platforms")
_row(Role.EXPANSION, "polynomial", "unroll")
_row(Role.EXPANSION, "sort", "dimension is_stable num_keys")
_row(Role.EXPANSION, "top_k", "axis is_stable k")
_row(Role.EXPANSION, "cumlogsumexp", "axis reverse")
_row(Role.EXPANSION, "qr", "full_matrices pivoting use_magma")
_row(Role.EXPANSION, "random_clone random_fold_in random_unwrap threefry2x32")
_row(Role.EXPANSION, "random_seed random_wrap", "impl")
_row(Role.EXPANSION, "iota_2x32_shape random_split", "out_sharding shape")
_row(Role.EXPANSION, "random_bits", "bit_width num_streams out_sharding shape")

_row(Role.CONTROL, "cond", "branches branches_platforms")
_row(Role.CONTROL, "scan", "ft_in ft_out jaxpr length num_carry num_consts reverse unroll")
_row(Role.CONTROL, "while", "body_jaxpr body_nconsts cond_jaxpr cond_nconsts")

_row(Role.CALL, "call_hi_primitive", "_prim")
_row(Role.CALL, "checkpoint remat2", "differentiated jaxpr policy prevent_cse")
_row(Role.CALL, "closed_call", "call_jaxpr name")
_row(Role.CALL, "custom_jvp_call", "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros")
_row(
    Role.CALL,
    "custom_vjp_call",
    "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
)
_row(Role.CALL, "custom_vmap_call", "call in_tree out_tree rule")
_row(Role.CALL, "eval_jaxpr", "call_jaxpr jaxpr")
_row(
    Role.CALL,
    "jit",
    """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
    keep_unused name out_layouts out_shardings""",
)

_row(Role.IDENTITY, "copy optimization_barrier stop_gradient")
_row(Role.IDENTITY, "name", "name")
_row(Role.IDENTITY, "pvary", "axes")
_row(Role.IDENTITY, "reshard", "concrete_mesh dst_sharding reduction_order")

_row(Role.UNDEFINED, "empty", "dtype out_sharding shape")
_row(Role.UNDEFINED, "empty2", "dtype memory_space")


def with_role(role: Role) -> frozenset[str]:
    return frozenset(name for name, op in OPS.items() if op.role is role)


ELEMENTWISE, REARRANGEMENTS = with_role(Role.ELEMENTWISE), with_role(Role.REARRANGEMENT)
REDUCTIONS = {name: op.combines for name, op in OPS.items() if op.combines is not None}


def role(eqn: Any) -> Role | None:
    return OPS[name].role if (name := eqn.primitive.name) in OPS else None


def unknown(eqn: Any) -> str:
    """Return what has no rule, or one that would get it wrong, such as "sort with num_keys"."""
    name = eqn.primitive.name
    if name not in OPS:
        return "" if name.startswith("kfjax_") else name
    if extra := eqn.params.keys() - OPS[name].parameters:
        return f"{name} with {', '.join(sorted(extra))}"
    if name.startswith("random_") and not any(is_key(x.aval) for x in (*eqn.invars, *eqn.outvars)):
        return f"{name} with a generator other than {GENERATOR}"
    value = _unknown_value(name, eqn.params) if eqn.params else ""
    return value and f"{name} with {value}"


def _unknown_value(name: str, params: dict[str, Any]) -> str:
    if params.get("out_dtype") is not None:
        return "out_dtype"
    if params.get("pivoting"):
        return "pivoting"
    if params.get("num_streams") not in (None, 1):
        return "several streams"
    if params.get("mode") == lax.GatherScatterMode.ONE_HOT:
        return "mode ONE_HOT"
    if not isinstance(params.get("precision"), tuple | None):
        return "an algorithm for precision"
    if name == "scatter" and params["update_jaxpr"] is not None:
        return "a function to apply"
    return ""
