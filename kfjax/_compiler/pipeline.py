"""The way from a program to its plans: the front end, and then all passes in their order.

With `KFJAX_DEBUG=verify` the graph is verified after each pass, and with `KFJAX_DEBUG=print` it is
printed too.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence

from kfjax._compiler import sizes
from kfjax._compiler.front.reader import Reader, TooLongError
from kfjax._compiler.graph.flow import prune
from kfjax._compiler.graph.nodes import Graph, Node, variable
from kfjax._compiler.graph.plan import Draft, Plan, Scalarization, TargetInfo
from kfjax._compiler.graph.printer import show
from kfjax._compiler.graph.verifier import verify
from kfjax._compiler.passes.fission import split_loops
from kfjax._compiler.passes.gaps import inputs_whose_gaps_prevent_sharing
from kfjax._compiler.passes.guards import guard_branches
from kfjax._compiler.passes.memos import memoize
from kfjax._compiler.passes.totals import with_totals
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.settings import setting

Pass = Callable[[Graph, Sequence[Node], TargetInfo], None]

# Each rewrites the graph behind the outputs in place.
PASSES: dict[str, Pass] = {
    "dead code elimination": lambda _, outputs, target: prune(outputs),
    "loop fission": lambda _, outputs, target: split_loops(outputs) if target.skips else None,
    "guarding branches": lambda _, outputs, target: guard_branches(outputs),
    "memoization": lambda graph, outputs, target: memoize(graph, outputs, target.skips),
}


def make_plans(program: Program, varies: Mask, totals: Mask, target: TargetInfo) -> list[Plan]:
    """Return a plan for any input and, if tracks without gaps share much work, one for those.

    Args:
        varies: Which inputs differ between the members.
        totals: Which outputs to sum over the members.
    """
    return [optimize(with_totals(x, totals), target) for x in drafts(program, varies, target)]


def drafts(program: Program, varies: Mask, target: TargetInfo) -> Iterator[Draft]:
    """Yield the plans of `make_plans` as they are read. The second is read only on demand."""

    def read(target: TargetInfo, complete: Sequence[int], budget: float) -> Draft:
        reader = Reader(program.size, target, budget)
        reader.values.graph.ieee = program.ieee
        inputs = [variable(x, own, 0) for x, own in zip(program.inputs, varies)]
        for position in complete:
            inputs[position].complete = True
        outputs = list(map(reader.values.whole, reader.read(program.jaxpr, inputs)))
        return Draft(reader.values.graph, Plan(inputs, outputs, complete))

    unrolls = target.unrolls and program.size <= sizes.SCALAR
    entries = Scalarization(sizes.MEASURED_ROWS if program.whole else sizes.ENTRIES, sizes.ENTRIES)
    chosen = target._replace(scalarization=entries) if unrolls else target
    limit = sizes.MOST_NODES if program.is_users and target.expands else math.inf
    try:
        general = read(chosen, (), sizes.OPERATIONS if unrolls else limit)
    except TooLongError:
        if not unrolls:
            raise
        general = read(chosen := target, (), limit)
    searched = inputs_whose_gaps_prevent_sharing(general.plan)
    yield general
    if searched:
        yield read(chosen, searched, math.inf)


def optimize(draft: Draft, target: TargetInfo) -> Plan:
    """Run all passes."""
    debug = setting("KFJAX_DEBUG", "verify", "print")
    for name, run in PASSES.items():
        run(draft.graph, draft.plan.outputs, target)
        if debug == "print":
            print(f"After {name}:\n{show(draft.plan)}", file=sys.stderr)
        if debug:
            verify(draft.plan, f"after {name}")
    return draft.plan
