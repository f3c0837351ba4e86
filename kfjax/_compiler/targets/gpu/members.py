"""The kernel that runs a plan, with a thread for each member.

A batch may have more members than there are threads. Each thread then takes several in turn, in
the same working memory, and adds up its own part of each sum. The kernel's last result is that
memory, and its table starts with the numbers of members and of threads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.graph.plan import Plan
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, byte_array, define
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops.memory import Table
from kfjax._compiler.passes.totals import late_totals
from kfjax._compiler.program import Mask, Spec, keep
from kfjax._compiler.targets.gpu.kernel import Kernel, Launch, table, thread_function
from kfjax._compiler.targets.gpu.layout import WARP, ThreadPlaces, ThreadWriter

# Of one launch. For a smoother of 4 states over 1,000 steps that is about 10,000 threads.
MOST_BYTES = 2**32


class Members(NamedTuple):
    """A plan's kernel, and how to launch it.

    Attributes:
        numbers: Its table.
        results: Their types. Each has a row for each member, or for each thread if it is a sum.
        memory: The bytes of working memory for one block.
    """

    kernel: Kernel
    blocks: int
    numbers: list[int]
    results: list[Spec]
    memory: int

    def run(self, launch: Launch, args: Sequence[Array]) -> list[Array]:
        types = [*self.results, Spec((self.blocks, max(self.memory, 1)), np.uint8)]
        return list(launch(self.blocks, [table(*self.numbers), *args], types))[:-1]


def write_members(plan: Plan, totals: Mask, count: int, name: str) -> Members:
    """For a batch of `count` members. It sums the outputs for which `totals` holds."""
    operands, width = [*plan.inputs, *plan.outputs], min(1 << (count - 1).bit_length(), WARP)
    code = thread_function(len(operands) + 2)
    plan = plan._replace(outputs=late_totals(plan.outputs, totals))
    flow, layout = Flow(plan.outputs), Table(2)
    places = ThreadPlaces(layout, plan, flow, width)
    writer = ThreadWriter("plan", plan, flow, totals, places)
    sums = width * sum(map(_bytes, keep(plan.outputs, totals)))
    blocks = _blocks(-(-count // width), writer.needs.own + sums)
    threads = min(blocks * width, count)

    block, thread, numbers, *arrays, memory = code.parameters
    members, stride = (code.load(numbers.at(8 * k), INDEX) for k in range(2))
    own_bytes = code.load(numbers.at(8 * layout.position("memory", writer.needs.own)), INDEX)
    own, first = memory.at(block * own_bytes + thread * places.slot), block * width + thread

    def start(array: Value, node: Node, varies: bool) -> Value:
        """Where the thread's first member lies. The constant factor shows LLVM its alignment."""
        if not varies:
            return array
        if not (steps := places.steps(node)):
            return array.at(first * _bytes(node))
        length = code.load(numbers.at(8 * layout.position(("length", steps), steps)), INDEX)
        return array.at(first * length * (_bytes(node) // steps))

    varies = [x.varies for x in plan.inputs] + [True] * len(plan.outputs)
    starts = list(map(start, arrays, operands, varies))

    def run(offset: Value | int) -> None:
        code.call("member", numbers, own, offset, *starts)

    def take_turns() -> None:
        code.count(members - first, run, step=stride)

    # The loop keeps each array's address in registers, so it is there only if it is needed.
    code.when(first < stride, take_turns if threads < count else lambda: run(0))
    constants = [byte_array(name, data) for data, name in places.constants.items()]
    parts = [define(part, attributes="noalias") for part in writer.functions]
    functions = *parts, _member(writer, len(operands)), define(code), *constants
    return Members(
        Kernel(name, functions, width, len(operands) + 2),
        blocks,
        [count, threads, *layout.numbers.values()],
        [
            Spec((threads if summed else count, *x.shape), x.dtype)
            for x, summed in zip(plan.outputs, totals)
        ],
        writer.needs.own,
    )


def _blocks(wanted: int, size: int) -> int:
    """As many of that size in bytes as fit, or fewer if those need no more turns."""
    turns = -(-wanted // max(MOST_BYTES // max(size, 1), 1))
    return -(-wanted // turns)


def _member(writer: ThreadWriter, operands: int) -> Definition:
    """The frame is this function's, so that LLVM keeps none of it from one member to the next."""
    code = Code("member", (POINTER, 1), (POINTER, 1), (INDEX, 1), *[(POINTER, 1)] * operands)
    numbers, own, offset, *starts = code.parameters
    frame = code.allocate(writer.needs.shared)
    for position, start in enumerate(starts):
        code.store(frame.at(8 * position), start)
    code.call(writer.name, numbers, frame, own, offset, 1)
    return define(code)


def _bytes(member: Node) -> int:
    return int(member.size * member.dtype.itemsize)
