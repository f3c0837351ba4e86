"""Where a GPU's thread keeps its values: the rows in which it differs from a CPU's block.

A block is one warp. Each array of its members is interleaved, so that the same element of
neighbouring threads lies at neighbouring addresses. A thread is a group of its own. That group's
frame holds only scalars, at constant offsets, so LLVM turns all of it into registers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.native.code.ir import Value, where
from kfjax._compiler.native.code.machine import Processor
from kfjax._compiler.native.code.mathematics import FUNCTIONS
from kfjax._compiler.native.code.mathematics.floats import limits, sign_bit
from kfjax._compiler.native.loops.memory import Buffer, Home, Memory, Table
from kfjax._compiler.native.loops.parts import Places

WARP = 32  # threads
PROCESSOR = Processor("nvptx64-nvidia-cuda", "sm_70", "")  # The driver compiles it for newer ones.


class ThreadPlaces(Places):
    """Where the values of one thread are.

    Attributes:
        interleaved: Which arguments and results differ between the threads.
        slot: The bytes of any element in working memory. Threads don't keep in step, so where an
            array follows one of another type, each must still touch the same bytes.
    """

    def __init__(
        self, table: Table, lengths: set[int], interleaved: Sequence[bool], slot: int
    ) -> None:
        super().__init__(_ThreadMemory(table), PROCESSOR, 1, lengths)
        self.interleaved, self.slot = interleaved, slot

    def row_lanes(self, dtype: np.dtype) -> int:
        return 1

    def along_rows(self, varies: bool) -> bool:
        return False

    def is_own(self, shape: Sequence[int], varies: bool) -> bool:
        return bool(shape)

    def spacing(self, stored: np.dtype, own: bool) -> int:
        return self.slot * WARP if own else stored.itemsize

    def apply(self, name: str, args: Sequence[Value], params: Any) -> Value:
        """A GPU keeps denormals, and the elementary functions rely on their being zero."""
        if name not in FUNCTIONS:
            return super().apply(name, args, params)
        return _flushed(super().apply(name, list(map(_flushed, args)), params))

    def operand(self, position: int, node: Node, varies: bool) -> Buffer:
        buffer = super().operand(position, node, self.interleaved[position])
        if not self.interleaved[position]:
            return buffer
        return buffer._replace(strides=tuple(WARP * stride for stride in buffer.strides))


class _ThreadMemory(Memory):
    def settle(self, operands: int) -> tuple[int, int]:
        """Scalars that took turns at one place would become one register of mixed bits."""
        for region in self.regions:
            if region.home is Home.SHARED:
                region.keep()
        return super().settle(operands)


def _flushed(x: Value) -> Value:
    if x.dtype.kind != "f":
        return x
    return where(abs(x) < limits(x).tiny, sign_bit(x).view(x.dtype), x)
