"""Which values flow into which, through loops too."""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

from kfjax._compiler.graph.nodes import ORDER, Kind, Loop, Node, ancestors


def everything(outputs: Sequence[Node]) -> list[Node]:
    """All that the outputs need, in the bodies of loops too, in order."""
    found: set[Node] = set()
    while outputs:
        new = [node for node in ancestors(outputs, found.__contains__) if node not in found]
        found.update(new)
        outputs = [end for node in new if node.kind is Kind.LOOP for end in node.detail.ends()]
    return sorted(found, key=attrgetter("order"))


def reach(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    found, pending = set(), list(start)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending.extend(neighbours(node))
    return found


class Flow:
    """The graph behind some outputs.

    Attributes:
        owners: For each carry and row, its loop.
    """

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.nodes = everything(outputs)
        self.loops = [node for node in self.nodes if node.kind is Kind.LOOP]
        self.owners: dict[Node, Loop] = {
            x: node.detail for node in self.loops for x in (*node.detail.carry, *node.detail.rows)
        }

    def sources(self, node: Node) -> Sequence[Node]:
        """The values that this one is made from. A loop's other results aren't among them."""
        if node.kind in (Kind.FINAL, Kind.RECORD):
            loop = node.args[0].detail
            return [node.detail] if loop.length else [node.detail, next(iter(loop.carry))]
        if node in self.owners:
            loop = self.owners[node]
            return loop.carry[node] if node in loop.carry else [loop.rows[node].sequence]
        return node.args


def prune(outputs: Sequence[Node]) -> None:
    """Take out of each loop what the outputs don't need, and put the nodes in order again."""
    flow = Flow(outputs)
    live = reach(outputs, flow.sources)
    series = {(node.args[0], node.detail) for node in live if node.kind is Kind.RECORD}
    for node in flow.loops:
        loop = node.detail
        loop.carry = {x: ends for x, ends in loop.carry.items() if x in live}
        loop.rows = {x: row for x, row in loop.rows.items() if x in live}
        loop.recorded = [y for y in loop.recorded if (node, y) in series]
    reorder(outputs, flow.loops)


def reorder(outputs: Sequence[Node], loops: Iterable[Node]) -> None:
    """After these loops have changed, find their arguments and put the nodes in order again."""
    for node in sorted(loops, key=lambda node: -node.detail.depth):
        node.args = node.detail.arguments()
        node.varies = any(arg.varies for arg in node.args)

    done: set[Node] = set()
    pending = everything(outputs)[::-1]
    while pending:
        if waiting := [arg for arg in pending[-1].args if arg not in done]:
            pending.extend(waiting)
        elif (node := pending.pop()) not in done:
            done.add(node)
            node.order = next(ORDER)
