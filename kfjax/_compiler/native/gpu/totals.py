"""The kernel that adds interleaved arrays up over their members, all arrays in one launch.

It leaves some partial sums, which are interleaved too, so a second launch can finish the work.
Its table goes on with their number, the elements from one element of a sum to its next, and the
elements that a member has in each array. The order of the terms is fixed, and so is every bit.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kfjax._compiler.native.code.ir import INDEX, Value
from kfjax._compiler.native.gpu.kernel import Kernel, thread_function
from kfjax._compiler.native.gpu.layout import WARP

THREADS = 4 * WARP  # in a block


def write_totals(dtypes: Sequence[np.dtype]) -> Kernel:
    """A thread makes one element of one partial sum, and its neighbour that of the next sum."""
    code = thread_function(1 + 2 * len(dtypes))
    block, thread, table, *arrays = code.parameters
    count, sums, pitch, *sizes = (code.load(table.at(8 * k), INDEX) for k in range(3 + len(dtypes)))
    number = block * THREADS + thread
    first, k = number % sums, number / sums

    def add_up(source: Value, target: Value, dtype: np.dtype, size: Value, k: Value) -> None:
        def position(member: Value, pitch: Value | int) -> Value:
            return ((member / WARP * size + k) * pitch + member % WARP) * dtype.itemsize

        def add(offset: Value, total: Value) -> list[Value]:
            return [total + code.load(source.at(position(first + offset, WARP)), dtype, fresh=True)]

        (total,) = code.count(count - first, add, [code.constant(0, dtype)], sums)
        code.store(target.at(position(first, pitch)), total)

    for source, target, dtype, size in zip(arrays, arrays[len(dtypes) :], dtypes, sizes):
        code.when((k >= 0) & (k < size), partial(add_up, source, target, dtype, size, k))
        k -= size
    return Kernel("kfjax_totals", (code.text(),), THREADS, 1 + len(arrays))
