"""Reads a program's jaxpr into a graph."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from kfjax._compiler import doubles, keys, ops, sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.derivatives import PLAIN
from kfjax._compiler.front import control, entries, expansions, shortcuts
from kfjax._compiler.front.expansions import random
from kfjax._compiler.front.values import Value
from kfjax._compiler.graph.nodes import Kind, Node, folded, operation
from kfjax._compiler.graph.plan import TargetInfo
from kfjax._compiler.ieee import is_ieee
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.markers import can_skip_p, moves_p, note_p, rarely_changing_p
from kfjax._compiler.ops import Role
from kfjax._compiler.program import spec
from kfjax._compiler.sharding import without_mesh

_BODIES = "call", "call_jaxpr", "jaxpr"  # A call has one of these parameters.

Rule = Callable[[list[Value]], Sequence[Value]]


class _Line(NamedTuple):
    """An equation, ready to be read. Loops read their bodies several times.

    Attributes:
        operands: Their positions among the values of its jaxpr.
        ieee: Whether it needs IEEE arithmetic, or None if it needs whatever its caller does.
    """

    rule: Rule
    operands: list[int]
    ieee: bool | None


class _Script(NamedTuple):
    """A jaxpr, whose values are its inputs, its `constants`, and then the results of each line."""

    constants: list[Value]
    lines: list[_Line]
    results: list[int]


class TooLongError(UnsupportedError):
    """The graph has outgrown its budget."""


class Reader(control.ControlReader):
    """Small arrays become their entries. What isn't understood stays a call.

    Args:
        size: That of the program.
        budget: The most nodes to make.
    """

    def __init__(self, size: int, target: TargetInfo, budget: float = math.inf) -> None:
        super().__init__(target)
        self.size, self.budget, self._marks = size, budget, 0
        self._called: dict[Any, list[Value]] = {}
        self._scripts: dict[Any, _Script] = {}

    def read(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr, which may be closed."""
        if (script := self._scripts.get(closed)) is None:
            script = self._scripts[closed] = self._script(closed)
        graph, found = self.values.graph, [*args, *script.constants]
        inside = graph.ieee
        for rule, operands, ieee in script.lines:
            graph.ieee = inside if ieee is None else ieee
            found += rule([found[k] for k in operands])
            if len(graph) > self.budget:
                raise TooLongError(f"it is too large: it takes over {self.budget:,} operations")
        graph.ieee = inside
        return [found[k] for k in script.results]

    def _script(self, closed: Any) -> _Script:
        jaxpr = getattr(closed, "jaxpr", closed)
        used = [*(var for eqn in jaxpr.eqns for var in eqn.invars), *jaxpr.outvars]
        known = [*zip(jaxpr.constvars, getattr(closed, "consts", ()))]
        known += [(var, var.val) for var in used if isinstance(var, Literal)]
        made = (var for eqn in jaxpr.eqns for var in eqn.outvars)
        places = {id(x): k for k, x in enumerate([*jaxpr.invars, *(x for x, _ in known), *made])}

        def line(eqn: Any) -> _Line:
            is_program = eqn.primitive.name == "kfjax_members"
            ieee = eqn.params["program"].ieee if is_program else is_ieee(eqn) or None
            return _Line(self._rule(eqn), [places[id(var)] for var in eqn.invars], ieee)

        constants: list[Value] = [self._constant(x, var.aval) for var, x in known]
        results = [places[id(var)] for var in jaxpr.outvars]
        return _Script(constants, list(map(line, jaxpr.eqns)), results)

    def _constant(self, value: Any, aval: Any) -> Node:
        if self.expand and keys.is_key(aval):
            with jax.core.eval_context():
                value = keys.as_words(value)
        return self.values.constant(value, self.held(aval))

    def _rule(self, eqn: Any) -> Rule:
        eqn = eqn.replace(primitive=PLAIN[eqn.primitive]) if eqn.primitive in PLAIN else eqn
        name, values = eqn.primitive.name, self.values
        if ops.unknown(eqn):
            return lambda args: values.graph.call(eqn, list(map(values.whole, args)))
        if ops.role(eqn) is Role.IDENTITY or eqn.primitive is note_p:
            return list
        if eqn.primitive is rarely_changing_p:
            return self._mark
        if eqn.primitive is moves_p:
            return lambda _: [values.graph.constant(0, eqn.outvars[0].aval.dtype)]
        if eqn.primitive is can_skip_p:
            return lambda _: [values.graph.constant(self.skips, bool)]
        if ops.role(eqn) is Role.UNDEFINED:
            aval = self.held(eqn.outvars[0].aval)
            if isinstance(aval.dtype, np.dtype):
                return lambda _: [values.graph.constant(np.zeros(aval.shape), aval.dtype)]
        if doubles.is_in_double_precision(eqn):
            return partial(self._widely, eqn.params["jaxpr"])
        if name == "jit":
            return partial(self._once, eqn.params["jaxpr"])
        if (inner := self._inlined(eqn)) is not None:
            return partial(self.read, inner)
        if name == "scan":
            return lambda args: self.scan(eqn, args) or self._on_arrays(eqn, args)
        if name == "while":
            return partial(self.while_loop, eqn)
        if name == "cond" and (self.expand or self._looks_into(eqn)):
            return partial(self.cond, eqn)
        small = all(values.is_small(var.aval) for var in (*eqn.invars, *eqn.outvars))
        if small and (scalar := entries.on_scalars(values.graph, eqn)):
            return lambda args: [scalar(*map(values.whole, args))]
        if small and (rule := entries.rule(values.graph, eqn)):
            return partial(self._on_entries, eqn, rule)
        return partial(self._on_arrays, eqn)

    def _on_entries(self, eqn: Any, rule: entries.Rule, args: list[Value]) -> Sequence[Value]:
        constants = [x for x in args if isinstance(x, Node) and x.kind is Kind.CONSTANT]
        if len(constants) == len(args) and (known := _known_result(eqn, constants)) is not None:
            return [self.values.graph.constant(known, eqn.outvars[0].aval.dtype)]
        results = None if any(map(_is_sequence, args)) else rule(*map(self.values.split, args))
        if results is None:
            return self._on_arrays(eqn, args)
        return results if isinstance(results, list) else [results]

    def _on_arrays(self, eqn: Any, args: list[Value]) -> list[Node]:
        graph, nodes = self.values.graph, list(map(self.values.whole, args))
        if (known := _known_result(eqn, nodes)) is not None:
            return [graph.constant(known, eqn.outvars[0].aval.dtype)]
        if (same := shortcuts.unchanged(eqn, nodes)) is not None:
            return [same]
        return graph.call(eqn, nodes)

    def _once(self, jaxpr: Any, args: list[Value]) -> list[Value]:
        """Equal calls share their results. Equal operations always do, but loops wouldn't."""
        graph = self.values.graph
        nodes = (x if isinstance(x, Node) else tuple(x.flat) if x.shape else x[()] for x in args)
        key = jaxpr, self.values.depth, graph.ieee, *nodes
        for taken in graph.constant(True, bool), self.taken:
            if (taken, key) in self._called:
                return self._called[taken, key]
        return self._called.setdefault((self.taken, key), self.read(jaxpr, args))

    def _widely(self, jaxpr: Any, args: list[Value]) -> list[Value]:
        """Reads a jaxpr in float64, and gives its results their own types again."""
        wide = doubles.widened(jaxpr)
        with jax.enable_x64(True):
            results = self._once(wide, self._converted(args, jaxpr.in_avals, wide.in_avals))
            return self._converted(results, wide.out_avals, jaxpr.out_avals)

    def _converted(self, args: list[Value], old: Any, new: Any) -> list[Value]:
        return [
            x if a.dtype == b.dtype else self.read(_conversion(a.shape, a.dtype, b.dtype), [x])[0]
            for x, a, b in zip(args, old, new)
        ]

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
            return _trace(partial(expansions.RULES[name], **eqn.params), eqn, self.held)
        moves_keys = ops.role(eqn) is not Role.CONTROL and any(
            keys.is_key(x.aval) for x in eqn.invars
        )
        if self.expand and moves_keys:
            return _trace(random.on_words(eqn), eqn, self.held)
        return None


def called(eqn: Any) -> Any:
    """The jaxpr that an equation only calls, or None if it is no such call."""
    if ops.role(eqn) is not Role.CALL:
        return None
    if eqn.primitive.name == "call_hi_primitive":
        return lower_level(eqn)
    return next(eqn.params[key] for key in _BODIES if key in eqn.params)


def lower_level(eqn: Any) -> Any:
    """JAX expands its higher primitives before it lowers, but can't find those in a program."""
    primitive = eqn.params["_prim"]

    def expanded(*args: Any) -> list[Any]:
        return jax.tree.leaves(primitive.expand(*jax.tree.unflatten(primitive.in_tree, args)))

    return _trace(expanded, eqn)


def _trace(function: Any, eqn: Any, held: Callable[[Any], Any] = lambda aval: aval) -> Any:
    specs = [spec(held(var.aval)) for var in eqn.invars]
    with without_mesh():
        return jax.make_jaxpr(function)(*specs)


@lru_cache(256)
def _conversion(shape: tuple[int, ...], old: np.dtype, new: np.dtype) -> Any:
    with without_mesh():
        return jax.make_jaxpr(lambda x: x.astype(new))(jax.ShapeDtypeStruct(shape, old))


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


def _is_sequence(node: Value) -> bool:
    """Arithmetic on a loop's output is left whole, or the code would grow with the steps."""
    if not isinstance(node, Node) or not node.shape:
        return False
    return any(x.kind is Kind.SERIES for x in (node, *operation(node)[1]))
