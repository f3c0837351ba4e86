"""Splits a plan in two: the work that all members share, and what each then does on its own.

It serves a target whose threads can't wait for each other. The first plan runs once, and records
at each step the shared values that the members read, such as the gain of a shared model. In the
second plan those values are rows of further inputs.
"""

import collections
from dataclasses import replace

from kfjax._compiler.front.control import loop_result
from kfjax._compiler.graph.cost import is_worth_sharing
from kfjax._compiler.graph.flow import Flow, prune, reach, reorder
from kfjax._compiler.graph.nodes import Carried, Graph, Kind, Loop, Node, Row, variable
from kfjax._compiler.graph.plan import Draft, Plan
from kfjax._compiler.passes.guards import guard_branches, stand_in

_LOOP_RESULTS = Kind.FINAL, Kind.RECORD


def split_shared(draft: Draft) -> tuple[Draft, Draft] | None:
    """The shared plan and the members', or None if too little is shared. It uses the draft up.

    The first takes the inputs that don't vary. The second takes all inputs, and then the outputs
    of the first.
    """
    graph, plan = draft
    prune(plan.outputs)
    guard_branches(plan.outputs)
    splitter = _Splitter(graph, plan)
    for node in splitter.flow.nodes:
        node.guard = frozenset()  # Each plan finds its own.
    if not is_worth_sharing(splitter.shared, splitter.flow.nodes):
        return None
    own = splitter.members_plan()
    inputs = [x for x in plan.inputs if not x.varies]
    return Draft(graph, Plan(inputs, list(splitter.handed), ())), Draft(Graph(), own)


class _Splitter:
    """The shared plan is what is left of the graph. The members get a copy of their part.

    Attributes:
        homes: For each value that changes in a loop, the node of that loop.
        shared: The values that the shared plan can record. Those of a branch stay with the members,
            who can skip them, as do those of a loop without a known length.
        copies: For each value that the members use, its node in their plan.
        rows: For a loop's node, the rows that its copy gains.
        handed: The outputs of the shared plan, each with its input of the members'.
    """

    def __init__(self, graph: Graph, plan: Plan) -> None:
        self.graph, self.plan, self.flow = graph, plan, Flow(plan.outputs)
        self.homes = {
            x: node
            for node in self.flow.loops
            for x in (*node.detail.changing(), *node.detail.carry)
        }
        self.shared = set(filter(self._is_shared, self.flow.nodes))
        self.copies: dict[Node, Node] = {}
        self.rows: dict[Node, dict[Node, Row]] = collections.defaultdict(dict)
        self.handed: dict[Node, Node] = {}

    def _is_shared(self, node: Node) -> bool:
        is_carry = node in self.flow.owners and node in self.flow.owners[node].carry
        is_made = node.kind not in (Kind.CONSTANT, Kind.INPUT, Kind.CALL, Kind.LOOP) or is_carry
        return is_made and not node.varies and not node.guard and self._can_record(node)

    def _can_record(self, node: Node) -> bool:
        home = self.homes.get(node)
        return home is None or (home.detail.length and not home.guard and self._can_record(home))

    def members_plan(self) -> Plan:
        used = reach(self.plan.outputs, lambda x: () if x in self.shared else self.flow.sources(x))
        own = used - self.shared
        own |= {x.args[0] for x in own if x.kind in _LOOP_RESULTS}
        self.copies = {x: replace(x) for x in {*own, *self.plan.inputs}}
        self._hand_over([x for x in self.flow.nodes if x in used and x in self.shared])

        for node in own:
            copy = self.copies[node]
            if node.kind is Kind.LOOP:
                copy.detail = self._copy_loop(node, own)
                continue
            copy.args = tuple(self.copies[x] for x in node.args)
            if node.kind in _LOOP_RESULTS:
                copy.detail = self.copies[node.detail]
        outputs = [self.copies[x] for x in self.plan.outputs]
        loops = [self.copies[x] for x in self.flow.loops if x in own]
        reorder(outputs, loops)
        inputs = [self.copies[x] for x in self.plan.inputs]
        return Plan([*inputs, *self.handed.values()], outputs, self.plan.complete)

    def _hand_over(self, nodes: list[Node]) -> None:
        """Scalars of one loop and type travel together, since a kernel takes few arrays."""
        scalars = collections.defaultdict(list)
        for node in nodes:
            if node.shape:
                self.copies[node] = self._received(node, self.homes.get(node))
            else:
                scalars[self.homes.get(node), node.dtype].append(node)
        for (home, dtype), group in scalars.items():
            stack = self.graph.node(Kind.STACK, group, None, (len(group),), dtype)
            carrier = self._carrier(stack, home)
            for k, node in enumerate(group):
                if home is None:
                    entry = Node(Kind.ENTRY, (carrier,), (k,), (), dtype, False, 0)
                else:
                    entry = self._row(home, node, Row(carrier, (k,)))
                self.copies[node] = stand_in(entry, node)

    def _received(self, node: Node, home: Node | None) -> Node:
        """The members' node for a shared array."""
        carrier = self._carrier(node, home)
        return carrier if home is None else self._row(home, node, Row(carrier, ()))

    def _carrier(self, node: Node, home: Node | None) -> Node:
        """The members' node for a shared array outside all loops, or for its series over `home`."""
        if home is None:
            return self.handed.setdefault(node, variable(node, False, 0))
        if node not in home.detail.recorded:
            home.detail.recorded.append(node)
        return self._received(loop_result(home, Kind.RECORD, node), self.homes.get(home))

    def _row(self, home: Node, like: Node, source: Row) -> Node:
        row = variable(like, False, like.depth)
        self.rows[home][row] = source
        return row

    def _copy_loop(self, node: Node, own: set[Node]) -> Loop:
        loop, copies = node.detail, self.copies
        records = (x for x in self.flow.nodes if x.kind is Kind.RECORD and x in own)
        rows = {copies[x]: Row(copies[y], at) for x, (y, at) in loop.rows.items() if x in own}
        return replace(
            loop,
            carry={
                copies[x]: Carried(copies[start], copies[following])
                for x, (start, following) in loop.carry.items()
                if x in own
            },
            rows=rows | self.rows[node],
            recorded=list(dict.fromkeys(copies[x.detail] for x in records if x.args[0] is node)),
        )
