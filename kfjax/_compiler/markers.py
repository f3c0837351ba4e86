"""Primitives that only the graph's reader gives a meaning. JAX sees an identity and a constant."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from kfjax._compiler.program import keep

seldom_p = Primitive("kfjax_seldom")
seldom_p.multiple_results = True


def _identity(*args: Any) -> list[Any]:
    return list(args)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    return seldom_p.bind(*primals), list(tangents)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn, mask = rest[-1], tuple(used)  # Newer versions of JAX pass the live inputs before it.
    kept = eqn.replace(invars=keep(eqn.invars, mask), outvars=keep(eqn.outvars, mask))
    return used, kept if any(used) else None


seldom_p.def_impl(_identity)
seldom_p.def_abstract_eval(_identity)
ad.primitive_jvps[seldom_p] = _jvp
batching.primitive_batchers[seldom_p] = lambda args, axes: (seldom_p.bind(*args), axes)
partial_eval.dce_rules[seldom_p] = _prune
mlir.register_lowering(seldom_p, lambda _, *args: args)

can_skip_p = Primitive("kfjax_can_skip")
can_skip_p.def_impl(lambda: jnp.asarray(False))
can_skip_p.def_abstract_eval(lambda: jax.core.ShapedArray((), jnp.dtype(bool)))
mlir.register_lowering(can_skip_p, mlir.lower_fun(lambda: False, multiple_results=False))
