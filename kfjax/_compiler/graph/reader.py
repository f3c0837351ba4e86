"""Reads a program's jaxpr into a graph."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.division import divide_p
from kfjax._compiler.graph import control, entries, expansions, parameters, shortcuts
from kfjax._compiler.graph.nodes import Kind, Node, folded, operation
from kfjax._compiler.graph.values import Grain, Value, Values
from kfjax._compiler.markers import can_skip_p, note_p, seldom_p
from kfjax._compiler.sharding import without_mesh
from kfjax._compiler.verbatim import is_verbatim

_CALLS = {
    "checkpoint",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
    "eval_jaxpr",
    "jit",
    "remat2",
}
_BODIES = "call", "call_jaxpr", "jaxpr"  # A call has one of these parameters.
# One member lives on one device, and the graph has no derivatives to stop.
_IDENTITIES = {"copy", "name", "optimization_barrier", "pvary", "reshard", "stop_gradient"}
# What a branch returns for the residuals of the others.
_UNDEFINED = {"empty", "empty2"}


class TooLongError(Exception):
    """The graph has outgrown its budget."""


class Reader(control.ControlReader):
    """Small arrays become their entries. What isn't understood stays a call.

    Args:
        size: That of the program.
        expand: Leave as few calls as can be, for a back end that knows only simple ones.
        budget: The most nodes to make.
        skips: The answer to `can_skip`.
    """

    def __init__(
        self, size: int, grain: Grain, expand: bool, budget: float, skips: bool = False
    ) -> None:
        super().__init__(Values(grain))
        self.size, self.expand, self.budget = size, expand, budget
        self.skips, self._marks = skips, 0
        self._called: dict[Any, list[Value]] = {}

    def read(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, which may be closed."""
        jaxpr, constant = getattr(closed, "jaxpr", closed), self.values.constant
        consts = getattr(closed, "consts", ())
        found: dict[Any, Value] = dict(zip(jaxpr.invars, args))
        found.update((var, constant(x, var.aval)) for var, x in zip(jaxpr.constvars, consts))

        def look_up(var: Any) -> Value:
            return constant(var.val, var.aval) if isinstance(var, Literal) else found[var]

        graph = self.values.graph
        inside = graph.verbatim
        for eqn in jaxpr.eqns:
            # A user's function may call kfjax's, which check their input again.
            graph.verbatim = (inside or is_verbatim(eqn)) and eqn.primitive.name != "kfjax_members"
            found.update(zip(eqn.outvars, self._equation(eqn, list(map(look_up, eqn.invars)))))
        graph.verbatim = inside
        if len(graph) > self.budget:
            raise TooLongError
        return list(map(look_up, jaxpr.outvars))

    def _equation(self, eqn: Any, args: list[Value]) -> Sequence[Value]:
        eqn = eqn.replace(primitive=lax.div_p) if eqn.primitive is divide_p else eqn
        name, values = eqn.primitive.name, self.values
        if parameters.unknown(eqn):
            return values.graph.call(eqn, list(map(values.whole, args)))
        if name in _IDENTITIES or eqn.primitive is note_p:
            return args
        if eqn.primitive is seldom_p:
            return self._mark(args)
        if eqn.primitive is can_skip_p:
            return [values.graph.constant(self.skips, bool)]
        if name in _UNDEFINED and isinstance((aval := eqn.outvars[0].aval).dtype, np.dtype):
            return [values.graph.constant(np.zeros(aval.shape), aval.dtype)]
        if name == "jit":
            return self._once(eqn.params["jaxpr"], args)
        if (inner := self._inlined(eqn)) is not None:
            return self.read(inner, args)
        results: Sequence[Value] | None = None
        if name == "scan":
            results = self.scan(eqn, args)
        elif name == "while":
            results = self.while_loop(eqn, args)
        elif name == "cond" and (self.expand or self._looks_into(eqn)):
            results = self.cond(eqn, args)
        elif self._works_on_entries(eqn, args):
            results = entries.apply(values.graph, eqn, list(map(values.split, args)))
        if results is not None:
            return results
        nodes = list(map(values.whole, args))
        if (known := _known_result(eqn, nodes)) is not None:
            return [values.graph.constant(known, eqn.outvars[0].aval.dtype)]
        if (same := shortcuts.unchanged(eqn, nodes)) is not None:
            return [same]
        return values.graph.call(eqn, nodes)

    def _once(self, jaxpr: Any, args: list[Value]) -> list[Value]:
        """Equal calls share their results. Equal operations always do, but loops wouldn't."""
        graph = self.values.graph
        nodes = (x if isinstance(x, Node) else tuple(x.flat) for x in args)
        key = jaxpr, self.values.depth, graph.verbatim, *nodes
        for taken in graph.constant(True, bool), self.taken:
            if (taken, key) in self._called:
                return self._called[taken, key]
        return self._called.setdefault((self.taken, key), self.read(jaxpr, args))

    def _mark(self, args: list[Value]) -> list[Value]:
        """A mark is no node, so it hides nothing that is known of a value."""
        self._marks += 1
        for whole in map(self.values.whole, args):
            for node in whole.args if whole.kind is Kind.STACK else [whole]:
                is_plain = isinstance(node.dtype, np.dtype) and node.dtype.kind in "biuf"
                if is_plain and node.size and node.depth == self.values.depth > 0:
                    node.mark = self._marks
        return args

    def _looks_into(self, cond: Any) -> bool:
        """Only XLA knows the platform, and its own branches spare long arrays a select."""
        return cond.params.get("branches_platforms") is None and self.size != sizes.LONG

    def _inlined(self, eqn: Any) -> Any:
        """A jaxpr that does the same as the equation, if there is a simpler one."""
        name = eqn.primitive.name
        if (body := called(eqn)) is not None:
            return body
        if name == "kfjax_members":
            program, rank = eqn.params["program"], eqn.params["rank"]
            if not self.expand and program.size < self.size > sizes.ELEMENTWISE:
                return None  # Small work among large arrays is faster in a layout of its own.
            if rank == 0:
                return program.jaxpr
            if self.expand or all(self.values.is_small(x.aval) for x in eqn.invars + eqn.outvars):
                return _trace(broadcasting_vmap(program, rank, eqn.params["totals"]), eqn)
        if self.expand and expansions.applies(eqn):
            return _trace(partial(expansions.RULES[name], **eqn.params), eqn)
        return None

    def _works_on_entries(self, eqn: Any, args: list[Value]) -> bool:
        return (
            all(self.values.is_small(var.aval) for var in (*eqn.invars, *eqn.outvars))
            and entries.supports(eqn)
            and not any(isinstance(arg, Node) and _is_sequence(arg) for arg in args)
        )


def called(eqn: Any) -> Any:
    """The jaxpr that an equation only calls, or None if it is no such call."""
    if eqn.primitive.name in _CALLS:
        return next(eqn.params[key] for key in _BODIES if key in eqn.params)
    return lower_level(eqn) if eqn.primitive.name == "call_hi_primitive" else None


def lower_level(eqn: Any) -> Any:
    """JAX expands its higher primitives before it lowers, but can't find those in a program."""
    primitive = eqn.params["_prim"]

    def expanded(*args: Any) -> list[Any]:
        return jax.tree.leaves(primitive.expand(*jax.tree.unflatten(primitive.in_tree, args)))

    return _trace(expanded, eqn)


def _trace(function: Any, eqn: Any) -> Any:
    specs = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    with without_mesh():
        return jax.make_jaxpr(function)(*specs)


def _known_result(eqn: Any, args: list[Node]) -> np.ndarray | None:
    """The one result of an operation on whole arrays, if it is a constant such as a mask."""
    if (op := eqn.primitive).multiple_results:
        return None
    aval = eqn.outvars[0].aval
    if op is lax.ne_p and args[0] is args[1] and args[0].complete:
        return np.zeros(aval.shape, bool)
    if not isinstance(aval.dtype, np.dtype):
        return None
    if aval.size == 0:
        return np.zeros(aval.shape)
    if aval.size > sizes.FOLDED or any(
        x.kind is not Kind.CONSTANT or not isinstance(x.dtype, np.dtype) for x in args
    ):
        return None
    if op is lax.iota_p:
        return np.indices(aval.shape)[eqn.params["dimension"]]
    if op.name in entries.REARRANGEMENTS:
        return entries.REARRANGEMENTS[op.name](*(x.detail for x in args), **eqn.params)
    return folded(op, args, aval.dtype)


def _is_sequence(node: Node) -> bool:
    """Arithmetic on a loop's output is left whole, or the code would grow with the steps."""
    return bool(node.shape) and any(x.kind is Kind.SERIES for x in (node, *operation(node)[1]))
