"""Cuts a long run of scalar arithmetic, since XLA fuses one in time that grows as its square."""

import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from kfjax._compiler import sizes
from kfjax._compiler.graph.nodes import Kind, Node


def pieces(nodes: Sequence[Node]) -> Iterator[tuple[list[Node], list[Node]]]:
    """Each one's nodes, and the scalars among them that later ones use."""
    cuts, piece = list(_cuts(nodes)), dict[Node, int]()
    for position, node in enumerate(nodes):
        piece[node] = bisect.bisect(cuts, position)
        if _counts(node) and node.dtype.kind != "f":  # On its own, a flag would take a launch.
            piece[node] = max((piece[x] for x in node.args if x in piece), default=0)
    live = {x for node in nodes for x in node.args if piece.get(x, len(cuts)) < piece[node]}
    for k in range(len(cuts) + 1):
        own = [node for node in nodes if piece[node] == k]
        yield own, [x for x in own if x in live and _counts(x)]


def _cuts(nodes: Sequence[Node]) -> Iterator[int]:
    """At about equal distances, where few values are alive."""
    last_use = {arg: k for k, node in enumerate(nodes) for arg in node.args}
    counted = [k for k, node in enumerate(nodes) if _counts(node)]
    count, alive = -(-len(counted) // sizes.FUSED), np.zeros(len(nodes), int)
    for k in counted:
        alive[k : last_use.get(nodes[k], k)] += 1
    for cut in range(1, count):
        low, high = (counted[int((cut + side) * len(counted) / count)] for side in (-0.2, 0.2))
        yield low + int(alive[low:high].argmin()) + 1


def _counts(node: Node) -> bool:
    return node.kind is Kind.SCALAR and node.varies
