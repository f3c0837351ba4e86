"""Packs many scalars' lanes into one array for each dtype.

A GPU kernel takes only so many arrays, and each array that a loop records costs a launch.
"""

import collections
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._compiler.graph.nodes import Node


class Packing:
    """A layout for these nodes' values, if there are not fewer scalars among them than `fewest`."""

    def __init__(self, nodes: Sequence[Node], fewest: int = 0) -> None:
        scalars = {node for node in nodes if node.varies and node.shape == ()}
        self.alone: list[Node] = []
        self.together: dict[Any, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            packed = node in scalars and len(scalars) >= fewest
            (self.together[node.dtype] if packed else self.alone).append(node)

    def pack(self, values: dict[Any, Any]) -> tuple[list[Any], list[Array]]:
        stacks = [jnp.stack([values[node] for node in nodes]) for nodes in self.together.values()]
        return [values[node] for node in self.alone], stacks

    def unpack(self, packed: tuple[list[Any], list[Array]]) -> dict[Any, Any]:
        """The inverse of `pack`, also for a series of its results."""
        rows = {node: stack[..., row, :] for node, (stack, row) in self.places(packed).items()}
        return dict(zip(self.alone, packed[0])) | rows

    def places(self, packed: tuple[list[Any], list[Array]]) -> dict[Any, tuple[Array, int]]:
        """Each packed node's array and row."""
        groups = zip(self.together.values(), packed[1])
        return {node: (stack, row) for nodes, stack in groups for row, node in enumerate(nodes)}
