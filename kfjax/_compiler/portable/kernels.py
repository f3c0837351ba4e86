"""Cuts a group of scalar operations into kernels that LLVM still vectorizes."""

import collections
from collections.abc import Iterator, Sequence

from kfjax._compiler.graph.nodes import Kind, Node

# LLVM gives up on a loop that touches 250 arrays, and a kernel writes as many as it reads.
_MOST_ARRAYS = 112


def cut(group: Sequence[Node], exported: set[Node]) -> Iterator[tuple[list[Node], list[Node]]]:
    """Each kernel's operations, and those of them whose results are needed later."""
    pending = collections.Counter(arg for node in group for arg in node.args)
    pending.update(exported)
    kernel: dict[Node, None] = {}
    inputs: set[Node] = set()
    live: set[Node] = set()
    for node in _depth_first(group, exported):
        if node.varies and max(len(inputs), len(live)) >= _MOST_ARRAYS:
            yield list(kernel), [each for each in kernel if each in live]
            kernel, inputs, live = {}, set(), set()
        inputs.update(x for x in node.args if x not in kernel and x.kind is not Kind.CONSTANT)
        kernel[node] = None
        pending.subtract(node.args)
        live.add(node)
        live.difference_update(arg for arg in node.args if not pending[arg])
    yield list(kernel), [each for each in kernel if each in live]


def _depth_first(group: Sequence[Node], exported: set[Node]) -> Iterator[Node]:
    """Each operation just before its first use, which keeps few values alive at a time."""
    waiting = set(group)
    stack = [node for node in reversed(group) if node in exported]
    while stack:
        if needed := [arg for arg in stack[-1].args if arg in waiting]:
            stack.append(max(needed, key=lambda arg: arg.order))
        elif (node := stack.pop()) in waiting:
            waiting.remove(node)
            yield node
