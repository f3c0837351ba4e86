"""Loop fission: splits an inner loop in two, so that one half can be memoized.

The first loop does all that follows from `rarely_changing` values, and records what the second
loop needs.
"""

from collections.abc import Sequence
from dataclasses import replace

from kfjax._compiler.front.control import loop_result
from kfjax._compiler.graph.flow import everything, prune, reach
from kfjax._compiler.graph.nodes import Carried, Kind, Loop, Node, Row, variable
from kfjax._compiler.passes.causes import Causes, has_total
from kfjax._compiler.passes.guards import stand_in


def split_loops(outputs: Sequence[Node]) -> None:
    while _split_one(everything(outputs)):
        prune(outputs)


def _split_one(nodes: Sequence[Node]) -> bool:
    marked = {node.depth for node in nodes if node.mark}
    for outer in (x.detail for x in nodes if x.kind is Kind.LOOP and x.detail.depth in marked):
        causes = Causes(outer, True)
        for node in outer.changing():
            if node.kind is not Kind.LOOP or not node.detail.length:
                continue
            loop = node.detail
            given = [x for x in node.args if x.depth == outer.depth]
            restless = _reached(loop, {x for x in given if x not in causes.of}, totals=True)
            steady = _reached(loop, {x for x in given if x in causes.of}, totals=False) - restless
            if steady & set(loop.carry) and restless & set(loop.ends()):
                _split(node, restless, [x for x in nodes if x.args == (node,)])
                return True
    return False


def _reached(loop: Loop, given: set[Node], totals: bool) -> set[Node]:
    """These values from outside, perhaps the totals, and all in the loop that depends on them."""
    users: dict[Node, list[Node]] = {}
    inside = [*loop.changing(), *loop.carry]
    for node in inside:
        row = loop.rows.get(node)
        for source in [row.sequence] if row else loop.carry.get(node, node.args):
            users.setdefault(source, []).append(node)
    sums = [node for node in inside if totals and has_total(node)]
    return reach([*given, *sums], lambda node: users.get(node, ()))


def _split(node: Node, restless: set[Node], results: Sequence[Node]) -> None:
    """The node keeps the restless values, and a new one takes the others."""
    second = node.detail
    first = replace(
        second,
        carry={x: ends for x, ends in second.carry.items() if x not in restless},
        rows={x: row for x, row in second.rows.items() if x not in restless},
        recorded=[y for y in second.recorded if y not in restless],
    )
    earlier = Node(Kind.LOOP, (), first, (), None, node.varies, node.depth)
    for result in results:
        if result.detail not in restless:
            result.args = (earlier,)

    users = [x for x in second.changing() if x in restless]
    second.carry = {x: ends for x, ends in second.carry.items() if x in restless}
    second.rows = {x: row for x, row in second.rows.items() if x in restless}
    second.recorded = [y for y in second.recorded if y in restless]
    passed: dict[Node, Node] = {}
    for x in [*(arg for user in users for arg in user.args), *second.ends()]:
        if x.depth == second.depth and x not in restless and x not in passed:
            row = variable(x, x.varies, x.depth)
            second.rows[row] = first.rows.get(x) or Row(_series(earlier, x, results), ())
            passed[x] = stand_in(row, x)
    _substitute(second, users, passed)
    earlier.args, node.args = first.arguments(), second.arguments()


def _series(loop: Node, inner: Node, results: Sequence[Node]) -> Node:
    if inner in loop.detail.recorded:
        return next(x for x in results if x.kind is Kind.RECORD and x.detail is inner)
    loop.detail.recorded.append(inner)
    return loop_result(loop, Kind.RECORD, inner)


def _substitute(loop: Loop, nodes: Sequence[Node], new: dict[Node, Node]) -> None:
    """In these nodes of a loop, and in the loops among them."""
    for node in nodes:
        node.args = tuple(new.get(x, x) for x in node.args)
        if node.kind is Kind.LOOP:
            _substitute(node.detail, node.detail.changing(), new)
        elif node.kind is Kind.RECORD:
            node.detail = new.get(node.detail, node.detail)
    loop.carry = {x: Carried(*(new.get(y, y) for y in ends)) for x, ends in loop.carry.items()}
    loop.rows = {x: Row(new.get(y, y), place) for x, (y, place) in loop.rows.items()}
    loop.recorded = [new.get(y, y) for y in loop.recorded]
