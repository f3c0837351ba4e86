"""The JAX primitive that runs a program for every member of a batch.

It keeps the program whole until the last moment. `vmap` only adds a batch axis to it, and `grad`
only derives another program, so the compiler sees the complete batch, the platform and the number
of devices whatever transformations the user applied.

Every operand has `rank` leading batch axes, each of the batch's size or 1. Every result has the
whole batch shape.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from kfjax._compiler import sharding, sizes
from kfjax._compiler.broadcasting import batch_shape, broadcasting_vmap
from kfjax._compiler.portable import Target, run_compiled
from kfjax._compiler.program import Program, invert, is_float, keep, merge

members_p = Primitive("kfjax_members")
members_p.multiple_results = True


def bind(*args: Array, program: Program, rank: int) -> list[Array]:
    """Apply the primitive."""
    if not program.outputs:
        return []
    apply = partial(members_p.bind, program=program, rank=rank)
    return list(sharding.per_shard(apply, args, rank))


@members_p.def_impl
def _run_eagerly(*args: Array, program: Program, rank: int) -> list[Array]:
    return broadcasting_vmap(program, rank)(*args)


@members_p.def_abstract_eval
def _result_types(*args: Any, program: Program, rank: int) -> list[Any]:
    batch = batch_shape(args, rank)
    return [sharding.result_type(args, batch + out.shape, out.dtype) for out in program.outputs]


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, program: Program, rank: int
) -> Any:
    args = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes)]
    results = bind(*args, program=program, rank=rank + 1)
    return results, [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, program: Program, rank: int) -> Any:
    active = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    floats = tuple(map(is_float, program.outputs))
    if program.size > sizes.ELEMENTWISE and rank > 0 and not sharding.is_typed(primals):
        # Differentiating member by member would repeat, for each, the large matrix work that
        # the members share. So compile first, to plain JAX, and differentiate that.
        def run(*free: Array) -> list[Array]:
            args = merge(active, free, keep(primals, invert(active)))
            target = Target(partitioned=jax.device_count() > 1, differentiable=True)
            return run_compiled(program, target, rank, *args)

        results, pushed = jax.jvp(run, keep(primals, active), keep(tangents, active))
        pushed = keep(pushed, floats)
    else:
        results = bind(*primals, program=program, rank=rank)
        pushed = bind(*primals, *keep(tangents, active), program=program.tangent(active), rank=rank)
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in keep(results, invert(floats))]
    return results, merge(floats, pushed, zeros)


def _transpose(cotangents: Sequence[Any], *args: Any, program: Program, rank: int) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, args))
    given = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(given):
        return [None] * len(args)
    operands = keep(args, invert(linear)) + keep(cotangents, given)
    pulled = bind(*operands, program=program.transpose(linear, given), rank=rank)
    sums = [
        x.sum([axis for axis in range(rank) if arg.aval.shape[axis] == 1], keepdims=True)
        for x, arg in zip(pulled, keep(args, linear))
    ]
    return merge(linear, sums, [None] * len(args))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # Newer versions of JAX pass the live inputs before it.
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        params = {**eqn.params, "program": eqn.params["program"].select(tuple(used))}
        eqn = eqn.replace(outvars=keep(eqn.outvars, tuple(used)), params=params)
    return [True] * len(eqn.invars), eqn


def _lower(cpu: bool, context: Any, *args: Any, program: Program, rank: int) -> Any:
    module = context.module_context
    # An exported program may run on another XLA than the one that the CPU tricks were tried on.
    tricks = cpu and not module.lowering_parameters.for_export
    target = Target(cpu=tricks, partitioned=sharding.is_partitioned(module.axis_context))
    lower = mlir.lower_fun(partial(run_compiled, program, target, rank))
    return lower(sharding.without_varying_axes(context), *args)


batching.primitive_batchers[members_p] = _batch
ad.primitive_jvps[members_p] = _jvp
ad.primitive_transposes[members_p] = _transpose
partial_eval.dce_rules[members_p] = _prune
mlir.register_lowering(members_p, partial(_lower, False))
mlir.register_lowering(members_p, partial(_lower, True), platform="cpu")
