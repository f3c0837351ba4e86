"""Chooses the back end for a program."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir

from kfjax._compiler import sharding, sizes, stepping
from kfjax._compiler.broadcasting import batch_shape, broadcasting_vmap
from kfjax._compiler.fallback import excuse, logger
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.settings import setting
from kfjax._compiler.targets.cpu import batch as native
from kfjax._compiler.targets.cpu import devices, direct
from kfjax._compiler.targets.gpu import batch as gpu
from kfjax._compiler.targets.gpu import emulation, ptx, trial
from kfjax._compiler.targets.gpu.kernel import Load
from kfjax._compiler.targets.xla import batch as portable


class _Kernels(NamedTuple):
    """Where a GPU's kernels run, and how they get there."""

    platform: str
    load: Load


_KERNELS = {"1": _Kernels("cuda", ptx.load), "emulate": _Kernels("cpu", emulation.load)}


def lower(cpu: bool, context: Any, *args: Any, program: Program, rank: int, totals: Mask) -> Any:
    """The primitive's lowering rule, for the `cpu` or for any other platform."""
    context, run = _choose(cpu, sharding.without_varying_axes(context), program, rank, totals)
    return mlir.lower_fun(lambda *args: run(*args))(context, *args)


def _choose(
    cpu: bool, context: Any, program: Program, rank: int, totals: Mask
) -> tuple[Any, Callable[..., list[Array]]]:
    backend = setting("KFJAX_BACKEND", "native", "portable")
    kernels = _KERNELS.get(setting("KFJAX_GPU_KERNELS", "0", *_KERNELS))
    batch, module = batch_shape(context.avals_in, rank), context.module_context
    if math.prod(batch) == 0:
        return context, lambda *_: [jnp.zeros(x.shape, x.dtype) for x in context.avals_out]
    partitioned = sharding.is_partitioned(module.axis_context)
    # An exported program runs in another process, which doesn't have this one's machine code.
    here = not module.lowering_parameters.for_export
    on_gpu = kernels is not None and tuple(module.platforms) == (kernels.platform,)
    # A program on long arrays only strings together others, each of which chooses for itself. But
    # a CPU runs it in one piece, if it was measured and found to fit the cache.
    is_long = program.size == sizes.LONG
    fits = not is_long or (program.whole and program.whole.suits_native_code and not on_gpu)
    wanted, failed = here and backend != "portable" and fits, False
    _ = program.jaxpr  # An error in tracing a derivative is the function's, and not the compiler's.
    try:
        if wanted and kernels and on_gpu:
            return context, _prepare_kernels(kernels, context, program, rank, totals)
        if wanted and cpu:
            call = native.prepare(program, totals, rank, context.avals_in)
            module.add_keepalive(call.lease)  # until the lowered function is compiled
            run = call.run
            return devices.partition(context, run, rank, totals) if partitioned else (context, run)
    except gpu.NoGainError as error:
        logger.info("A program runs on the portable back end, since %s.", error)
    except Exception as error:  # Whatever went wrong, XLA can do the work.
        why, failed = excuse(error, program, strict=backend == "native" and not on_gpu), True
        logger.info("A program runs on the portable back end, since %s.", why)
    if program.is_users and (is_long or failed):
        return context, broadcasting_vmap(program, rank, totals)
    return context, partial(portable.run, program, totals, portable.Target(cpu, partitioned), rank)


def stepper(program: Program, state: stepping.Block) -> stepping.Stepper:
    """A way to run a step on NumPy's arrays: as native code if possible, and otherwise by `jit`."""
    backend, why = setting("KFJAX_BACKEND", "native", "portable"), "KFJAX_BACKEND is portable"
    try:
        if backend != "portable":
            return direct.prepare(program, state)
    except Exception as error:
        why = excuse(error, program, strict=backend == "native")
    logger.info("A live step runs by jit, since %s.", why)
    return stepping.by_jit(program, state)


def _prepare_kernels(
    kernels: _Kernels, context: Any, program: Program, rank: int, totals: Mask
) -> Callable[..., list[Array]]:
    if sharding.is_partitioned(context.module_context.axis_context):
        raise gpu.NoGainError("XLA shards it, and can't split a GPU kernel")
    gpu.check_size(program)
    if not trial.passes(*kernels):
        raise gpu.NoGainError("the trial kernel failed")
    return gpu.prepare(kernels.load, program, totals, rank, context.avals_in)
