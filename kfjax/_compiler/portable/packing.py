"""Packs many scalars' lanes into one array for each dtype.

A GPU kernel takes only so many arrays, and each array that a loop records costs a launch.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler.graph.nodes import Node


class Packing:
    """A layout for these nodes' values."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self.alone: list[Node] = []
        self.together: dict[Any, list[Node]] = collections.defaultdict(list)
        for node in nodes:
            packed = node.varies and node.shape == ()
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


def flattened(arrays: Sequence[Any]) -> tuple[list[Array], Callable[[list[Array]], list[Array]]]:
    """One vector for each dtype, and the way back."""
    arrays = list(map(jnp.asarray, arrays))
    groups = [
        [k for k, x in enumerate(arrays) if x.dtype == own]
        for own in dict.fromkeys(x.dtype for x in arrays)
    ]

    def split(vectors: list[Array]) -> list[Array]:
        parts: dict[int, Array] = {}
        for group, vector in zip(groups, vectors):
            parts.update(zip(group, lax.split(vector, [arrays[k].size for k in group])))
        return [parts[k].reshape(x.shape) for k, x in enumerate(arrays)]

    return [jnp.concatenate([arrays[k].ravel() for k in group]) for group in groups], split
