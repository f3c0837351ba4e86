"""Chooses the back end for a program."""

import logging
import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir

from kfjax._compiler import sharding, sizes, stepping
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.settings import setting
from kfjax._compiler.targets.cpu import batch as native
from kfjax._compiler.targets.cpu import devices, direct, interface, library
from kfjax._compiler.targets.gpu import batch as gpu
from kfjax._compiler.targets.gpu import emulation, ptx, trial
from kfjax._compiler.targets.gpu.kernel import Load
from kfjax._compiler.targets.xla import batch as portable

logger = logging.getLogger("kfjax")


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
    # A program on long arrays only strings together others, each of which chooses for itself.
    wanted = here and backend != "portable" and program.size != sizes.LONG
    on_gpu = kernels is not None and tuple(module.platforms) == (kernels.platform,)
    try:
        if wanted and kernels and on_gpu:
            return context, _prepare_kernels(kernels, context, program, rank, totals)
        if wanted and cpu:
            call = native.prepare(program, totals, rank, context.avals_in)
            module.add_keepalive(call.lease)  # until the lowered function is compiled
            run = call.run
            return devices.partition(context, run, rank, totals) if partitioned else (context, run)
    except Exception as error:  # Whatever went wrong, the portable back end can do the work.
        why = _excuse(error, strict=backend == "native" and not on_gpu)
        logger.info("A program runs on the portable back end, since %s.", why)
    return context, partial(portable.run, program, totals, portable.Target(cpu, partitioned), rank)


def stepper(program: Program, state: stepping.Block) -> stepping.Stepper:
    """A way to run a step on NumPy's arrays: as native code if possible, and otherwise by `jit`."""
    backend, why = setting("KFJAX_BACKEND", "native", "portable"), "KFJAX_BACKEND is portable"
    try:
        if backend != "portable":
            return direct.prepare(program, state)
    except Exception as error:
        why = _excuse(error, strict=backend == "native" and program.size != sizes.LONG)
    logger.info("A live step runs by jit, since %s.", why)
    return stepping.by_jit(program, state)


def _excuse(error: Exception, strict: bool) -> str:
    """Why there is no native code, as a clause. It raises if the user wouldn't go without."""
    if isinstance(error, Warning):  # The user has made warnings errors.
        raise error
    why = str(error) if isinstance(error, UnsupportedError) else f"it met {error!r}"
    if strict:
        message = f"KFJAX_BACKEND=native, but a program has no native code, since {why}."
        raise RuntimeError(message) from error
    if isinstance(error, library.UnavailableError):
        _warn_once(why)
    elif not isinstance(error, UnsupportedError):
        message = f"kfjax's compiler failed, since {why}. Results are the same, but far slower."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return why


@cache
def _warn_once(why: str) -> None:
    warnings.warn(
        f"kfjax can't make native code here, since {why}. Results are the same, but far slower. "
        f"Native code works for {interface.TESTED}. To go without it and without this warning, "
        "set KFJAX_BACKEND=portable.",
        RuntimeWarning,
        stacklevel=1,
    )


def _prepare_kernels(
    kernels: _Kernels, context: Any, program: Program, rank: int, totals: Mask
) -> Callable[..., list[Array]]:
    if sharding.is_partitioned(context.module_context.axis_context):
        raise UnsupportedError("XLA shards it, and can't split a GPU kernel")
    gpu.check_size(program)
    if not trial.passes(*kernels):
        raise UnsupportedError("the trial kernel failed")
    return gpu.prepare(kernels.load, program, totals, rank, context.avals_in)
