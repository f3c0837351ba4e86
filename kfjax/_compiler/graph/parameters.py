"""The parameters that each primitive's rules know. An equation with any other is left to JAX.

A row has those of all supported versions of JAX.
"""

from typing import Any

from jax import lax

from kfjax._compiler.graph.entries import ELEMENTWISE, REDUCTIONS

_INDEXING = "dimension_numbers indices_are_sorted mode out_sharding unique_indices"
_SCATTERS = "scatter", *(f"scatter-{name}" for name in ("add", "sub", "mul", "min", "max"))
_ROWS = {
    **dict.fromkeys(ELEMENTWISE, "accuracy"),
    **dict.fromkeys(REDUCTIONS, "axes out_sharding"),
    **dict.fromkeys(_SCATTERS, f"{_INDEXING} update_consts update_jaxpr"),
    **dict.fromkeys(["add_any", "cholesky", "dynamic_update_slice", "lu"], ""),
    **dict.fromkeys(["cospi", "digamma", "sinpi"], ""),
    **dict.fromkeys(["argmax", "argmin"], "axes index_dtype"),
    **dict.fromkeys(["cummax", "cummin", "cumprod", "cumsum"], "axis reverse"),
    "bitcast_convert_type": "new_dtype",
    "broadcast_in_dim": "broadcast_dimensions shape sharding",
    "concatenate": "dimension",
    "convert_element_type": "new_dtype sharding weak_type",
    "custom_linear_solve": "const_lengths jaxprs",
    "dot_general": "dimension_numbers out_sharding precision preferred_element_type",
    "dynamic_slice": "slice_sizes",
    "empty": "dtype out_sharding shape",
    "empty2": "dtype memory_space",
    "gather": f"{_INDEXING} fill_value slice_sizes",
    "integer_pow": "y",
    "iota": "dimension dtype shape sharding",
    "lu_pivots_to_permutation": "permutation_size",
    "mul": "out_dtype",
    "pad": "padding_config",
    "platform_index": "platforms",
    "polynomial": "unroll",
    "reduce_precision": "exponent_bits mantissa_bits",
    "reshape": "dimensions new_sizes sharding",
    "rev": "dimensions",
    "round": "rounding_method",
    "slice": "limit_indices start_indices strides",
    "sort": "dimension is_stable num_keys",
    "split": "axis sizes",
    "squeeze": "dimensions",
    "stack": "axis",
    "tile": "reps",
    "transpose": "permutation",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "unstack": "axis",
    # Identities
    **dict.fromkeys(["copy", "optimization_barrier", "stop_gradient"], ""),
    "name": "name",
    "pvary": "axes",
    "reshard": "concrete_mesh dst_sharding reduction_order",
    # Control flow and calls
    "cond": "branches branches_platforms",
    "scan": "ft_in ft_out jaxpr length num_carry num_consts reverse unroll",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    **dict.fromkeys(["checkpoint", "remat2"], "differentiated jaxpr policy prevent_cse"),
    "call_hi_primitive": "_prim",
    "closed_call": "call_jaxpr name",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "bwd call_jaxpr fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "eval_jaxpr": "call_jaxpr jaxpr",
    "jit": """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline jaxpr
        keep_unused name out_layouts out_shardings""",
}
KNOWN = {name: frozenset(row.split()) for name, row in _ROWS.items()}


def unknown(eqn: Any) -> str:
    """What has no rule, or one that would get it wrong, such as "transpose with out_sharding"."""
    name = eqn.primitive.name
    if name not in KNOWN:
        return "" if name.startswith("kfjax_") else name
    if not eqn.params.keys() <= KNOWN[name]:
        return f"{name} with {', '.join(sorted(eqn.params.keys() - KNOWN[name]))}"
    value = _unknown_value(name, eqn.params) if eqn.params else ""
    return value and f"{name} with {value}"


def _unknown_value(name: str, params: dict[str, Any]) -> str:
    if params.get("out_dtype") is not None:
        return "out_dtype"
    if params.get("mode") == lax.GatherScatterMode.ONE_HOT:
        return "mode ONE_HOT"
    if not isinstance(params.get("precision"), tuple | None):
        return "an algorithm for precision"
    if name == "scatter" and params["update_jaxpr"] is not None:
        return "a function to apply"
    return ""
