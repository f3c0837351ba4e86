"""Chooses how to read a program: entry by entry or as arrays, and with gaps or without."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from kfjax._compiler import sizes
from kfjax._compiler.graph.nodes import Kind, Node, ancestors
from kfjax._compiler.graph.reader import Reader
from kfjax._compiler.portable.target import Target
from kfjax._compiler.program import Program


class Plan(NamedTuple):
    """A program as a graph.

    Attributes:
        scalars: Small arrays are split into their entries.
        searched: The positions of the varying inputs that its loops search for NaN.
    """

    inputs: list[Node]
    outputs: list[Node]
    scalars: bool
    searched: list[int]

    def work_per_step(self) -> int:
        """The numbers that its loops compute for each member on its own."""
        return sum(x.varies * math.prod(x.shape) for x in _nodes(self.outputs) if x.depth)


def make_plan(
    program: Program, target: Target, count: int, varies: list[bool], complete: Sequence[int] = ()
) -> Plan:
    """For `count` members. The inputs at the positions `complete` are taken to hold no NaN."""

    def read(scalars: bool) -> Plan:
        reader = Reader(program.size, scalars, target.differentiable)
        inputs = [
            Node(Kind.INPUT, (), None, x.shape, x.dtype, varies[position], 0, position in complete)
            for position, x in enumerate(program.inputs)
        ]
        outputs = list(map(reader.whole, reader.read(program.jaxpr, inputs)))
        in_loops = {s for loop in loops(outputs) for _, s, _ in loop.detail.xs} & reader.searched
        searched = [position for position, x in enumerate(inputs) if x.varies and x in in_loops]
        return Plan(inputs, outputs, scalars, searched)

    small = program.size <= sizes.SCALAR
    repays = target.cpu and count >= sizes.MANY and program.size <= sizes.SCALAR_FOR_MANY
    if (small or repays) and not target.differentiable:
        plan = read(True)
        nodes = _nodes(plan.outputs)
        # Only a filter's loop over time repays it, and loops over rows within a step would keep
        # gathering the entries into arrays.
        flat = plan.searched and not any(x.depth for x in nodes if x.kind is Kind.LOOP)
        if (small or flat) and sum(x.kind is Kind.SCALAR for x in nodes) <= sizes.OPERATIONS:
            return plan
    return read(False)


def loops(outputs: Sequence[Node]) -> list[Node]:
    """The outermost loops that the outputs need."""
    return [node for node in ancestors(outputs, lambda _: False) if node.kind is Kind.LOOP]


def _nodes(outputs: Sequence[Node]) -> set[Node]:
    """All that the outputs need, in the bodies of loops too."""
    found: set[Node] = set()
    while outputs:
        new = [node for node in ancestors(outputs, found.__contains__) if node not in found]
        found.update(new)
        bodies = [node.detail for node in new if node.kind is Kind.LOOP]
        outputs = [node for loop in bodies for node in loop.following + loop.ys]
    return found
