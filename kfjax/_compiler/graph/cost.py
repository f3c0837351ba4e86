"""The cost model: about how many instructions a node takes, by the table of operations."""

import math
from collections.abc import Iterable, Sequence

from kfjax._compiler.graph.nodes import Kind, Loop, Node, ancestors, operation
from kfjax._compiler.ops import OPS, REDUCTIONS

_USUAL_STEPS = 4  # of a loop whose length isn't known


def cost(node: Node) -> float:
    """Return the cost of computing a node once. A loop or a library's routine counts as inf."""
    name, args = operation(node)
    if not name:
        return math.inf if node.kind is Kind.LOOP else 0
    if name == "dot_general":
        return math.isqrt(node.size * args[0].size * args[1].size)
    each = OPS[name].cost if name in OPS else math.inf
    return each if math.isinf(each) else each * (args[0] if name in REDUCTIONS else node).size


def total_cost(nodes: Iterable[Node]) -> float:
    return sum(map(cost, nodes))


def running_cost(outputs: Sequence[Node], loop: Loop | None = None) -> tuple[int, int]:
    """Return the cost of a whole run for each member, and that of what the members share.

    Each element of a node counts as an instruction at least, and a loop's body once for each step.
    """
    counts, depth = [0, 0], loop.depth if loop else 0
    for node in ancestors(outputs, lambda node: node.depth < depth):
        if node.depth < depth or node.kind is Kind.CALL:
            continue
        if node.kind is Kind.LOOP:
            inner = running_cost(node.detail.ends(), node.detail)
            counts = [a + b * (node.detail.length or _USUAL_STEPS) for a, b in zip(counts, inner)]
        else:
            own = cost(node)
            counts[not node.varies] += node.size if math.isinf(own) else max(int(own), node.size)
    return counts[0], counts[1]


def values_per_step(nodes: Iterable[Node]) -> int:
    """Return how many numbers these nodes compute within loops, by which sharing is judged."""
    return sum(node.size for node in nodes if node.depth and node.kind is not Kind.CALL)


def is_worth_sharing(shared: Iterable[Node], nodes: Iterable[Node]) -> bool:
    """Whether doing some of the nodes only once for all members repays another plan."""
    return 6 * values_per_step(shared) > values_per_step(nodes)
