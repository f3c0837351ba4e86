"""Finds the work that only a branch needs, and orders nodes so that it can be skipped in one piece.

A branch is read like any other code, and ends in selects. A node is guarded by a condition if every
way from it to a result leads through such a select, so what a skipped node holds is never chosen.
"""

import collections
import heapq
from collections.abc import Sequence
from dataclasses import replace

from jax import lax

from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import ORDER, Condition, Guard, Kind, Node, ancestors, operation


def guard_branches(outputs: Sequence[Node]) -> None:
    """Give each node the conditions without which nothing needs it."""
    nodes = everything(outputs)
    if not any(node.branches for node in nodes):
        return
    _guard(ancestors(outputs, lambda _: False), outputs)
    for loop in (node.detail for node in nodes if node.kind is Kind.LOOP):
        _guard(loop.changing(), loop.ends())


def _guard(nodes: Sequence[Node], ends: Sequence[Node]) -> None:
    needed: dict[Node, Guard] = dict.fromkeys(ends, frozenset())
    for node in reversed(nodes):
        for position, arg in enumerate(node.args):
            guard = needed[node]
            if condition := chosen_if(node, position):
                guard |= {condition}
            needed[arg] = needed.get(arg, guard) & guard
    for node in nodes:
        if node.kind in (Kind.RESULT, Kind.FINAL, Kind.RECORD):
            node.guard = node.args[0].guard
        elif node.args:
            node.guard = needed[node]


def chosen_if(node: Node, position: int) -> Condition | None:
    """If this argument of a select is the result of a costly branch, when that is taken."""
    if position == 0 or (side := position == 2) not in node.args[0].branches:
        return None
    name = node.detail.primitive.name if node.kind is Kind.CALL else operation(node)[0]
    return Condition(node.args[0], side) if name == "select_n" else None


def stand_in(stored: Node, like: Node) -> Node:
    """What takes a node's place once its value is `stored`. A guard tests a computed scalar."""
    if not like.branches:
        return stored
    return replace(like, args=(stored, stored), detail=(lax.and_p, ()), order=next(ORDER))


def in_order(guard: Guard) -> list[Condition]:
    """The same in every process, as the code must be."""
    return sorted(guard, key=lambda condition: (condition.flag.order, condition.side))


def prerequisites(node: Node) -> tuple[Node, ...]:
    return (*node.args, *(condition.flag for condition in node.guard))


def runs(nodes: Sequence[Node]) -> list[tuple[Guard, list[Node]]]:
    """The nodes in few runs with one guard each, and otherwise in the order given."""
    if not any(node.guard for node in nodes):
        return [(frozenset(), list(nodes))]
    positions = {node: position for position, node in enumerate(nodes)}
    waits = {node: {x for x in prerequisites(node) if x in positions} for node in nodes}
    users = collections.defaultdict(list)
    ready: dict[Guard, list[int]] = collections.defaultdict(list)
    for node in nodes:
        for x in waits[node]:
            users[x].append(node)
        if not waits[node]:
            ready[node.guard].append(positions[node])

    found, guard = [], Guard()
    while ready:
        # Runs that share a condition stay together, so that one test can skip them all.
        ranks = {x: (-len(x & guard), len(x), ready[x][0]) for x in ready}
        guard = min(ranks, key=ranks.__getitem__)
        run: list[Node] = []
        while ready[guard]:
            run.append(node := nodes[heapq.heappop(ready[guard])])
            for user in users[node]:
                waits[user].remove(node)
                if not waits[user]:
                    heapq.heappush(ready[user.guard], positions[user])
        del ready[guard]
        found.append((guard, run))
    return found
