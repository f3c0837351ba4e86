"""Which arrays go to memory. Each element of the others is computed where it is read."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kfjax._compiler.graph.nodes import Guard, Kind, Node, operation
from kfjax._compiler.ir import operations
from kfjax._compiler.loops import triangles, views

_IN_CACHE = 2**17  # elements
_LONGEST_CHAIN = 40  # fused operations. The writer recurses through each.
_CHEAP = {"add", "and", "mul", "neg", "or", "sub"}


class _Use(NamedTuple):
    """One way in which a nest of loops reads an array.

    Attributes:
        path: The last view on the way, or None if the places are the nest's own.
        repeats: It reads an element more than once.
        guard: When it runs.
    """

    nest: Any
    depth: int
    varies: bool
    path: Node | None = None
    repeats: bool = False
    guard: Guard = frozenset()


class Fusion(NamedTuple):
    """What is in memory.

    Attributes:
        stored: The nodes that aren't computed where they are read.
        halves: The matrices of which only the lower triangle is read.
    """

    stored: set[Node]
    halves: set[Node]


def fuse(
    nodes: Sequence[Node],
    outputs: Sequence[Node],
    patches: dict[Node, Node],
    along_rows: Callable[[bool], bool],
) -> Fusion:
    """For all the nodes of a program, in order. `along_rows` is that of `Places`."""
    uses: dict[Node, set[_Use]] = collections.defaultdict(set)
    for position, node in enumerate(outputs):
        uses[node].add(_Use(position, 0, node.varies))
    for loop in (node.detail for node in nodes if node.kind is Kind.LOOP):
        for carry, (start, following) in loop.carry.items():
            uses[start].add(_Use(carry, loop.depth - 1, carry.varies))
            if not following.shape:
                uses[following].add(_Use(loop, loop.depth, carry.varies))
        for node in [*loop.recorded, *(memo.flag for memo in loop.memos)]:
            uses[node].add(_Use(loop, loop.depth, node.varies))
        for sequence, _ in loop.rows.values():
            uses[sequence].add(_Use(loop, loop.depth, True, sequence, True))
    carried = {
        x.following for node in nodes if node.kind is Kind.LOOP for x in node.detail.carry.values()
    }
    in_memory = {node for node in carried if node.shape} | {*patches, *patches.values()}

    stored, wholes = set(), set(uses) | carried
    chains = collections.Counter[Node]()  # the fused operations between a node and a stored one
    for node in reversed(nodes):
        if node.kind in (Kind.CALL, Kind.LOOP, Kind.FINAL, Kind.RECORD, Kind.INPUT, Kind.CONSTANT):
            continue
        (name, args), own = operation(node), uses[node]
        if node.kind is Kind.SCALAR:
            stored.add(node)
            for arg in (x for x in args if x.kind is not Kind.SCALAR):
                uses[arg].add(_Use(node, node.depth, node.varies, guard=node.guard))
            continue
        if not own and node not in carried:  # the transpose in a mirror
            continue
        across = along_rows(node.varies)
        too_deep = chains[node] >= _LONGEST_CHAIN and node.kind is Kind.RESULT
        if node in in_memory or too_deep or not _can_wait(node, name, own, across):
            stored.add(node)
            chains[node] = 0
            varies = node.varies or node.kind is Kind.TOTAL
            own = {_Use(node, node.depth, varies, guard=node.guard)}
        if (half := triangles.mirrored(node)) is None:
            lower = name == "cholesky" or (node not in wholes and operations.is_elementwise(name))
            wholes.update(x for x in args if not (lower and x.shape == node.shape))
        else:  # With lanes along the rows, both triangles are read across each other.
            args = (half,)
            own = {x._replace(path=node, repeats=x.repeats or across) for x in own}
        moves = not operations.is_elementwise(name) and node.kind is not Kind.TOTAL
        rereads = name in ("dot_general", "gather") or node.kind is Kind.ENTRY
        for arg in args:
            chains[arg] = max(chains[arg], chains[node] + 1)
            repeats = rereads or arg.size < node.size
            path = node if moves or repeats else None
            uses[arg].update(
                x._replace(path=path or x.path, repeats=repeats or x.repeats) for x in own
            )
    return Fusion(stored, {node for node in stored - wholes if node.shape})


def _can_wait(node: Node, name: str, uses: set[_Use], along_rows: bool) -> bool:
    if node.kind is Kind.ENTRY:
        return True
    if node.kind is Kind.SERIES:
        return all(use.path is None for use in uses)
    if node.kind is not Kind.RESULT:
        return False
    if name == "transpose" and along_rows:
        # Lanes along a row want it in one piece, which pays if it is read again and again.
        return not any(use.repeats or use.depth > node.depth for use in uses)
    if views.is_view(name, node):
        # A gather reads each lane apart, which is too slow to do where its branch is skipped.
        return name != "gather" or all(node.guard <= use.guard for use in uses)
    if not operations.is_elementwise(name):
        return False
    if any(x.repeats or (x.depth, x.varies) != (node.depth, node.varies) for x in uses):
        return False
    if not all(node.guard <= x.guard for x in uses):
        return False
    # Computing an element again can take less than storing it.
    if node.size > _IN_CACHE and name in operations.OPERATIONS and len(uses) <= 4:
        return True
    loads = sum(x.size == node.size and not _is_outer_product(x) for x in operation(node)[1])
    return (
        len(uses) <= 1
        or _is_outer_product(node)
        or (len(uses) == 2 and name in _CHEAP and loads < 2)
    )


def _is_outer_product(node: Node) -> bool:
    name, args = operation(node)
    return name in _CHEAP and all(x.size < node.size for x in args)
