"""Running a function of one member over a whole batch."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr

from kfjax._compiler import primitive, sharding, sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.program import Program, invert, keep, merge, spec


def map_members(
    function: Callable[..., Any], args: Sequence[Any], ranks: Sequence[int], size: int | None
) -> Any:
    """Apply `function` to each member of a batch, as nested `vmap`s would, but faster.

    Args:
        function: Takes and returns pytrees of one member's arrays. It is traced anew, and may
            close over tracers.
        args: Its arguments, with batch axes that broadcast against each other.
        ranks: The number of batch axes of each leaf of `args`.
        size: The rows of the largest matrix that `function` works on. None for a member that
            holds long arrays, such as particles, and calls this again for the work on their rows.
    """
    leaves, structure = jax.tree.flatten(tuple(args))
    rank = max(ranks, default=0)
    specs = [spec(leaf, own) for leaf, own in zip(leaves, ranks)]
    # The structure may hold users' functions, which must not become keys of JAX's caches.
    with sharding.without_mesh():
        traced, shapes = jax.make_jaxpr(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*specs)

    captured = tuple(not _is_small_constant(value) for value in traced.consts)
    closure, constants = keep(traced.consts, captured), keep(traced.consts, invert(captured))

    # Without its constants, since the program would leak the tracers among them.
    jaxpr = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)
    count = len(closure)

    def flat(*values: jax.Array) -> list[jax.Array]:
        consts = merge(captured, values[:count], constants)
        return jax.core.eval_jaxpr(jaxpr, [], *consts, *values[count:])

    size = sizes.LONG if size is None else size
    inputs = [spec(value) for value in closure] + specs
    program = Program(flat, inputs, [spec(value) for value in traced.out_avals], size)
    operands = [
        jnp.expand_dims(value, range(rank - own)) if own < rank else value
        for value, own in zip(closure + leaves, [0] * len(closure) + list(ranks))
    ]
    if _has_effects(traced):
        results = broadcasting_vmap(flat, rank)(*operands)
    else:
        results = primitive.bind(*operands, program=program, rank=rank)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_small_constant(value: Any) -> bool:
    """Such a value stays in the program, where its zeros and ones save arithmetic."""
    return (
        not isinstance(value, jax.core.Tracer)
        and math.prod(value.shape) <= sizes.ENTRIES
        and not jnp.issubdtype(value.dtype, jax.dtypes.extended)
        and getattr(value, "is_fully_addressable", True)
    )


def _has_effects(traced: ClosedJaxpr) -> bool:
    """Prints, checks and collectives must stay where JAX's transformations can see them."""
    return bool(traced.effects)
