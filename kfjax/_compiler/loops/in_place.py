"""Lets an operation overwrite the array that it changes, if nothing reads that array afterwards.

An update of some elements then copies nothing, nor does a select whose branch is skipped.
"""

import collections
from collections.abc import Sequence

from kfjax._compiler.graph.nodes import Kind, Node, ancestors, operation
from kfjax._compiler.ops import REDUCTIONS
from kfjax._compiler.passes.guards import chosen_if

Users = dict[Node, list[Node | None]]


_UPDATES = "dynamic_update_slice", "scatter"


def find_in_place(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Node]:
    """Return, for each node that can overwrite an operand, that operand.

    A select joins the guard of its branch.
    """
    arrays = [(node, *operation(node)) for node in nodes if node.shape]
    selects = [node for node, name, args in arrays if name == "select_n" and args[0].branches]
    updates = [node for node, name, _ in arrays if name.startswith(_UPDATES)]
    if not selects and not updates:
        return {}
    carries = {x for node in nodes if node.kind is Kind.LOOP for x in node.detail.carry}
    users: Users = collections.defaultdict(list)
    for end in outputs:
        users[end].append(None)
    for node in nodes:
        for arg in node.args:
            users[arg].append(node)
        for end in node.detail.ends() if node.kind is Kind.LOOP else ():
            users[end].append(None)

    patches, conditions = {}, {}
    for node in updates:
        base, *others = operation(node)[1]
        has_memory = base in carries or _is_stored_result(base)
        if has_memory and base not in others and _can_overwrite(node, base, users):
            patches[node] = base
    for node in selects:
        call = node.args[0]
        for taken, passed in (1, 2), (2, 1):
            condition, base = chosen_if(call, taken), call.args[passed]
            if condition and _is_stored_result(base) and _can_overwrite(node, base, users):
                patches[node], conditions[node] = base, condition
    for node, condition in conditions.items():
        node.guard |= {condition}
    return patches


def _is_stored_result(node: Node) -> bool:
    """A reshape shares the memory of its operand."""
    return node.kind is Kind.RESULT and operation(node)[0] != "reshape"


def _can_overwrite(node: Node, base: Node, users: Users) -> bool:
    if (base.varies, base.depth, base.guard) != (node.varies, node.depth, node.guard):
        return False
    if not node.varies and any(condition.flag.varies for condition in node.guard):
        return False  # Several blocks would take turns at one array.
    earlier = set(ancestors(node.args[0].args, lambda x: x.order <= base.order))
    pending = [user for user in users[base] if user is not node.args[0]]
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
