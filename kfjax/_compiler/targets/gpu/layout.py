"""Where a GPU's thread keeps its values: the rows in which it differs from a CPU's block.

A block is at most one warp. Its working memory is interleaved, so that the same element of
neighbouring threads lies at neighbouring addresses. Arguments and results stay as XLA lays them
out, and each thread streams through its own. A thread is a group of its own. That group's frame
holds only scalars, at constant offsets, so LLVM turns all of it into registers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.nodes import Kind, Loop, Node
from kfjax._compiler.graph.plan import Plan
from kfjax._compiler.ir.machine import Processor
from kfjax._compiler.ir.mathematics import FUNCTIONS
from kfjax._compiler.ir.mathematics.floats import limits, sign_bit
from kfjax._compiler.ir.values import Value, where
from kfjax._compiler.loops import copying
from kfjax._compiler.loops.memory import Buffer, Home, Memory, Table
from kfjax._compiler.loops.parts import Part, Places
from kfjax._compiler.loops.statements import Statements
from kfjax._compiler.loops.writer import LoneWriter, checked_types, series_lengths

WARP = 32  # threads
PROCESSOR = Processor("nvptx64-nvidia-cuda", "sm_70", "")  # The driver compiles it for newer ones.
_MOST_STAGED = 64**2  # elements


class ThreadPlaces(Places):
    """Where the values of one thread are.

    Attributes:
        width: The threads in a block.
        staged: The inputs and rows that are first copied into working memory.
        slot: The bytes that a thread has side by side in working memory. Threads don't keep in
            step, so where an array follows one of another type, each must still touch the same
            bytes. A wider element therefore takes two slots.
    """

    def __init__(self, table: Table, plan: Plan, flow: Flow, width: int) -> None:
        checked_types(plan, flow)
        self.slot = max([4, *(x.dtype.itemsize for x in plan.inputs)])
        memory = _ThreadMemory(table, self.slot, width)
        super().__init__(memory, PROCESSOR, 1, series_lengths(plan, flow))
        self.width, self.staged = width, _reread(plan, flow) if width > 1 else set()

    def row_lanes(self, dtype: np.dtype) -> int:
        return 1

    def along_rows(self, varies: bool) -> bool:
        return False

    def is_own(self, shape: Sequence[int], varies: bool) -> bool:
        return bool(shape)

    def spacing(self, stored: np.dtype, own: bool) -> int:
        return max(self.slot, stored.itemsize) * self.width if own else stored.itemsize

    def apply(self, name: str, args: Sequence[Value], params: Any) -> Value:
        """A GPU keeps denormals, and the elementary functions rely on their being zero."""
        if name not in FUNCTIONS:
            return super().apply(name, args, params)
        return _flushed(super().apply(name, list(map(_flushed, args)), params))


def _reread(plan: Plan, flow: Flow) -> set[Node]:
    """The members' own arrays that loops read whole, and so mostly several times.

    A warp reads an element of interleaved memory in one access, but one of XLA's in 32.
    """
    operands = {x for node in flow.nodes if node.kind is Kind.CALL for x in node.args}
    rows = (row for loop in flow.loops for row in loop.detail.rows.items())
    given = [*plan.inputs, *(x for x, row in rows if row.sequence in plan.inputs)]
    return {x for x in given if x in operands and x.varies and 1 < x.size <= _MOST_STAGED}


class _ThreadStatements(Statements):
    places: ThreadPlaces

    def _argument(self, part: Part, node: Node) -> None:
        if node in self.places.staged and not self.places.steps(node):
            self._stage(part, node)

    def _fetch(self, part: Part, loop: Loop) -> None:
        for row in filter(self.places.staged.__contains__, loop.rows):
            self._stage(part, row)

    def _stage(self, part: Part, node: Node) -> None:
        target = self.places.room(node)
        copying.copy(part, node, target)
        self.places.buffers[node] = target


class ThreadWriter(LoneWriter):
    statements_type = _ThreadStatements


class _ThreadMemory(Memory):
    def __init__(self, table: Table, slot: int, width: int) -> None:
        super().__init__(table)
        self.slot, self.width = slot, width

    def load(self, buffer: Buffer, pointer: Value, width: int, **options: bool) -> Value:
        if not self._takes_two_slots(buffer):
            return super().load(buffer, pointer, width, **options)
        places = pointer, pointer.at(self.slot * self.width)
        low, high = (x.code.load(x, np.uint32, **options).astype(np.uint64) for x in places)
        return (low | high << 32).view(buffer.stored)

    def store(self, buffer: Buffer, pointer: Value, value: Value) -> None:
        if not self._takes_two_slots(buffer):
            return super().store(buffer, pointer, value)
        bits = value.view(np.uint64)
        pointer.code.store(pointer, bits.astype(np.uint32))
        pointer.code.store(pointer.at(self.slot * self.width), (bits >> 32).astype(np.uint32))

    def _takes_two_slots(self, buffer: Buffer) -> bool:
        return buffer.region.home is Home.OWN and buffer.stored.itemsize > self.slot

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
