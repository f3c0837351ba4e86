"""Chooses the back end for a program."""

import logging
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.interpreters import mlir

from kfjax._compiler import sharding, sizes
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.native import batch as native
from kfjax._compiler.native import devices
from kfjax._compiler.native.operations import UnsupportedError
from kfjax._compiler.portable import batch as portable
from kfjax._compiler.program import Mask, Program

logger = logging.getLogger("kfjax")


def lower(cpu: bool, context: Any, *args: Any, program: Program, rank: int, totals: Mask) -> Any:
    """The primitive's lowering rule, for the `cpu` or for any other platform."""
    context, run = _choose(cpu, sharding.without_varying_axes(context), program, rank, totals)
    return mlir.lower_fun(lambda *args: run(*args))(context, *args)


def _choose(
    cpu: bool, context: Any, program: Program, rank: int, totals: Mask
) -> tuple[Any, Callable[..., list[Array]]]:
    setting = os.environ.get("KFJAX_BACKEND", "")
    if setting not in ("", "native", "portable"):
        raise ValueError(
            f"KFJAX_BACKEND must be 'native', 'portable' or unset, but is {setting!r}."
        )
    batch, module = batch_shape(context.avals_in, rank), context.module_context
    if math.prod(batch) == 0:
        return context, lambda *_: [jnp.zeros(x.shape, x.dtype) for x in context.avals_out]
    partitioned = sharding.is_partitioned(module.axis_context)
    # An exported program runs in another process, which doesn't have this one's machine code.
    here = cpu and not module.lowering_parameters.for_export
    # A program on long arrays only strings together others, each of which chooses for itself.
    if here and setting != "portable" and program.size != sizes.LONG:
        try:
            run = native.prepare(program, totals, rank, context.avals_in).run
            return devices.partition(context, run, rank, totals) if partitioned else (context, run)
        except Exception as error:  # Whatever went wrong, the portable back end can do the work.
            why = str(error) if isinstance(error, UnsupportedError) else f"it met {error!r}"
            if setting == "native":
                message = f"KFJAX_BACKEND=native, but a program has no native code, since {why}."
                raise RuntimeError(message) from error
            logger.info("A program runs on the portable back end, since %s.", why)
    return context, partial(portable.run, program, totals, portable.Target(cpu, partitioned), rank)
