"""The two ways to hold an array while reading: as one node, or as a node for each entry."""

import math
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfjax._compiler.front import entries
from kfjax._compiler.front.entries import Entries
from kfjax._compiler.graph.nodes import Graph, Kind, Node
from kfjax._compiler.graph.plan import Scalarization

Value = Node | Entries


@lru_cache(1024)
def _fits(shape: tuple[int, ...], scalarization: Scalarization) -> bool:
    return (
        0 < math.prod(shape) <= scalarization.entries
        and max(shape, default=0) <= scalarization.rows
    )


class Values:
    """Converts between the two.

    Attributes:
        depth: The number of loops around the equation being read.
    """

    def __init__(self, scalarization: Scalarization) -> None:
        self.graph = Graph()
        self.scalarization = scalarization
        self.depth = 0
        self._entries: dict[Node, Entries] = {}

    def is_small(self, value: Any) -> bool:
        """Whether an array of this shape and dtype is split into entries."""
        return _fits(value.shape, self.scalarization) and isinstance(value.dtype, np.dtype)

    def split(self, value: Value) -> Entries:
        """An array's entries."""
        if isinstance(value, np.ndarray):
            return value
        if (known := self._entries.get(value)) is None:
            known = self._entries[value] = self._split(value)
        return known

    def _split(self, value: Node) -> Entries:
        if value.kind is Kind.CONSTANT and value.shape:
            return entries.each(lambda x: self.graph.constant(x, value.dtype), value.detail)
        if value.kind is Kind.STACK or value.shape == ():
            parts = list(value.args) if value.kind is Kind.STACK else [value]
        else:
            parts = [
                self.graph.node(Kind.ENTRY, [value], index, (), value.dtype)
                for index in np.ndindex(value.shape)
            ]
        return np.fromiter(parts, object).reshape(value.shape)

    def whole(self, value: Value) -> Node:
        """One node for an array."""
        if isinstance(value, Node):
            return value
        if value.shape == ():
            return value.item()
        parts = list(value.flat)
        first = parts[0]
        if all(part.kind is Kind.CONSTANT for part in parts):
            known = np.array([part.detail for part in parts])
            return self.graph.constant(known.reshape(value.shape), first.dtype)
        source = first.args[0] if first.kind is Kind.ENTRY else first
        if source.shape == value.shape and parts == list(self.split(source).flat):
            return source
        return self.graph.node(Kind.STACK, parts, None, value.shape, first.dtype)

    def constant(self, value: Any, aval: Any) -> Node:
        if jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            return Node(Kind.CONSTANT, (), value, aval.shape, aval.dtype, False, 0)
        return self.graph.constant(value, aval.dtype)
