"""Checks the invariants of a graph, on which every pass and every back end relies."""

from collections.abc import Iterator

from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.nodes import Kind, Node, operation
from kfjax._compiler.graph.plan import Plan

_LOOP_RESULTS = Kind.FINAL, Kind.RECORD


class InvalidGraphError(Exception):
    """A pass has broken an invariant."""


def verify(plan: Plan, when: str) -> None:
    """Raise for the first node that breaks an invariant."""
    flow = Flow(plan.outputs)
    defined = {*plan.inputs, *flow.owners}
    for node in flow.nodes:
        problems = _loop_problems(node) if node.kind is Kind.LOOP else _problems(node, defined)
        if problem := next(problems, None):
            what = operation(node)[0] or node.kind.name.lower()
            raise InvalidGraphError(f"{when}, a node {what} of shape {node.shape} {problem}")


def _problems(node: Node, defined: set[Node]) -> Iterator[str]:
    if any(arg.order >= node.order for arg in node.args):
        yield "comes before an operand"
    if any(arg.depth > node.depth for arg in node.args):
        yield "lies outside a loop in which an operand changes"
    if node.kind is Kind.INPUT and node not in defined:
        yield "belongs neither to the program nor to a loop"
    if any(x.flag.shape or x.flag.dtype != bool for x in node.guard):
        yield "is guarded by something other than a boolean scalar"
    if node.kind in _LOOP_RESULTS:
        loop = node.args[0].detail
        if node.detail not in (loop.carry if node.kind is Kind.FINAL else loop.recorded):
            yield "asks for a value that its loop doesn't keep"
    elif node.kind is not Kind.TOTAL and any(x.varies > node.varies for x in node.args):
        yield "is shared, though an operand varies"


def _loop_problems(node: Node) -> Iterator[str]:
    loop = node.detail
    if not set(loop.arguments()) <= set(node.args):
        yield "reads a value that isn't among its arguments"
    for carry, ends in loop.carry.items():
        if any((x.shape, x.dtype) != (carry.shape, carry.dtype) for x in ends):
            yield "has a carry that changes its type"
        if any(x.varies > carry.varies for x in ends):
            yield "has a shared carry that takes a value that varies"
        if ends.start.depth >= loop.depth:
            yield "has a carry that starts from a value inside the loop"
