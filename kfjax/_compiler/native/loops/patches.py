"""Lets a branch overwrite the array that it replaces, which then needs no copy if it is skipped."""

import collections
from collections.abc import Sequence

from kfjax._compiler.graph.entries import REDUCTIONS
from kfjax._compiler.graph.guards import chosen_if
from kfjax._compiler.graph.nodes import Kind, Node, ancestors, operation

Users = dict[Node, list[Node | None]]


def patch_branches(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Node]:
    """For each select that can, the array whose place it takes. It joins its branch's guard."""
    selects = [
        node
        for node in nodes
        if node.shape and operation(node)[0] == "select_n" and operation(node)[1][0].branches
    ]
    if not selects:
        return {}
    users: Users = collections.defaultdict(list)
    for end in outputs:
        users[end].append(None)
    for node in nodes:
        for arg in node.args:
            users[arg].append(node)
        for end in node.detail.ends() if node.kind is Kind.LOOP else ():
            users[end].append(None)

    patches, conditions = {}, {}
    for node in selects:
        call = node.args[0]
        for taken, passed in (1, 2), (2, 1):
            condition = chosen_if(call, taken)
            if condition and _can_overwrite(node, call.args[passed], users):
                patches[node], conditions[node] = call.args[passed], condition
    for node, condition in conditions.items():
        node.guard |= {condition}
    return patches


def _can_overwrite(select: Node, base: Node, users: Users) -> bool:
    if base.kind is not Kind.RESULT or operation(base)[0] == "reshape":  # which has no memory
        return False
    if (base.varies, base.depth, base.guard) != (select.varies, select.depth, select.guard):
        return False
    if not select.varies and any(condition.flag.varies for condition in select.guard):
        return False  # Several blocks would take turns at one array.
    earlier = set(ancestors(select.args[0].args, lambda node: node.order <= base.order))
    pending = [user for user in users[base] if user is not select.args[0]]
    seen = set()
    while pending:
        if (user := pending.pop()) not in earlier:
            return False
        if user not in seen and not _reads_at_once(user):
            seen.add(user)
            pending += users[user]
    return True


def _reads_at_once(node: Node) -> bool:
    """Other nodes may be computed only where they are read."""
    name = operation(node)[0]
    return node.kind in (Kind.SCALAR, Kind.LOOP) or name == "dot_general" or name in REDUCTIONS
