"""Chooses the back end for a program."""

import logging
import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import sharding, sizes
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.native import batch as native
from kfjax._compiler.native.operations import UnsupportedError
from kfjax._compiler.portable import batch as portable
from kfjax._compiler.program import Mask, Program

logger = logging.getLogger("kfjax")


def choose(
    program: Program, totals: Mask, rank: int, args: Sequence[Any], on_cpu: bool, partitioned: bool
) -> Callable[..., list[Array]]:
    """JAX code that runs a program on operands like these.

    Args:
        on_cpu: It will run on this process's CPU.
        partitioned: XLA will shard it.
    """
    setting = os.environ.get("KFJAX_BACKEND", "")
    if setting not in ("", "native", "portable"):
        raise ValueError(
            f"KFJAX_BACKEND must be 'native', 'portable' or unset, but is {setting!r}."
        )
    batch = batch_shape(args, rank)
    if math.prod(batch) == 0:
        shapes = [(1,) * rank if summed else batch for summed in totals]
        return lambda *_: [jnp.zeros(s + x.shape, x.dtype) for s, x in zip(shapes, program.outputs)]
    # A program on long arrays only strings together others, each of which chooses for itself.
    if on_cpu and setting != "portable" and program.size != sizes.LONG:
        try:
            call = native.prepare(program, totals, rank, args).run
        except (UnsupportedError, ImportError, OSError, RuntimeError) as error:
            why = str(error) if isinstance(error, UnsupportedError) else f"LLVM failed: {error}"
            if setting == "native":
                message = f"KFJAX_BACKEND=native, but a program has no native code, since {why}."
                raise RuntimeError(message) from error
            logger.info("A program runs on the portable back end, since %s.", why)
        else:
            return sharding.on_each_device(call, rank, totals) if partitioned else call
    return partial(portable.run, program, totals, partitioned, rank)
