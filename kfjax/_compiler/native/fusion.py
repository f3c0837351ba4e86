"""Which arrays go to memory. Each element of the others is computed where it is read."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

from kfjax._compiler.graph.nodes import Kind, Node, operation
from kfjax._compiler.native import operations, views

_CHEAP = {"add", "and", "mul", "neg", "or", "sub"}


class _Use(NamedTuple):
    """One way in which a nest of loops reads an array.

    Attributes:
        path: The last view on the way, or None if the places are the nest's own.
        repeats: It reads an element more than once.
    """

    nest: Any
    depth: int
    varies: bool
    path: Node | None = None
    repeats: bool = False


def stored_nodes(nodes: Sequence[Node], outputs: Sequence[Node], lanes: int) -> set[Node]:
    """Among all the nodes of a program, in order."""
    uses: dict[Node, set[_Use]] = collections.defaultdict(set)
    for position, node in enumerate(outputs):
        uses[node].add(_Use(position, 0, node.varies))
    for loop in (node.detail for node in nodes if node.kind is Kind.LOOP):
        for carry, (start, _) in loop.carry.items():
            uses[start].add(_Use(carry, loop.depth - 1, carry.varies))
        for node in loop.recorded:
            uses[node].add(_Use(loop, loop.depth, node.varies))
        for sequence, _ in loop.rows.values():
            uses[sequence].add(_Use(loop, loop.depth, True, sequence, True))
    carried = {
        x.following for node in nodes if node.kind is Kind.LOOP for x in node.detail.carry.values()
    }

    stored = set()
    for node in reversed(nodes):
        if node.kind in (Kind.CALL, Kind.LOOP, Kind.FINAL, Kind.RECORD, Kind.INPUT, Kind.CONSTANT):
            continue
        name, args = operation(node)
        own = uses[node]
        if (node.shape and node in carried) or not _can_wait(node, name, own, lanes):
            stored.add(node)
            own = {_Use(node, node.depth, node.varies or node.kind is Kind.TOTAL)}
        moves = not operations.is_elementwise(name) and node.kind is not Kind.TOTAL
        rereads = name in ("dot_general", "gather") or node.kind is Kind.ENTRY
        for arg in args:
            repeats = rereads or arg.size < node.size
            path = node if moves or repeats else None
            uses[arg].update(
                x._replace(path=path or x.path, repeats=repeats or x.repeats) for x in own
            )
    return stored


def _can_wait(node: Node, name: str, uses: set[_Use], lanes: int) -> bool:
    if node.kind is Kind.ENTRY:
        return True
    if node.kind is Kind.SERIES:
        return all(use.path is None for use in uses)
    if node.kind is not Kind.RESULT:
        return False
    if name == "transpose" and not (node.varies and lanes > 1):
        # Lanes along a row want it in one piece, which pays if it is read again and again.
        return not any(use.repeats or use.depth > node.depth for use in uses)
    if views.is_view(name, node):
        return True
    if not operations.is_elementwise(name):
        return False
    if any(x.repeats or (x.depth, x.varies) != (node.depth, node.varies) for x in uses):
        return False
    return len(uses) <= 1 or (
        name in _CHEAP and all(x.size < node.size for x in operation(node)[1])
    )
