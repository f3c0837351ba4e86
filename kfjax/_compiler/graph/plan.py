"""A program as a graph, and what a target wants of one."""

from collections.abc import Sequence
from typing import NamedTuple

from kfjax._compiler.graph.nodes import Graph, Node


class Scalarization(NamedTuple):
    """The largest arrays that are split into their entries: by their longest axis, and in all."""

    rows: int
    entries: int


class TargetInfo(NamedTuple):
    """What a back end wants of a graph.

    Attributes:
        unrolls: A small program is all entries.
        scalarization: Which arrays are entries in any other program.
        expands: It has no libraries to call, and knows only simple operations.
        skips: A guard costs it so little that even a small step gains from memoizing.
        platform: JAX's name for where the code runs, if it `expands`.
    """

    unrolls: bool
    scalarization: Scalarization
    expands: bool
    skips: bool = False
    platform: str = "cpu"


class Plan(NamedTuple):
    """A program's graph, by its ends.

    Attributes:
        complete: The positions of the inputs that must hold no NaN.
    """

    inputs: list[Node]
    outputs: list[Node]
    complete: Sequence[int]


class Draft(NamedTuple):
    """A plan that passes may still change, with the graph that makes its new nodes."""

    graph: Graph
    plan: Plan
