"""Writes a program as a module for a CPU: its plans, and the function that runs a group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfjax._compiler import sizes
from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.plan import Plan
from kfjax._compiler.ir import machine
from kfjax._compiler.ir.llvm import Definition, Module, byte_array, define
from kfjax._compiler.ir.machine import Processor
from kfjax._compiler.ir.values import Value, intrinsic
from kfjax._compiler.loops.memory import Memory, Table
from kfjax._compiler.loops.parts import Part, Places
from kfjax._compiler.loops.writer import Needs, Writer, checked_types, series_lengths
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.targets.cpu import runtime

_MOST_ROWS_WITH_GAPS = 128  # in a block, for the plan that only tracks with gaps take

Move = tuple[bool, int, int]


class Kernel(NamedTuple):
    """What it takes to link and to call a program's code.

    The code holds neither the size of the batch nor the length of a series.

    Attributes:
        name: That of the code.
        numbers: Its part of the table.
        moves: The functions of `transposes` that it calls.
    """

    name: str
    lanes: int
    numbers: list[int]
    needs: list[Needs]
    moves: list[Move]


def write_kernel(
    plans: Sequence[Plan], totals: Mask, program: Program, processor: Processor
) -> tuple[Kernel, Module]:
    """With its IR. Of two plans, a group takes the second if its members' inputs are complete."""
    flows = [Flow(plan.outputs) for plan in plans]
    inputs, outputs = plans[0].inputs, plans[0].outputs
    checked_types(plans[0], flows[0])
    # Float64 that is only within a float32 program takes two registers, and costs the rest nothing.
    widest = 8 if any(x.dtype == np.float64 for x in (*inputs, *outputs)) else 4
    long_axes = program.whole is not None and program.whole.length >= sizes.LONG_AXIS
    fits = program.size <= sizes.MOST_ROWS or (not long_axes and _is_thin(flows))
    batched = any(x.varies for x in inputs) and fits
    lanes = processor.vector_bytes // widest if batched else 1

    table = Table(runtime.table_size(len(inputs) + len(outputs)))
    constants: dict[bytes, str] = {}
    writers = []
    for position, (plan, flow) in enumerate(zip(plans, flows)):
        places = Places(Memory(table), processor, lanes, series_lengths(plan, flow))
        places.constants, places.long_axes = constants, long_axes
        writers.append(Writer(f"plan{position}", plan, flow, totals, places))
    functions = [define(code, attributes="noalias") for x in writers for code in x.functions]
    functions.append(_entry(writers))
    functions += [byte_array(name, data) for data, name in constants.items()]
    source = machine.module(functions, processor)
    kernel = Kernel(
        machine.name_of(source, processor),
        lanes,
        list(table.numbers.values()),
        [writer.needs for writer in writers],
        sorted({move for writer in writers for move in writer.statements.moves}),
    )
    return kernel, source


def _is_thin(flows: Sequence[Flow]) -> bool:
    """Whether a program with large matrices has loops, in which the members' own are narrow."""
    rows = [
        [min(x.shape[-2:]) if x.shape[1:] else 1 for x in flow.nodes if x.varies and x.depth]
        for flow in flows
    ]
    return all(rows) and max(rows[0]) <= _MOST_ROWS_WITH_GAPS and max(rows[-1]) <= sizes.MOST_ROWS


def _entry(writers: Sequence[Writer]) -> Definition:
    """The function that the runtime calls for each group."""
    part = Part(runtime.ENTRY, writers[-1].places)
    code, run = part.code, lambda writer: code.call(writer.name, *code.parameters)
    if len(writers) == 1:
        run(writers[0])
        return define(code)
    general, special = writers
    gaps = code.constant(False, bool)
    for position in special.plan.complete:
        node = special.plan.inputs[position]
        region = special.places.operand(position, node, True).region
        gaps |= _holds_nan(
            part, part.address(region), part.valid * part.member_stride(region), node.dtype
        )
    code.when(gaps, lambda: run(general))
    code.when(~gaps, lambda: run(special))
    return define(code)


def _holds_nan(part: Part, start: Value, size: Value, dtype: np.dtype) -> Value:
    """Whether any of the floats in that many bytes is NaN."""
    code = part.code

    def search(width: int) -> Value:
        def look(offset: Value, found: Value) -> list[Value]:
            x = code.load(start.at(intrinsic("smin", offset, size - span)), dtype, width)
            return [found | -x.differs(x).astype(found.dtype)]

        span, nothing = width * dtype.itemsize, code.constant(0, f"i{dtype.itemsize}").splat(width)
        return (code.count(size, look, [nothing], span)[0] < 0).any()

    width, no = 2 * part.places.row_lanes(dtype), code.constant(False, bool)
    wide = size >= width * dtype.itemsize
    return code.when(wide, lambda: search(width), no) | code.when(~wide, lambda: search(1), no)
