"""Primitives that only kfjax gives a meaning. JAX sees identities and constants."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from kfjax._compiler.program import keep

rarely_changing_p = Primitive("kfjax_rarely_changing")
rarely_changing_p.multiple_results = True


def _identity(*args: Any, **_: Any) -> list[Any]:
    return list(args)


def _jvp(op: Primitive, primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    return op.bind(*primals, **params), list(tangents)


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn, mask = rest[-1], tuple(used)  # Newer versions of JAX pass the live inputs before it.
    kept = eqn.replace(invars=keep(eqn.invars, mask), outvars=keep(eqn.outvars, mask))
    return used, kept if any(used) else None


rarely_changing_p.def_impl(_identity)
rarely_changing_p.def_abstract_eval(_identity)
ad.primitive_jvps[rarely_changing_p] = partial(_jvp, rarely_changing_p)
batching.primitive_batchers[rarely_changing_p] = lambda args, axes: (
    rarely_changing_p.bind(*args),
    axes,
)
partial_eval.dce_rules[rarely_changing_p] = _prune
mlir.register_lowering(rarely_changing_p, lambda _, *args: args)

# Its first two operands are integers of one shape, which say something `about` the others.
note_p = Primitive("kfjax_note")
note_p.multiple_results = True


def _batch_note(args: Sequence[Array], axes: Sequence[int | None], about: Any) -> Any:
    if axes[0] is None and axes[1] is None:
        return note_p.bind(*args, about=about), axes
    size = next(x.shape[axis] for x, axis in zip(args, axes) if axis is not None)
    said = (batching.bdim_at_front(x, axis, size) for x, axis in zip(args[:2], axes))
    return note_p.bind(*said, *args[2:], about=about), [0, 0, *axes[2:]]


def _prune_note(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    return _prune([any(used)] * 2 + used[2:], *rest)


note_p.def_impl(_identity)
note_p.def_abstract_eval(_identity)
ad.primitive_jvps[note_p] = partial(_jvp, note_p)
batching.primitive_batchers[note_p] = _batch_note
partial_eval.dce_rules[note_p] = _prune_note
mlir.register_lowering(note_p, lambda _, *args, about: args)

can_skip_p = Primitive("kfjax_can_skip")
can_skip_p.def_impl(lambda: jnp.asarray(False))
can_skip_p.def_abstract_eval(lambda: jax.core.ShapedArray((), jnp.dtype(bool)))
mlir.register_lowering(can_skip_p, mlir.lower_fun(lambda: False, multiple_results=False))

# It is 0, but 1 once a derivative passes through an operand. A `custom_jvp` could do the same, but
# jax 0.10 drops those from the gradient of a scan, and so from its Hessian.
moves_p = Primitive("kfjax_moves")
moves_p.def_impl(lambda *_: jnp.float32(0))
moves_p.def_abstract_eval(lambda *_: jax.core.ShapedArray((), jnp.dtype("float32")))
ad.primitive_jvps[moves_p] = lambda *_: (jnp.float32(1), jnp.float32(0))
batching.primitive_batchers[moves_p] = lambda args, _: (moves_p.bind(*args), None)
mlir.register_lowering(moves_p, mlir.lower_fun(lambda *_: jnp.float32(0), multiple_results=False))
