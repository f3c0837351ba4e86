"""A quotient whose derivatives never square the divisor, which could overflow.

It is a primitive since jax 0.10 drops a `custom_jvp` from the gradient of a scan, and so from its
Hessian. The graph's reader takes it for a plain division.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

divide_p = Primitive("kfjax_divide")


def divide(a: Array, b: Array) -> Array:
    """a / b, for floats."""
    dtype = jnp.result_type(a, b)
    return divide_p.bind(
        *(x if x.dtype == dtype else x.astype(dtype) for x in jnp.broadcast_arrays(a, b))
    )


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
