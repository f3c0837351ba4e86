"""The order of a program's work, and which of it a group of members does only once.

A group is some blocks, and a block is as many members as a vector has lanes. Usually each block
runs the whole program on its own. But where the members share much of a loop's work, the group
takes each step together: the shared work once, and then the rest for each block.
"""

import enum
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from kfjax._compiler.graph.cost import values_per_step
from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Condition, Guard, Kind, Loop, Node, ancestors, operation
from kfjax._compiler.passes.guards import prerequisites, runs


class Do(enum.Enum):
    COMPUTE = enum.auto()  # a node
    ARGUMENT = enum.auto()  # lay an input out in lanes
    RESULT = enum.auto()  # hand over the output at a position
    ADD_UP = enum.auto()  # add this block to a total
    ENTER = enum.auto()  # set a loop's carry
    FETCH = enum.auto()  # lay the next steps of a loop's inputs out in lanes
    ADVANCE = enum.auto()  # record a loop's step, and set its carry for the next
    RENEW = enum.auto()  # set those of a loop's carries that change only when a memo holds


class Statement(NamedTuple):
    """`varying` says which half of a loop's values it is for: None for both."""

    do: Do
    subject: Any
    varying: bool | None = None


class Repeat(NamedTuple):
    loop: Loop
    body: list["Item"]


class Blocks(NamedTuple):
    """What is done for each block of the group in turn."""

    body: list["Item"]


class When(NamedTuple):
    """What is skipped unless a guard holds."""

    guard: Guard
    body: list["Item"]


Item = Statement | Repeat | Blocks | When


def schedule(outputs: Sequence[Node], totals: Sequence[bool], stored: set[Node]) -> list[Item]:
    *stages, last = _Scheduler(stored).stages(ancestors(outputs, lambda _: False))
    results: list[list[Item]] = [[], []]
    for position, summed in enumerate(totals):
        results[summed].append(Statement(Do.RESULT, position))
    return _in_turn([*stages, last + results[0], results[1]])


def _is_total(node: Node) -> bool:
    return node.kind is Kind.TOTAL


def _in_turn(stages: list[list[Item]]) -> list[Item]:
    """The odd stages are for each block."""
    wrapped = ([Blocks(x)] if x and stage % 2 else x for stage, x in enumerate(stages))
    return list(itertools.chain(*wrapped))


def _extend(items: list[Item], guard: Guard, more: list[Item]) -> None:
    """Neighbours share the test of the conditions that they have in common."""
    last = items[-1] if items else None
    if not guard or not more:
        items += more
    elif isinstance(last, When) and (common := last.guard & guard):
        if common != last.guard:
            last = items[-1] = When(common, [When(last.guard - common, last.body)])
        _extend(last.body, guard - common, more)
    else:
        items.append(When(guard, more))


def renewals(loop: Loop) -> dict[Node, Condition]:
    """Those that can wait for the other carries, since their next values lie in none of them."""

    def has_own_place(node: Node) -> bool:
        if node.kind is Kind.RESULT:
            return bool(node.shape) and operation(node)[0] != "reshape"
        return node.kind in (Kind.SCALAR, Kind.STACK, Kind.FINAL) or node in loop.rows

    return {x: memo for x, memo in loop.renewals.items() if has_own_place(loop.carry[x].following)}


def _advance(loop: Loop, varying: bool | None) -> list[Item]:
    items: list[Item] = [Statement(Do.ADVANCE, loop, varying)]
    rare = {x: memo for x, memo in renewals(loop).items() if varying in (None, x.varies)}
    for memo in dict.fromkeys(rare.values()):
        carries = [x for x in rare if rare[x] == memo]
        items.append(When(frozenset([memo]), [Statement(Do.RENEW, (loop, carries))]))
    return items


def _goes_together(loop: Loop) -> bool:
    if loop.length is None and next(iter(loop.carry)).varies:
        return False
    nodes = [node for node in everything(loop.ends()) if node.depth >= loop.depth]
    shared = values_per_step(node for node in nodes if not node.varies)
    return any(map(_is_total, nodes)) or 4 * shared > values_per_step(nodes)


def _ordered(nodes: Sequence[Node]) -> list[Node]:
    return [node for _, run in runs(_depth_first(nodes)) for node in run]


def _depth_first(nodes: Sequence[Node]) -> list[Node]:
    """A scalar with a single use comes just before it, which keeps few values alive at a time."""
    uses = dict.fromkeys(nodes, 0)
    for arg in (arg for node in nodes for arg in node.args if arg in uses):
        uses[arg] += 1
    ordered: dict[Node, None] = {}
    pending = [x for x in reversed(nodes) if x.kind is not Kind.SCALAR or uses[x] != 1]
    while pending:
        if waiting := [arg for arg in pending[-1].args if arg in uses and arg not in ordered]:
            pending.append(
                min(
                    waiting,
                    key=lambda arg: (uses[arg] == 1 and _is_leaf(arg, uses, ordered), arg.order),
                )
            )
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def _is_leaf(node: Node, uses: dict[Node, int], ordered: dict[Node, None]) -> bool:
    return not any(arg in uses and arg not in ordered for arg in node.args)


class _Scheduler(NamedTuple):
    stored: set[Node]

    def stages(self, nodes: Sequence[Node]) -> list[list[Item]]:
        """An even number of stages, for the group and for each block in turn."""
        stages: list[list[Item]] = [[], []]
        done: dict[Node, int] = {}

        def put(earliest: int, for_blocks: bool, guard: Guard, items: list[Item]) -> int:
            stage = earliest + (earliest + for_blocks) % 2
            while len(stages) <= stage:
                stages.extend([[], []])
            _extend(stages[stage], guard, items)
            return stage

        for node in _ordered(nodes):
            stage = max((done.get(x, 0) for x in prerequisites(node)), default=0)
            # Only a block knows whether it needs the node, even one that the members share.
            guard, alone = node.guard, any(condition.flag.varies for condition in node.guard)
            if _is_total(node):
                stage = put(stage, True, guard, [Statement(Do.ADD_UP, node)])
            is_loop = node.kind is Kind.LOOP
            if is_loop and not alone and (not node.varies or _goes_together(node.detail)):
                if node.varies:
                    stage = put(stage, True, guard, [Statement(Do.ENTER, node.detail, True)])
                stage = put(stage, False, guard, self._together(node))
            elif items := self._items(node):
                stage = put(stage, node.varies or alone, guard, items)
            done[node] = stage
        return stages

    def _items(self, node: Node) -> list[Item]:
        """For a block on its own."""
        if node.kind is Kind.LOOP:
            loop = node.detail
            steps: list[Item] = [Statement(Do.FETCH, loop)]
            for each in _ordered(loop.changing()):
                _extend(steps, each.guard, self._items(each))
            steps += _advance(loop, None)
            return [Statement(Do.ENTER, loop), Repeat(loop, steps)]
        if node.kind is Kind.INPUT and node.depth == 0 and node.varies:
            return [Statement(Do.ARGUMENT, node)]
        return [Statement(Do.COMPUTE, node)] if node in self.stored else []

    def _together(self, node: Node) -> list[Item]:
        if not node.varies:
            return self._items(node)
        loop = node.detail
        stages = self.stages(loop.changing())
        stages[1].insert(0, Statement(Do.FETCH, loop))
        stages[-1] += _advance(loop, True)
        body = [*_in_turn(stages), *_advance(loop, False)]
        return [Statement(Do.ENTER, loop, False), Repeat(loop, body)]
