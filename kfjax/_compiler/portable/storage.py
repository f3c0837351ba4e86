"""Which arrays the CPU should write to memory.

XLA's CPU back end fuses cheap operations into every kernel that needs them, and recomputes them
for each element read. Along a chain of matrix products that work grows exponentially.
"""

import collections
import math
from collections.abc import Sequence

from kfjax._compiler.graph.entries import ELEMENTWISE, REARRANGEMENTS, REDUCTIONS
from kfjax._compiler.graph.nodes import Kind, Node

_STORING = 4  # what writing and reading an element costs, in operations


def worth_storing(nodes: Sequence[Node], small: bool) -> set[Node]:
    """Those among the nodes, given in order, that cost more to recompute than to store.

    Unless the matrices are `small`, products and sums are library calls, which store anyway.
    """
    reads: collections.Counter[Node] = collections.Counter()
    results = {node.args[0]: node for node in nodes if _is_call_result(node)}
    results = {call: result for call, result in results.items() if small or _terms(call) == 1}
    for call, result in reversed(results.items()):
        moves = call.detail.primitive.name in REARRANGEMENTS
        for arg in call.args:
            reads[arg] += _terms(call) * (
                max(reads[result], _size(result)) if moves else _size(result)
            )

    stored = set()
    costs: dict[Node, int] = {}
    for call, result in results.items():
        name = call.detail.primitive.name
        inherited = sum(costs.get(arg, 0) for arg in call.args)
        if name in REARRANGEMENTS or name == "dynamic_slice":
            costs[result] = inherited
        elif name in ELEMENTWISE or name in REDUCTIONS or name in ("add_any", "dot_general"):
            cost = _terms(call) * (1 + inherited)
            repeats = reads[result] / max(_size(result), 1) - 1
            if cost * repeats > _STORING:
                stored.add(result)
            else:
                costs[result] = cost
    return stored


def _is_call_result(node: Node) -> bool:
    return node.kind is Kind.RESULT and node.args[0].kind is Kind.CALL


def _size(node: Node) -> int:
    return math.prod(node.shape)


def _terms(call: Node) -> int:
    """The elements of each argument that one element of the result needs."""
    name, params = call.detail.primitive.name, call.detail.params
    if name == "dot_general":
        axes = params["dimension_numbers"][0][0]
    else:
        axes = params["axes"] if name in REDUCTIONS else ()
    return math.prod(call.args[0].shape[axis] for axis in axes)
