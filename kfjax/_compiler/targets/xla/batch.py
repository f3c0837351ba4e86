"""Lays a batch out for the emitter."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import batch_shape, broadcasting_vmap, sum_members
from kfjax._compiler.graph.plan import Plan, Scalarization, TargetInfo
from kfjax._compiler.pipeline import make_plans
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.targets.xla.arrays import Target
from kfjax._compiler.targets.xla.emitter import Emitter


def run(program: Program, totals: Mask, target: Target, rank: int, *args: Array) -> list[Array]:
    """Equal to `broadcasting_vmap(program, rank, totals)(*args)`, for a batch that isn't empty."""
    batch = batch_shape(args, rank)
    count = math.prod(batch)
    if target.partitioned and sum(size > 1 for size in batch) > 1:
        # Merging the axes could move data between devices.
        inner = partial(run, program, totals, target, rank - 1)
        return sum_members(broadcasting_vmap(inner, 1)(*args), totals, range(1))

    varies = tuple(math.prod(x.shape[:rank]) > 1 for x in args)
    flat = [
        jnp.broadcast_to(x, batch + own.shape).reshape(count, *own.shape)
        if v
        else x.reshape(own.shape)
        for x, own, v in zip(args, program.inputs, varies)
    ]
    small = program.size <= sizes.ELEMENTWISE and not target.cpu
    axis = -1 if small or (program.size == sizes.LONG and count == 1) else 0

    def emit(plan: Plan) -> list[Array]:
        sources = {node: x for node, x in zip(plan.inputs, flat) if node.varies}
        shared = {node: x for node, x in zip(plan.inputs, flat) if not node.varies}
        emitter = Emitter(count, axis, sources, target)
        with jax.enable_x64(True):  # for what `in_double_precision` has widened
            results = emitter.run(plan.outputs, shared)
        return [
            x.reshape(batch + node.shape)
            if node.varies
            else jnp.broadcast_to(x, ((1,) * rank if summed else batch) + node.shape)
            for x, node, summed in zip(results, plan.outputs, totals)
        ]

    general, *special = make_plans(
        program, varies, totals, TargetInfo(not target.cpu, Scalarization(0, 0), False)
    )
    if not special:
        return emit(general)
    gaps = jnp.isnan(sum(flat[position].sum() for position in special[0].complete))
    return lax.cond(gaps, partial(emit, general), partial(emit, special[0]))
