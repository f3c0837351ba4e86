"""Primitives that native code has no rule for, written in simpler ones.

A rule is a JAX function of a primitive's operands and parameters. Every target gains from it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._compiler.front.expansions import linalg, random, sorting, special


def _tile(x: Array, *, reps: Any) -> Array:
    paired = [size for pair in zip(reps, x.shape) for size in pair]
    spread = lax.broadcast_in_dim(x, paired, range(1, len(paired), 2))
    return spread.reshape([count * size for count, size in zip(reps, x.shape)])


RULES: dict[str, Callable[..., Any]] = {
    **linalg.RULES,
    **random.RULES,
    **sorting.RULES,
    **special.RULES,
    "platform_index": lambda **_: jnp.int32(0),  # The reader of `cond` picks the branch.
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions).reshape(new_sizes),
    "tile": _tile,
}


def applies(eqn: Any) -> bool:
    if eqn.primitive is lax.reshape_p:
        return eqn.params["dimensions"] is not None
    if eqn.primitive.name == "qr":
        return bool(eqn.invars[0].aval.size)
    if eqn.primitive.name in ("cholesky", "triangular_solve"):
        # Native code has loops for one matrix that isn't read by entries.
        A, result = eqn.invars[0].aval, eqn.outvars[0].aval
        return bool(A.ndim > 2 or (A.shape[0] <= sizes.SCALAR and result.size <= sizes.ENTRIES))
    return eqn.primitive.name in RULES
