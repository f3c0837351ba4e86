"""What a kernel is, whichever device runs it.

Its function `THREAD` takes the number of the block, that of the thread within it, and pointers: to
a table of numbers, to each argument and to each result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition
from kfjax._compiler.ir.operations import UnsupportedError

THREAD = "thread"
_MOST_POINTERS = 512  # CUDA's 4 kB of parameters


class Kernel(NamedTuple):
    """Code that holds neither the size of the batch nor the length of a series.

    Attributes:
        name: How its name begins in a profile.
        threads: Those in a block.
        pointers: How many it takes.
    """

    name: str
    functions: tuple[Definition, ...]
    threads: int
    pointers: int


# From the number of blocks, the arguments and the types of the results, to the results.
Launch = Callable[[int, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]
Load = Callable[[Kernel], Launch]


def thread_function(pointers: int) -> Code:
    if pointers > _MOST_POINTERS:
        raise UnsupportedError(f"a kernel would take {pointers} arrays, and CUDA allows 512")
    return Code(THREAD, *[(INDEX, 1)] * 2, *[(POINTER, 1)] * pointers)


def table(*numbers: int) -> Array:
    """A kernel's first argument. It is in halves, since JAX may have no 64-bit integers."""
    return jnp.asarray(np.array(numbers, np.int64).view(np.uint32))
