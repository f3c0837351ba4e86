"""Writes one plan as functions, for any target."""

import collections
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kfjax._compiler import ops
from kfjax._compiler.graph.cost import running_cost
from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.nodes import Condition, Kind
from kfjax._compiler.graph.plan import Plan
from kfjax._compiler.ir import operations
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.ir.values import Value, intrinsic
from kfjax._compiler.loops import fusion
from kfjax._compiler.loops.in_place import find_in_place
from kfjax._compiler.loops.memory import Home, Span
from kfjax._compiler.loops.parts import Part, Places
from kfjax._compiler.loops.schedule import Blocks, Item, Repeat, Statement, When, schedule
from kfjax._compiler.loops.statements import Statements
from kfjax._compiler.passes.guards import in_order
from kfjax._compiler.program import Mask

_PART = 3000  # instructions


class Needs(NamedTuple):
    """What one plan takes to run.

    Attributes:
        shared: The bytes of a group's frame.
        own: The bytes of a block's.
        together: The blocks of a group take turns, so each needs a frame of its own.
        work: About the instructions for one block.
        shared_work: And for one group.
    """

    shared: int
    own: int
    together: bool
    work: int
    shared_work: int


def checked_types(plan: Plan, flow: Flow) -> set[np.dtype]:
    """The types that a plan computes with. It raises if a type or a parameter is unknown."""
    values = [x for x in flow.nodes if x.kind not in (Kind.CALL, Kind.LOOP)]
    for dtype in dict.fromkeys(x.dtype for x in [*plan.inputs, *values]):
        operations.check_dtype(dtype)
    check_operations(flow)
    return {x.dtype for x in values}


def check_operations(flow: Flow) -> None:
    for eqn in (node.detail for node in flow.nodes if node.kind is Kind.CALL):
        if unknown := ops.unknown(eqn):
            raise UnsupportedError(f"it uses {unknown}")


def series_lengths(plan: Plan, flow: Flow) -> set[int]:
    """Those of the loops over time: the outermost ones that step through an input."""
    return {
        node.detail.length
        for node in flow.loops
        if node.detail.depth == 1
        and any(x.sequence in plan.inputs for x in node.detail.rows.values())
    }


def _has_no_loop(item: Item) -> bool:
    if isinstance(item, When):
        return all(map(_has_no_loop, item.body))
    return isinstance(item, Statement)


class Writer:
    """A function that holds the loops, and calls the parts that do the work."""

    statements_type = Statements

    def __init__(self, name: str, plan: Plan, flow: Flow, totals: Mask, places: Places) -> None:
        self.name, self.plan, self.places = name, plan, places
        places.patches = patches = find_in_place(flow.nodes, plan.outputs)
        stored, places.halves = fusion.fuse(flow.nodes, plan.outputs, patches, places.along_rows)
        for position, node in enumerate(plan.inputs):
            places.buffers[node] = places.operand(position, node, node.varies)
        results = [
            places.operand(position, node, not summed)
            for position, (node, summed) in enumerate(zip(plan.outputs, totals), len(plan.inputs))
        ]
        if not any(node.varies for node in plan.inputs):
            places.destinations = {x: own for x, own in zip(plan.outputs, results) if x.shape}
        self.statements = self.statements_type(places, plan.outputs, results)
        self.results = collections.defaultdict(list)
        for node in flow.nodes:
            if node.kind in (Kind.FINAL, Kind.RECORD):
                self.results[node.args[0].detail].append(node)

        self.main = Part(name, places)
        self.parts = [self.main]
        self.turns = 0
        self.spans: dict[Condition, list[Span]] = collections.defaultdict(list)
        self._items(schedule(plan.outputs, totals, stored))
        shared, own = places.memory.settle(len(plan.inputs) + len(plan.outputs))
        places.memory.table.numbers.update(
            {(self, "shared"): shared, (self, "own"): own * (self.turns > 1)}
        )
        self.functions = [part.code for part in self.parts]
        self.needs = Needs(shared, own, self.turns > 1, *running_cost(plan.outputs))

    def _items(self, items: Sequence[Item], caller: Part | None = None) -> None:
        """`caller` is the function that calls their parts, by default the main one."""
        memory, caller, part = self.places.memory, caller or self.main, None
        for item in items:
            memory.clock += 1
            if isinstance(item, Statement):
                if part is None or part.code.size > _PART:
                    self.parts.append(part := Part(f"{self.name}.{len(self.parts)}", self.places))
                    frames = caller.table, caller.shared, caller.own, caller.first, caller.valid
                    caller.code.call(part.code.name, *frames)
                self.statements.write(part, item)
                continue
            # A part goes on past a branch, so that its values stay in registers.
            part = part if _has_no_loop(item) else None
            if isinstance(item, When):
                self._when(item, part or caller)
                continue
            if isinstance(item, Repeat):
                for buffer in self.statements.open(item.loop):
                    buffer.region.touch(memory.clock)
            memory.clock += 1
            start = memory.clock
            self._repeat(item) if isinstance(item, Repeat) else self._blocks(item)
            memory.close_loop(start)

    def _when(self, when: When, caller: Part) -> None:
        tests, memory = [], self.places.memory
        start = memory.clock
        for condition in in_order(when.guard):
            flag = caller.scalars.get(condition.flag)
            if flag is None:
                flag = self.places.spill(condition.flag).load(caller, (), fresh=True)
            tests.append((flag if condition.side else ~flag).any())
        holds = functools.reduce(Value.__and__, tests)
        caller.code.when(holds, lambda: self._items(when.body, caller), rare=True)
        caller.forget()
        for condition in when.guard:
            self.spans[condition].append((start, memory.clock))

    def _blocks(self, blocks: Blocks) -> None:
        main, lanes, memory = self.main, self.places.lanes, self.places.memory
        group, start = (main.own, main.first, main.valid), memory.clock
        self.turns += 1

        def block(offset: Value, own: Value) -> list[Value]:
            main.own, main.first = own, group[1] + offset
            main.valid = intrinsic("smin", group[2] - offset, lanes)
            self._items(blocks.body)
            return [own.at(main.number((self, "own")))]

        main.code.count(main.valid, block, [main.shared.at(main.number((self, "shared")))], lanes)
        main.own, main.first, main.valid = group
        memory.preserve((start, memory.clock), (start, memory.clock), Home.SHARED)

    def _repeat(self, repeat: Repeat) -> None:
        main, (loop, body) = self.main, repeat
        memory = self.places.memory
        start = memory.clock

        def goes_on() -> Value:
            return self.places.buffers[next(iter(loop.carry))].load(main, (), fresh=True).any()

        def until_done() -> tuple[Value, list[Value]]:
            self._items(body)
            return goes_on(), []

        def step(count: Value) -> None:
            self.places.times[loop].store(main, (), length - 1 - count if loop.reverse else count)
            self._items(body)

        if loop.length is None:
            main.code.when(goes_on(), lambda: main.code.repeat(until_done))
        else:
            is_time = loop.depth == 1 and loop.length in self.places.lengths
            length = main.length(loop.length) if is_time else loop.length
            main.code.count(length, step)
        for span in (span for memo in loop.memos for span in self.spans[memo]):
            memory.preserve(span, (start, memory.clock), Home.SHARED, Home.OWN)
        self.statements.close(loop, self.results[loop])


class LoneWriter(Writer):
    """For a group of one member, which has no others to take turns with."""

    def _blocks(self, blocks: Blocks) -> None:
        self._items(blocks.body)
