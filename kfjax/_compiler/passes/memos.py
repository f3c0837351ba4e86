"""Memoization: what follows from `rarely_changing` values is computed only when they change.

Nodes with the same causes are a group. Its results stay where they are during the steps that skip
it, and a carry that takes one of them keeps its value too.
"""

import collections
from collections.abc import Iterable, Sequence
from functools import reduce

import jax
import numpy as np
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._compiler.front.reader import Reader
from kfjax._compiler.graph.cost import total_cost
from kfjax._compiler.graph.flow import everything, reorder
from kfjax._compiler.graph.nodes import (
    Carried,
    Condition,
    Graph,
    Kind,
    Loop,
    Node,
    ancestors,
    operation,
    variable,
)
from kfjax._compiler.graph.plan import Scalarization, TargetInfo
from kfjax._compiler.passes.causes import Cause, Causes
from kfjax._compiler.sharding import without_mesh

_BOOL = np.dtype(bool)


def memoize(graph: Graph, outputs: Sequence[Node], skips: bool) -> None:
    """Unless the back end `skips` cheaply, only large factorizations are worth a guard."""
    nodes = everything(outputs)
    marked = {node.depth for node in nodes if node.mark}
    loops = [node for node in nodes if node.kind is Kind.LOOP]
    for loop in (node.detail for node in loops):
        if loop.length and loop.depth in marked:
            _Memoizer(graph, loop, Causes(loop, skips)).guard_groups(skips)
    if any(node.detail.memos for node in loops):
        reorder(outputs, loops)


class _Memoizer:
    def __init__(self, graph: Graph, loop: Loop, causes: Causes) -> None:
        self.graph, self.loop, self.causes = graph, loop, causes
        self.changed: dict[Cause, Node] = {}
        self.conditions: dict[frozenset[Cause], Condition] = {}

    def guard_groups(self, skips: bool) -> None:
        loop, marked = self.loop, self.causes.marked
        groups = collections.defaultdict(list)
        for node, causes in self.causes.of.items():
            if node not in marked:
                groups[causes].append(node)
        kept = {
            node: causes
            for causes, nodes in groups.items()
            if (total_cost(nodes) >= sizes.MEMO if skips else any(map(_is_large_factor, nodes)))
            for node in nodes
        }
        flags = [condition.flag for node in kept for condition in node.guard]
        read = ancestors([*kept, *flags], lambda x: x in marked or x.depth < loop.depth)
        leaves = collections.defaultdict(list)
        for node in filter(marked.__contains__, read):
            leaves[marked[node]].append(node)

        carried = {cause: self._watch(cause, nodes) for cause, nodes in leaves.items()}
        for node, causes in kept.items():
            node.guard |= {self._condition(causes)}
        for node in loop.changing():
            if node.kind in (Kind.FINAL, Kind.RECORD):  # even a shared one of a loop that varies
                node.guard = node.args[0].guard
        for x, (_, following) in loop.carry.items():
            if following in kept:
                loop.renewals[x] = self._condition(kept[following])
        for cause, nodes in leaves.items():
            moved = self._will_change([x for x in nodes if x in loop.carry], kept)
            loop.carry[carried[cause]] = Carried(self.graph.constant(True, bool), moved)

    def _watch(self, cause: Cause, leaves: Sequence[Node]) -> Node:
        """Find whether a cause has changed. Returns a new carry, which says so of the old ones."""
        loop, copies = self.loop, []
        tests = [Node(Kind.INPUT, (), None, (), _BOOL, cause.varies, loop.depth)]
        for leaf in leaves:
            if leaf not in loop.carry:
                copies.append(before := variable(leaf, leaf.varies, loop.depth))
                start = self.graph.constant(np.zeros(leaf.shape), leaf.dtype)
                loop.carry[before] = Carried(start, leaf)
                tests.append(_differs(leaf, before))
        self.changed[cause] = self._any(tests)
        loop.renewals |= {x: self._condition(frozenset([cause])) for x in copies if x.shape}
        return tests[0]

    def _will_change(self, carries: Sequence[Node], kept: dict[Node, frozenset[Cause]]) -> Node:
        """A carry that follows from a group is compared there, and only when that runs."""
        tests = []
        by_group = collections.defaultdict(list)
        for x in carries:
            by_group[kept.get(self.loop.carry[x].following)].append(x)
        for causes, group in by_group.items():
            following = [self.loop.carry[x].following for x in group]
            test = self._any(map(_differs, group, following))
            if causes:
                condition, given = self._condition(causes), {*group, *following}
                for node in ancestors([test], given.__contains__):
                    if node not in given:
                        node.guard = frozenset([condition])
                ran = self.graph.scalar(lax.not_p, [condition.flag], _BOOL)
                test = self.graph.scalar(lax.and_p, [ran, test], _BOOL)
            tests.append(test)
        return self._any(tests)

    def _condition(self, causes: frozenset[Cause]) -> Condition:
        """Its flag is never a carry, so it can still be read once those have moved on."""
        if causes not in self.conditions:
            changed = self._any(self.changed[cause] for cause in sorted(causes))
            self.conditions[causes] = Condition(
                self.graph.scalar(lax.not_p, [changed], _BOOL), False
            )
            self.loop.memos.append(self.conditions[causes])
        return self.conditions[causes]

    def _any(self, flags: Iterable[Node]) -> Node:
        def either(a: Node, b: Node) -> Node:
            return self.graph.scalar(lax.or_p, [a, b], _BOOL)

        return reduce(either, flags, self.graph.constant(False, bool))


def _is_large_factor(node: Node) -> bool:
    return operation(node)[0] == "cholesky" and node.shape[-1] > sizes.MEMOIZED_FACTOR


def _differs(a: Node, b: Node) -> Node:
    """In any bit. The nodes are new, since an equal one might have another guard."""
    reader = Reader(0, TargetInfo(False, Scalarization(0, 0 if a.shape else 1), False))
    spec = jax.ShapeDtypeStruct(a.shape, a.dtype)
    with without_mesh(), jax.enable_x64(True):  # A float32 program may hold a loop in float64.
        jaxpr = _compare.trace(spec, spec).jaxpr
    return reader.values.whole(reader.read(jaxpr, [a, b])[0])


@jax.jit
def _compare(a: Array, b: Array) -> Array:
    if a.dtype.kind == "f":
        a, b = (lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}")) for x in (a, b))
    return (a != b).any() if a.shape else a != b
