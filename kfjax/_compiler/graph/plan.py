"""Chooses how to read a program: by entries or as arrays, with gaps or without, summing when."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from kfjax._compiler import sizes
from kfjax._compiler.graph.fission import split_loops
from kfjax._compiler.graph.flow import Flow, everything, prune, reach
from kfjax._compiler.graph.guards import guard_branches
from kfjax._compiler.graph.memos import memoize
from kfjax._compiler.graph.nodes import Graph, Kind, Node, operation, variable
from kfjax._compiler.graph.reader import Reader, TooLongError
from kfjax._compiler.graph.totals import early_totals, late_totals
from kfjax._compiler.graph.values import Grain
from kfjax._compiler.program import Mask, Program

_UNROLLED = Grain(sizes.ENTRIES, sizes.ENTRIES)


class Dialect(NamedTuple):
    """What a back end wants of a graph.

    Attributes:
        unrolls: A small program is all entries.
        grain: Which arrays are entries in any other.
        expands: It has no libraries to call.
        skips: A guard costs it so little that even a small step gains from memoizing.
        platform: JAX's name for where the code runs, if it `expands`.
    """

    unrolls: bool
    grain: Grain
    expands: bool
    skips: bool = False
    platform: str = "cpu"


class Plan(NamedTuple):
    """A program as a graph.

    Attributes:
        complete: The positions of the inputs that must hold no NaN.
    """

    inputs: list[Node]
    outputs: list[Node]
    complete: Sequence[int]


class Draft(NamedTuple):
    """A plan as it was read: without sums, guards or memos."""

    graph: Graph
    plan: Plan


def make_plans(program: Program, varies: Mask, totals: Mask, dialect: Dialect) -> list[Plan]:
    """A plan for any input and, if tracks without gaps share most of the work, one for those.

    Args:
        varies: Which inputs differ between the members.
        totals: Which outputs to sum over the members.
    """
    return [finish(_summed(draft, totals), dialect) for draft in drafts(program, varies, dialect)]


def drafts(program: Program, varies: Mask, dialect: Dialect) -> Iterator[Draft]:
    """Those of `make_plans`. The second is read only if it is asked for."""

    def read(grain: Grain, complete: Sequence[int], budget: float) -> Draft:
        reader = Reader(
            program.size, grain, dialect.expands, budget, dialect.skips, dialect.platform
        )
        inputs = [variable(x, own, 0) for x, own in zip(program.inputs, varies)]
        for position in complete:
            inputs[position].complete = True
        outputs = list(map(reader.values.whole, reader.read(program.jaxpr, inputs)))
        return Draft(reader.values.graph, Plan(inputs, outputs, complete))

    grain = _UNROLLED if dialect.unrolls and program.size <= sizes.SCALAR else dialect.grain
    try:
        general = read(grain, (), sizes.OPERATIONS if grain is _UNROLLED else math.inf)
    except TooLongError:
        grain = dialect.grain
        general = read(grain, (), math.inf)
    searched = _inputs_whose_gaps_prevent_sharing(general.plan)
    yield general
    if searched:
        yield read(grain, searched, math.inf)


def finish(draft: Draft, dialect: Dialect) -> Plan:
    """Drop what no output needs, and mark the work that can be skipped."""
    outputs = draft.plan.outputs
    prune(outputs)
    if dialect.skips:
        split_loops(outputs)
    guard_branches(outputs)
    memoize(draft.graph, outputs, dialect.skips)
    return draft.plan


def _summed(draft: Draft, totals: Mask) -> Draft:
    graph, plan = draft
    outputs = late_totals(plan.outputs, totals)
    if any(totals) and _is_mostly_shared(plan.outputs):
        outputs = early_totals(graph, plan.outputs, totals)
    return Draft(graph, plan._replace(outputs=outputs))


def step_work(nodes: Iterable[Node]) -> int:
    """The numbers that these nodes compute within loops."""
    return sum(node.size for node in nodes if node.depth and node.kind is not Kind.CALL)


def is_worth_sharing(shared: Iterable[Node], nodes: Iterable[Node]) -> bool:
    """Whether doing some of the nodes only once for all members repays another plan."""
    return 6 * step_work(shared) > step_work(nodes)


def _is_mostly_shared(outputs: Sequence[Node]) -> bool:
    """Before the sums move, only the way forward is shared, a small part of a gradient."""
    nodes = everything(outputs)
    return 8 * step_work(node for node in nodes if not node.varies) > step_work(nodes)


def _inputs_whose_gaps_prevent_sharing(plan: Plan) -> list[int]:
    """Gaps give each track a covariance of its own. Without them, tracks may share one."""
    if all(node.varies for node in plan.inputs):
        return []
    flow, tests = Flow(plan.outputs), {}
    readers = collections.defaultdict(list)
    for node in flow.nodes:
        name, args = operation(node)
        if name == "ne" and args[0] is args[1] and args[0] in flow.owners:
            row = flow.owners[args[0]].rows.get(args[0])
            if row and row.sequence.varies and row.sequence in plan.inputs:
                tests[node] = plan.inputs.index(row.sequence)
                continue
        for source in flow.sources(node):
            readers[source].append(node)
    own = reach((node for node in plan.inputs if node.varies), readers.__getitem__)
    gained = (node for node in reach(tests, readers.__getitem__) if node not in own)
    return sorted(set(tests.values())) if is_worth_sharing(gained, flow.nodes) else []
