"""What a kernel is, whichever device runs it.

Its function `THREAD` takes the number of the block, that of the thread within it, and pointers: to
a table that starts with the number of members, to each argument and to each result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax import Array

from kfjax._compiler.native.code.ir import INDEX, POINTER, Code

THREAD = "thread"


class Kernel(NamedTuple):
    """Code that holds neither the size of the batch nor the length of a series.

    Attributes:
        name: How its name begins in a profile.
        threads: Those in a block.
        pointers: How many it takes.
    """

    name: str
    functions: tuple[str, ...]
    threads: int
    pointers: int


# From the number of blocks, the arguments and the types of the results, to the results.
Launch = Callable[[int, Sequence[Array], Sequence[jax.ShapeDtypeStruct]], Sequence[Array]]
Load = Callable[[Kernel], Launch]


def thread_function(pointers: int) -> Code:
    return Code(THREAD, *[(INDEX, 1)] * 2, *[(POINTER, 1)] * pointers)
