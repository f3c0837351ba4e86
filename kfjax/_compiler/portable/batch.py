"""Lays a batch out for the emitter: what is shared, and how many members run at once."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import batch_shape, broadcasting_vmap
from kfjax._compiler.portable import cpu
from kfjax._compiler.portable.emitter import Emitter
from kfjax._compiler.portable.plan import Plan, loops, make_plan
from kfjax._compiler.portable.target import Target
from kfjax._compiler.program import Program

# The members in one block: few enough to stay in cache, and enough to hide the dispatch of kernels
# where XLA doesn't compile the loop as one.
_SCALAR_LANES, _ARRAY_LANES = (80, 200) if cpu.NEW_RUNTIME else (720, 110)
_LIGHT = 200  # operations a step, so few that more members fit
_IN_CACHE = 4096  # members, for a program without loops


def run_compiled(program: Program, target: Target, rank: int, *args: Array) -> list[Array]:
    """Equal to `broadcasting_vmap(program, rank)(*args)`."""
    batch = batch_shape(args, rank)
    count = math.prod(batch)
    if count == 0:
        return [jnp.zeros(batch + out.shape, out.dtype) for out in program.outputs]
    if target.partitioned and sum(size > 1 for size in batch) > 1:
        # Merging the axes could move data between devices.
        return broadcasting_vmap(partial(run_compiled, program, target, rank - 1), 1)(*args)

    varies = [math.prod(x.shape[:rank]) > 1 for x in args]
    flat = [
        jnp.broadcast_to(x, batch + own.shape).reshape(count, *own.shape)
        if v
        else x.reshape(own.shape)
        for x, own, v in zip(args, program.inputs, varies)
    ]

    def run(plan: Plan) -> list[Array]:
        results = _run_in_blocks(plan, target, program.size, count, flat)
        return [
            x.reshape(batch + node.shape)
            if node.varies
            else jnp.broadcast_to(x, batch + node.shape)
            for x, node in zip(results, plan.outputs)
        ]

    general = make_plan(program, target, count, varies)
    if general.searched:
        # Gaps give each track a covariance of its own. Without them, tracks may share one.
        complete = make_plan(program, target, count, varies, general.searched)
        if 2 * complete.work_per_step() < general.work_per_step():
            gaps = jnp.isnan(sum(flat[position].sum() for position in general.searched))
            return lax.cond(gaps, partial(run, general), partial(run, complete))
    return run(general)


def _run_in_blocks(
    plan: Plan, target: Target, size: int, count: int, args: list[Array]
) -> list[Array]:
    axis = -1 if size <= sizes.ELEMENTWISE else 0
    sources = {node: x for node, x in zip(plan.inputs, args) if node.varies}
    shared = {node: x for node, x in zip(plan.inputs, args) if not node.varies}
    lanes = count
    streams = count <= _IN_CACHE or all(x.shape == () for x in plan.outputs)
    if (
        target.cpu
        and not target.partitioned
        and axis == -1
        and (loops(plan.outputs) or not streams)
    ):
        most = _SCALAR_LANES if plan.scalars else _ARRAY_LANES
        lanes = _block_size(count, 3 * most if 0 < plan.work_per_step() < _LIGHT else most)
    if lanes == count:
        return Emitter(target, count, axis, sources, 0).run(plan.outputs, shared)

    def run_block(block: Array, results: list[Array]) -> list[Array]:
        offset = jnp.minimum(block * lanes, count - lanes)  # The last block overlaps its neighbour.
        computed = Emitter(target, lanes, axis, sources, offset).run(plan.outputs, shared)
        return [
            lax.dynamic_update_slice_in_dim(old, new, offset, 0)
            if node.varies
            else jnp.asarray(new)
            for node, old, new in zip(plan.outputs, results, computed)
        ]

    empty = [jnp.zeros((count,) * node.varies + node.shape, node.dtype) for node in plan.outputs]
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), run_block, empty)


def _block_size(count: int, most: int) -> int:
    """An odd multiple of 16, since arrays a power of two apart evict each other from the cache."""
    blocks = max(-(-count // most), 2 if count % 128 == 0 else 1)
    return count if blocks == 1 else 16 * (-(-count // (16 * blocks)) | 1)
