"""The kernel that adds arrays up over their first axis, all arrays in one launch.

It can leave partial sums, so that a second launch finishes the work. Its table has the number of
rows, that of the partial sums, and the elements in a row of each array. The order of the terms is
fixed, and so is every bit.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from jax import Array

from kfjax._compiler.ir.instructions import INDEX
from kfjax._compiler.ir.llvm import define
from kfjax._compiler.ir.values import Value
from kfjax._compiler.program import Spec
from kfjax._compiler.targets.gpu.kernel import Kernel, Launch, table, thread_function
from kfjax._compiler.targets.gpu.layout import WARP

_THREADS = 4 * WARP  # in a block
_ONE_LAUNCH = 128  # rows


def add_up(launch: Launch, arrays: Sequence[Array]) -> Sequence[Array]:
    """The sums, with a first axis of size 1. Each of two launches adds about √rows terms."""
    rows, sizes = len(arrays[0]), [math.prod(x.shape[1:]) for x in arrays]
    for sums in [1] if rows <= _ONE_LAUNCH else [math.isqrt(rows), 1]:
        args = [table(len(arrays[0]), sums, *sizes), *arrays]
        types = [Spec((sums, *x.shape[1:]), x.dtype) for x in arrays]
        arrays = launch(sums * sum(sizes) // _THREADS + 1, args, types)
    return arrays


def write_totals(dtypes: Sequence[np.dtype]) -> Kernel:
    """A thread makes one element of one partial sum, and its neighbour the next element."""
    code = thread_function(1 + 2 * len(dtypes))
    block, thread, numbers, *arrays = code.parameters
    rows, sums, *sizes = (code.load(numbers.at(8 * k), INDEX) for k in range(2 + len(dtypes)))

    def add_column(source: Value, target: Value, dtype: np.dtype, size: Value, k: Value) -> None:
        def add(offset: Value, total: Value) -> list[Value]:
            return [total + code.load(source.at((k + offset) * dtype.itemsize), dtype, fresh=True)]

        (total,) = code.count(rows * size - k, add, [code.constant(0, dtype)], sums * size)
        code.store(target.at(k * dtype.itemsize), total)

    k = block * _THREADS + thread
    for source, target, dtype, size in zip(arrays, arrays[len(dtypes) :], dtypes, sizes):
        code.when((k >= 0) & (k < sums * size), partial(add_column, source, target, dtype, size, k))
        k -= sums * size
    return Kernel("kfjax_totals", (define(code),), _THREADS, 1 + len(arrays))
