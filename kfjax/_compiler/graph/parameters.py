"""The parameters that the compiler's rules know. An equation with any other is left to JAX."""

from typing import Any

from jax import lax

_KNOWN = set(
    """accuracy axes axis broadcast_dimensions conjugate_a const_lengths dimension dimension_numbers
    dimensions dtype exponent_bits fill_value index_dtype indices_are_sorted is_stable jaxprs
    left_side limit_indices lower mantissa_bits mode new_dtype new_sizes num_keys out_dtype
    out_sharding padding_config permutation permutation_size platforms precision
    preferred_element_type reps reverse rounding_method shape sharding sizes slice_sizes
    start_indices strides transpose_a unique_indices unit_diagonal update_consts update_jaxpr
    weak_type y""".split()  # noqa: SIM905
)


def unknown(eqn: Any) -> str:
    """What a rule for this equation's primitive would get wrong, if anything."""
    params = eqn.params
    if not params.keys() <= _KNOWN:
        return ", ".join(sorted(params.keys() - _KNOWN))
    if params.get("out_dtype") is not None:
        return "out_dtype"
    if params.get("mode") == lax.GatherScatterMode.ONE_HOT:
        return "mode ONE_HOT"
    if not isinstance(params.get("precision"), tuple | None):
        return "an algorithm for precision"
    if eqn.primitive.name == "scatter" and params["update_jaxpr"] is not None:
        return "a function to apply"
    return ""
