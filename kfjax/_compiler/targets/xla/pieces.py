"""Cuts a long run of scalar arithmetic, since XLA fuses one in time that grows as its square."""

import bisect
import collections
from collections.abc import Iterator, Sequence

import numpy as np

from kfjax._compiler import sizes
from kfjax._compiler.graph.nodes import Kind, Node
from kfjax._compiler.passes.guards import prerequisites

_FEWEST_APART = 32  # nodes that are worth a launch of their own


def pieces(nodes: Sequence[Node]) -> Iterator[tuple[list[Node], list[Node]]]:
    """Each one's nodes, and the scalars among them that later ones use."""
    cuts, piece = list(_cuts(nodes)), dict[Node, int]()
    for position, node in enumerate(nodes):
        piece[node] = bisect.bisect(cuts, position)
        if _counts(node) and node.dtype.kind != "f":  # On its own, a flag would take a launch.
            piece[node] = max((piece[x] for x in node.args if x in piece), default=0)
    _join_strays_to_their_users(nodes, piece)
    live = {x for node in nodes for x in node.args if piece.get(x, len(cuts)) < piece[node]}
    for k in range(len(cuts) + 1):
        own = [node for node in nodes if piece[node] == k]
        yield own, [x for x in own if x in live and _counts(x)]


def _join_strays_to_their_users(nodes: Sequence[Node], piece: dict[Node, int]) -> None:
    """XLA fuses only what is connected, so a few nodes apart from the rest would take a launch."""
    groups, users = {node: {node} for node in nodes}, collections.defaultdict(list)
    for node in nodes:
        for x in filter(piece.__contains__, prerequisites(node)):
            users[x].append(node)
            if piece[x] == piece[node] and x.varies and groups[x] is not groups[node]:
                small, large = sorted([groups[x], groups[node]], key=len)
                large |= small
                groups.update(dict.fromkeys(small, large))
    for node in sorted(nodes, key=piece.__getitem__, reverse=True):
        if len(group := groups[node]) < _FEWEST_APART and all(map(_counts, group)):
            later = [piece[user] for x in group for user in users[x] if user not in group]
            piece.update(dict.fromkeys(group, min(later, default=piece[node])))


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
