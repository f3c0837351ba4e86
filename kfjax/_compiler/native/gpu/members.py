"""The kernel that runs a program. Its last result is the working memory."""

from typing import NamedTuple

from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.plan import Plan
from kfjax._compiler.native.code.ir import INDEX, POINTER, byte_array
from kfjax._compiler.native.code.operations import UnsupportedError
from kfjax._compiler.native.gpu.kernel import Kernel, thread_function
from kfjax._compiler.native.gpu.layout import WARP, ThreadPlaces
from kfjax._compiler.native.loops.memory import Table
from kfjax._compiler.native.loops.writer import LoneWriter, checked_types, series_lengths
from kfjax._compiler.program import Mask

_MOST_POINTERS = 512  # CUDA's 4 kB of parameters


class Members(NamedTuple):
    """A program's kernel.

    Attributes:
        numbers: The rest of its table.
        memory: The bytes of working memory for one block.
    """

    kernel: Kernel
    numbers: list[int]
    memory: int


def write_members(plan: Plan, varies: Mask) -> Members:
    """The results are interleaved, as are the arguments that differ between the members."""
    flow, operands = Flow(plan.outputs), [*plan.inputs, *plan.outputs]
    if not flow.loops:
        raise UnsupportedError("it has no loop, and so no launches to save")
    if len(operands) + 2 > _MOST_POINTERS:
        raise UnsupportedError(f"it has {len(operands)} arguments and results")
    slot = max(4, *(dtype.itemsize for dtype in checked_types(plan, flow)))
    interleaved, table = varies + (True,) * len(plan.outputs), Table(1)
    places = ThreadPlaces(table, series_lengths(plan, flow), interleaved, slot)
    writer = LoneWriter("plan", plan, flow, (False,) * len(plan.outputs), places)

    code = thread_function(len(operands) + 2)
    block, thread, numbers, *starts, memory = code.parameters
    frame = code.effect(f"alloca [{writer.needs.shared} x i8], align 8", POINTER)

    def run() -> None:
        for position, (node, start) in enumerate(zip(operands, starts)):
            if interleaved[position]:
                size = code.load(numbers.at(8 * table.position(position, node.size)), INDEX)
                start = start.at((block * size * WARP + thread) * node.dtype.itemsize)
            code.store(frame.at(8 * position), start)
        size = code.load(numbers.at(8 * table.position("memory", writer.needs.own)), INDEX)
        code.call(writer.name, numbers, frame, memory.at(block * size + thread * slot), 0, 1)

    code.when(block * WARP + thread < code.load(numbers, INDEX), run)
    constants = [byte_array(name, data) for data, name in places.constants.items()]
    functions = *writer.functions, code.text(), *constants
    kernel = Kernel("kfjax_members", functions, WARP, len(operands) + 2)
    return Members(kernel, list(table.numbers.values()), writer.needs.own)
