"""Finds the inputs for which a second plan pays, one that takes them to hold no NaN."""

import collections

from kfjax._compiler.graph.cost import is_worth_sharing
from kfjax._compiler.graph.flow import Flow, reach
from kfjax._compiler.graph.nodes import operation, unconverted
from kfjax._compiler.graph.plan import Plan


def inputs_whose_gaps_prevent_sharing(plan: Plan) -> list[int]:
    """Gaps give each track a covariance of its own. Without them, tracks may share one."""
    if all(node.varies for node in plan.inputs):
        return []
    flow, tests = Flow(plan.outputs), {}
    readers = collections.defaultdict(list)
    for node in flow.nodes:
        name, args = operation(node)
        if name == "ne" and args[0] is args[1] and args[0] in flow.owners:
            row = flow.owners[args[0]].rows.get(args[0])
            if row and row.sequence.varies and (z := unconverted(row.sequence)) in plan.inputs:
                tests[node] = plan.inputs.index(z)
                continue
        for source in flow.sources(node):
            readers[source].append(node)
    own = reach((node for node in plan.inputs if node.varies), readers.__getitem__)
    gained = (node for node in reach(tests, readers.__getitem__) if node not in own)
    return sorted(set(tests.values())) if is_worth_sharing(gained, flow.nodes) else []
