"""Sums outputs over the members as early as it can.

The gradient by a shared model is a sum over the tracks. Most of the way back it is linear, with
coefficients that the tracks share, so summing first does that work once and not for each track.
"""

from collections.abc import Sequence

from kfjax._compiler.front.control import loop_result
from kfjax._compiler.graph.cost import values_per_step
from kfjax._compiler.graph.flow import Flow, everything, reach
from kfjax._compiler.graph.nodes import Carried, Graph, Kind, Node, Row, operation, variable
from kfjax._compiler.graph.plan import Draft
from kfjax._compiler.ops import OPS


def total(node: Node) -> Node:
    """The sum over the members."""
    if node.kind is Kind.CONSTANT and not node.detail.any():
        return node
    return Node(Kind.TOTAL, (node,), None, node.shape, node.dtype, False, node.depth)


def with_totals(draft: Draft, wanted: Sequence[bool]) -> Draft:
    """Return the draft with the wanted outputs summed, and early if the members share much."""
    graph, plan = draft
    if any(wanted) and _is_mostly_shared(plan.outputs):
        return Draft(graph, plan._replace(outputs=early_totals(graph, plan.outputs, wanted)))
    return Draft(graph, plan._replace(outputs=late_totals(plan.outputs, wanted)))


def _is_mostly_shared(outputs: Sequence[Node]) -> bool:
    """Before the sums move, only the way forward is shared, a small part of a gradient."""
    nodes = everything(outputs)
    return 8 * values_per_step(node for node in nodes if not node.varies) > values_per_step(nodes)


def late_totals(outputs: Sequence[Node], wanted: Sequence[bool]) -> list[Node]:
    """The outputs, with the wanted ones summed at the very end."""
    return [total(x) if summed else x for x, summed in zip(outputs, wanted)]


def early_totals(graph: Graph, outputs: Sequence[Node], wanted: Sequence[bool]) -> list[Node]:
    """The outputs, with the wanted ones summed. Loops gain a carry for each sum through them."""
    flow = Flow(outputs)
    summed = reach((x for x, w in zip(outputs, wanted) if w), lambda x: _terms(flow, x))
    sums: dict[Node, Node] = {}
    for node in sorted(summed, key=lambda node: node.order):
        sums[node] = _sum(graph, flow, node, sums) if _terms(flow, node) else total(node)
    for node in sorted(summed, key=lambda node: node.order):
        if (
            node in flow.owners
            and node in (carry := flow.owners[node].carry)
            and _terms(flow, node)
        ):
            carry[sums[node]] = Carried(*(sums[x] for x in carry[node]))
    for node in sorted(flow.loops, key=lambda node: -node.detail.depth):
        node.args = node.detail.arguments()
    return [sums[x] if w else x for x, w in zip(outputs, wanted)]


def _linear_positions(node: Node) -> range:
    """Those of the operands whose sums give the sum of an operation's result."""
    name, args = operation(node)
    positions = range(len(args))
    if node.kind in (Kind.ENTRY, Kind.STACK, Kind.SERIES):
        return positions
    if name in ("mul", "dot_general"):
        chosen = positions[1:] if args[1].varies else positions[:1]
    else:
        chosen = positions[OPS[name].linear] if name in OPS else range(0)
    return range(0) if any(args[k].varies for k in positions if k not in chosen) else chosen


def _terms(flow: Flow, node: Node) -> Sequence[Node]:
    """The values from whose sums this one's follows, if there are any."""
    if not node.varies:
        return ()
    if node.kind in (Kind.FINAL, Kind.RECORD):
        return [node.detail] if node.args[0].detail.length else ()
    if node in flow.owners:
        loop = flow.owners[node]
        # Summing a row over time first would take memory for every step.
        return flow.sources(node) if node in loop.carry or loop.depth > 1 else ()
    return [operation(node)[1][k] for k in _linear_positions(node)]


def _sum(graph: Graph, flow: Flow, node: Node, sums: dict[Node, Node]) -> Node:
    if node in flow.owners:
        loop, new = flow.owners[node], variable(node, False, node.depth)
        if node in loop.rows:
            loop.rows[new] = Row(sums[loop.rows[node].sequence], loop.rows[node].place)
        return new
    if node.kind in (Kind.FINAL, Kind.RECORD):
        if node.kind is Kind.RECORD:
            node.args[0].detail.recorded.append(sums[node.detail])
        return loop_result(node.args[0], node.kind, sums[node.detail])
    linear = _linear_positions(node)
    args = [sums[x] if k in linear else x for k, x in enumerate(operation(node)[1])]
    if node.kind is Kind.RESULT:
        return graph.call(node.args[0].detail, args)[node.detail]
    return graph.node(node.kind, args, node.detail, node.shape, node.dtype)
