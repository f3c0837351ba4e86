"""Which values in a loop's body change only when those marked as `rarely_changing` do."""

from typing import NamedTuple

from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Kind, Loop, Node, ancestors
from kfjax._compiler.passes.guards import prerequisites, runs


class Cause(NamedTuple):
    """The values of one call of `rarely_changing`: those that vary, or the shared ones."""

    mark: int
    varies: bool


class Causes:
    """For one loop. `carries` says whether the marks on its carry count.

    Attributes:
        of: For each value that changes only when marked ones do, their causes.
        marked: The marked values that don't follow from others.
    """

    def __init__(self, loop: Loop, carries: bool) -> None:
        self.of: dict[Node, frozenset[Cause]] = {}
        self.marked: dict[Node, Cause] = {}
        for node in (x for _, run in runs(loop.changing()) for x in run):
            sources = [x for x in prerequisites(node) if x.depth == loop.depth]
            if sources and all(x in self.of for x in sources) and not has_total(node):
                causes = frozenset().union(*(self.of[x] for x in sources))
                by_block = node.varies or any(condition.flag.varies for condition in node.guard)
                if by_block or not any(cause.varies for cause in causes):
                    self.of[node] = causes
            elif node.mark and not node.guard and (carries or node not in loop.carry):
                self.marked[node] = Cause(node.mark, node.varies)
                self.of[node] = frozenset([self.marked[node]])
        # What the marked values are made from must be there before they can be compared.
        for node in ancestors(self.marked, lambda node: node.depth < loop.depth):
            if node not in self.marked:
                self.of.pop(node, None)


def has_total(node: Node) -> bool:
    """Every block must add to a total, whatever its own members do."""
    inside = everything(node.detail.ends()) if node.kind is Kind.LOOP else []
    return any(x.kind is Kind.TOTAL for x in (node, *inside))
