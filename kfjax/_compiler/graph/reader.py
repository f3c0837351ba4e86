"""Reads a program's jaxpr into a graph."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.graph import entries, loop_reader
from kfjax._compiler.graph.entries import Entries
from kfjax._compiler.graph.nodes import Graph, Kind, Node

# A value is one node for the whole array, or a NumPy array of nodes for its entries.
Value = Node | Entries

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"}
_PLACEMENTS = {"reshard", "pvary"}  # One member lives on one device.
_CUSTOM_CALLS = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Reader:
    """Small arrays become their entries if `scalars` is set. What isn't understood stays a call.

    Attributes:
        depth: The number of loops around the equation being read.
        searched: The values that the program searches for NaN.
    """

    def __init__(self, size: int, scalars: bool, differentiable: bool) -> None:
        self.graph = Graph()
        self.size = size
        self.scalars = scalars
        self.differentiable = differentiable
        self.depth = 0
        self.searched: set[Node] = set()

    def read(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, which may be closed."""
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = getattr(closed, "consts", ())
        values: dict[Any, Value] = dict(zip(jaxpr.invars, args))
        values.update((var, self._constant(x, var.aval)) for var, x in zip(jaxpr.constvars, consts))

        def look_up(var: Any) -> Value:
            return self._constant(var.val, var.aval) if isinstance(var, Literal) else values[var]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self._equation(eqn, list(map(look_up, eqn.invars)))))
        return list(map(look_up, jaxpr.outvars))

    def is_small(self, value: Any) -> bool:
        """Whether an array of this shape and dtype is split into entries."""
        return (
            self.scalars
            and 0 < math.prod(value.shape) <= sizes.ENTRIES
            and not jnp.issubdtype(value.dtype, jax.dtypes.extended)
        )

    def split(self, value: Value) -> Entries:
        """An array's entries."""
        if isinstance(value, np.ndarray):
            return value
        if value.kind is Kind.CONSTANT:
            return entries.each(lambda x: self.graph.constant(x, value.dtype), value.detail)
        if value.kind is Kind.STACK or value.shape == ():
            parts = list(value.args) if value.kind is Kind.STACK else [value]
        else:
            parts = [
                self.graph.node(Kind.ENTRY, [value], index, (), value.dtype)
                for index in np.ndindex(value.shape)
            ]
        return np.array(parts, object).reshape(value.shape)

    def whole(self, value: Value) -> Node:
        """One node for an array."""
        if isinstance(value, Node):
            return value
        parts = list(value.flat)
        first = parts[0]
        if value.shape == ():
            return first
        if all(part.kind is Kind.CONSTANT for part in parts):
            known = np.array([part.detail for part in parts])
            return self.graph.constant(known.reshape(value.shape), first.dtype)
        source = first.args[0] if first.kind is Kind.ENTRY else first
        if source.shape == value.shape and parts == list(self.split(source).flat):
            return source
        return self.graph.node(Kind.STACK, parts, None, value.shape, first.dtype)

    def _constant(self, value: Any, aval: Any) -> Node:
        if jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            return Node(Kind.CONSTANT, (), value, aval.shape, aval.dtype, False, 0)
        return self.graph.constant(value, aval.dtype)

    def _equation(self, eqn: Any, args: list[Value]) -> Sequence[Value]:
        if eqn.primitive.name in _PLACEMENTS:
            return args
        if (inner := self._inlined(eqn)) is not None:
            return self.read(inner, args)
        if eqn.primitive is lax.ne_p and eqn.invars[0] is eqn.invars[1]:
            tested = self.whole(args[0])
            self.searched.add(tested)
            if tested.complete:
                return [self.graph.constant(np.zeros(tested.shape), bool)]
        results: Sequence[Value] | None = None
        if eqn.primitive is lax.scan_p:
            results = loop_reader.read_scan(self, eqn, args)
        elif eqn.primitive is lax.while_p and not self.differentiable:
            results = loop_reader.read_while(self, eqn, args)
        elif self._works_on_entries(eqn, args):
            results = entries.apply(self.graph, eqn, list(map(self.split, args)))
        return self.call(eqn, args) if results is None else results

    def _inlined(self, eqn: Any) -> Any:
        """The jaxpr that the equation merely calls, if any."""
        name = eqn.primitive.name
        if name in _CALLS:
            return eqn.params[_CALLS[name]]
        if self.differentiable:
            return None
        if name in _CUSTOM_CALLS:
            return eqn.params[_CUSTOM_CALLS[name]]
        if name == "kfjax_members":
            program, rank = eqn.params["program"], eqn.params["rank"]
            if program.size <= sizes.ELEMENTWISE < self.size:
                return None  # Small work among large matrices is faster in a layout of its own.
            if rank == 0:
                return program.jaxpr
            if all(self.is_small(var.aval) for var in (*eqn.invars, *eqn.outvars)):
                specs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in eqn.invars]
                return jax.make_jaxpr(broadcasting_vmap(program, rank))(*specs)
        return None

    def _works_on_entries(self, eqn: Any, args: list[Value]) -> bool:
        return (
            all(self.is_small(var.aval) for var in (*eqn.invars, *eqn.outvars))
            and entries.supports(eqn)
            and not any(isinstance(arg, Node) and _is_sequence(arg) for arg in args)
        )

    def call(self, eqn: Any, args: Sequence[Value]) -> list[Node]:
        """The results of an equation that is left to JAX."""
        call = self.graph.node(Kind.CALL, list(map(self.whole, args)), eqn, (), None, key=id(eqn))
        return [
            self.graph.node(Kind.RESULT, [call], position, var.aval.shape, var.aval.dtype)
            for position, var in enumerate(eqn.outvars)
        ]


def _is_sequence(node: Node) -> bool:
    """Arithmetic on a loop's output is left whole, or the code would grow with the steps."""
    if node.kind is Kind.RESULT and node.args[0].kind is Kind.CALL and node.shape:
        return any(arg.kind is Kind.SERIES for arg in node.args[0].args)
    return node.kind is Kind.SERIES
