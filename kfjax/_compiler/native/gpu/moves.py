"""The kernels that move arrays between XLA's layout, member after member, and the interleaved one.

XLA would take a launch for each array. Here, one moves them all. Its table goes on with the
elements that a member has in each.
"""

from collections.abc import Sequence
from functools import partial

from kfjax._compiler.native.code.ir import INDEX, Value
from kfjax._compiler.native.gpu.kernel import Kernel, thread_function
from kfjax._compiler.native.gpu.layout import WARP

_RUN = 8  # neighbouring threads take neighbouring elements: 32 bytes, the least that memory serves


def write_move(interleave: bool, itemsizes: Sequence[int]) -> Kernel:
    """A block moves the members of one warp, in tiles that are dense on both sides."""
    code = thread_function(1 + 2 * len(itemsizes))
    block, thread, table, *arrays = code.parameters
    lane, first = thread >> _RUN.bit_length() - 1, thread & _RUN - 1
    is_member = block * WARP + lane < code.load(table, INDEX)

    def move(source: Value, target: Value, itemsize: int, size: Value) -> None:
        def element(offset: Value) -> None:
            k, start = first + offset, block * size * WARP
            by_member, by_element = start + lane * size + k, start + lane + k * WARP
            read, written = (by_member, by_element) if interleave else (by_element, by_member)
            value = code.load(source.at(read * itemsize), f"u{itemsize}", fresh=True)
            code.store(target.at(written * itemsize), value)

        code.count(size - first, element, step=_RUN)

    for position, each in enumerate(zip(arrays, arrays[len(itemsizes) :], itemsizes), 1):
        size = code.load(table.at(8 * position), INDEX)
        code.when(is_member & (first < size), partial(move, *each, size))
    name = "kfjax_interleave" if interleave else "kfjax_separate"
    return Kernel(name, (code.text(),), WARP * _RUN, 1 + len(arrays))
