"""A quotient and a choice with derivatives of their own.

They are primitives since jax 0.10 drops a `custom_jvp` from the gradient of a scan, and so from its
Hessian. The graph's reader takes each for the plain operation in `PLAIN`.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

divide_p, override_p = Primitive("kfjax_divide"), Primitive("kfjax_override")
PLAIN = {divide_p: lax.div_p, override_p: lax.select_n_p}


def divide(a: Array, b: Array) -> Array:
    """a / b for floats, whose derivatives never square b, which could overflow."""
    dtype = jnp.result_type(a, b)
    return divide_p.bind(
        *(x if x.dtype == dtype else x.astype(dtype) for x in jnp.broadcast_arrays(a, b))
    )


def override(where: Array, x: Array, value: Array | float) -> Array:
    """x with `value` in the entries marked by `where`, but with the derivative of x everywhere."""
    where, x = jnp.broadcast_arrays(where, x)
    return override_p.bind(where, x, jnp.full_like(x, value))


def _override_jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Any]:
    return override_p.bind(*primals), tangents[1]


def _batch_override(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    moved = (x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes))
    return override_p.bind(*jnp.broadcast_arrays(*moved)), 0


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    q = divide(a, b)
    moved = da if type(db) is ad.Zero else -q * db if type(da) is ad.Zero else da - q * db
    return q, moved * divide(jnp.ones_like(b), b)


def _batch(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    a, b = (x[None] if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(args, axes))
    return divide(a, b), 0


divide_p.def_impl(lax.div)
divide_p.def_abstract_eval(lambda a, b: b.update(weak_type=a.weak_type and b.weak_type))
ad.primitive_jvps[divide_p] = _jvp
batching.primitive_batchers[divide_p] = _batch
mlir.register_lowering(divide_p, mlir.lower_fun(lax.div, multiple_results=False))

override_p.def_impl(lax.select_n)
override_p.def_abstract_eval(lambda where, x, value: x)
ad.primitive_jvps[override_p] = _override_jvp
batching.primitive_batchers[override_p] = _batch_override
mlir.register_lowering(override_p, mlir.lower_fun(lax.select_n, multiple_results=False))
