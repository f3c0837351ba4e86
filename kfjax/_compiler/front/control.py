"""Reads `scan` and `while_loop` into loop nodes, and `cond` into a choice between its branches.

Each entry of a carry is first assumed to keep its initial value, to equal the entries that start
equal to it, and to be shared by the batch. The body is read again until no assumption fails. What
survives is the structure of the problem: symmetry, zeros, and a covariance that all tracks share.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from kfjax._compiler import keys, sizes
from kfjax._compiler.front.values import Value, Values
from kfjax._compiler.graph.cost import total_cost
from kfjax._compiler.graph.nodes import (
    Carried,
    Kind,
    Loop,
    Node,
    Row,
    ancestors,
    unconverted,
    variable,
)
from kfjax._compiler.graph.plan import TargetInfo
from kfjax._compiler.sharding import without_mesh

Step = Callable[[list[Value]], tuple[list[Value], list[Node]]]
_REGROUPED = Kind.ENTRY, Kind.STACK


class ControlReader(abc.ABC):
    """The part of a reader that knows control flow.

    Attributes:
        expand, skips, platform: Those of the target.
        taken: Whether the branch being read counts. Where it doesn't, its loops might never end.
    """

    def __init__(self, target: TargetInfo) -> None:
        self.values = Values(target.scalarization)
        self.expand, self.skips, self.platform = target.expands, target.skips, target.platform
        self.taken = self.values.graph.constant(True, bool)

    def held(self, aval: Any) -> Any:
        """Return the type in which the graph holds a value. Native code holds a key's words."""
        return keys.type_as_words(aval) if self.expand else aval

    def _all_held(self, avals: Sequence[Any]) -> list[Any]:
        return list(map(self.held, avals))

    @abc.abstractmethod
    def read(self, closed: Any, args: Sequence[Value]) -> list[Value]: ...

    def scan(self, eqn: Any, args: list[Value]) -> list[Value] | None:
        values, body, length = self.values, eqn.params["jaxpr"], eqn.params["length"]
        if (len(args), len(eqn.outvars)) != (len(body.in_avals), len(body.out_avals)):
            return None
        consts, start, _ = scan_operands(eqn, args)
        carried, fixed = len(start), len(consts) + len(start)
        outputs = [self.held(var.aval) for var in eqn.outvars[carried:]]
        x_avals, out_avals = self._all_held(body.in_avals[fixed:]), self._all_held(body.out_avals)
        y_avals = out_avals[carried:]
        if length == 0:
            if not all(isinstance(y.dtype, np.dtype) for y in outputs):
                return None
            return [*start, *(values.graph.constant(np.zeros(y.shape), y.dtype) for y in outputs)]

        inputs: dict[Row, Node] = {}

        def row(sequence: Node, place: tuple[int, ...]) -> Node:
            shape = sequence.shape[1 + len(place) :]
            new = variable(sequence, sequence.varies, values.depth + 1, shape)
            new.complete = unconverted(sequence).complete
            return inputs.setdefault(Row(sequence, place), new)

        rows: list[Node] = []
        for sequence, aval in zip(map(values.whole, args[fixed:]), x_avals):
            if sequence.kind is Kind.SERIES:
                rows += [row(part, ()) if part.shape else part for part in sequence.args]
            else:
                places = np.ndindex(aval.shape) if values.is_small(aval) else [()]
                rows += [row(sequence, place) for place in places]
        xs = self._join(rows, x_avals)

        def step(carry: list[Value]) -> tuple[list[Value], list[Node]]:
            results = self.read(body, [*consts, *carry, *xs])
            return results[:carried], self._parts(results[carried:], y_avals)

        sources = {node: source for source, node in inputs.items()}
        layout = length, eqn.params["reverse"], sources
        final, series = self._loop(step, start, out_avals[:carried], *layout)
        for value, aval in zip(self._join(series, y_avals), outputs):
            if isinstance(value, np.ndarray):
                value = values.graph.node(
                    Kind.SERIES, list(value.flat), None, aval.shape, aval.dtype
                )
            final.append(value)
        return final

    def while_loop(self, eqn: Any, args: list[Value]) -> list[Value]:
        """The loop carries its condition. A member whose condition has failed keeps its values.

        Under a `vmap` within the member, the condition is an array over the leading axes of every
        carry. The loop then goes on while any element holds, and the other rows keep their values.
        """
        first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
        test, test_consts = eqn.params["cond_jaxpr"], args[:first]
        body, consts, start = eqn.params["body_jaxpr"], args[first:][:second], args[first:][second:]
        (mask,), out_avals = test.out_avals, self._all_held(body.out_avals)
        avals = [mask.update(shape=()), *([mask] if mask.shape else []), *out_avals]
        state = len(avals) - len(start)

        def with_condition(carry: list[Value]) -> list[Value]:
            (holds,) = self.read(test, [*test_consts, *carry])
            if not mask.shape:
                return [self._and(self.values.whole(holds)), *carry]
            (some,) = self.read(_traced(_any, mask), [holds])
            return [self._and(self.values.whole(some)), holds, *carry]

        def step(carry: list[Value]) -> tuple[list[Value], list[Node]]:
            going, old = self.values.whole(carry[0]), carry[state:]
            new = self._only_if(going, body, [*consts, *old])
            if mask.shape:
                new = self._choose(carry[1], new, old, out_avals)
            if going.varies:
                new = self._choose(going, new, old, out_avals)
            return with_condition(new), []

        return self._loop(step, with_condition(start), avals, None, False, {})[0][state:]

    def cond(self, eqn: Any, args: list[Value]) -> list[Value]:
        """All branches are read, and selects choose. An index out of range takes the last."""
        graph, index = self.values.graph, self.values.whole(args[0])
        *branches, last = eqn.params["branches"]
        if (platforms := eqn.params.get("branches_platforms")) is not None:
            chosen = next(k for k, x in enumerate(platforms) if x is None or self.platform in x)
            return self.read(eqn.params["branches"][chosen], args[1:])
        if index.kind is Kind.CONSTANT:
            inside = 0 <= index.detail < len(branches)
            return self.read(branches[int(index.detail)] if inside else last, args[1:])
        tests = [
            graph.scalar(lax.eq_p, [index, graph.constant(k, index.dtype)], np.dtype(bool))
            for k in range(len(branches))
        ]
        rest = graph.constant(True, bool)
        for test in tests:
            passed = graph.scalar(lax.not_p, [test], test.dtype)
            rest = graph.scalar(lax.and_p, [rest, passed], test.dtype)
        results = self._only_if(rest, last, args[1:])
        for test, branch in zip(tests, branches):
            own = self._only_if(test, branch, args[1:])
            sides = (True, own), (False, results)
            test.branches |= {side for side, made in sides if _is_costly(made, args, test.depth)}
            results = self._choose(test, own, results, self._all_held(last.out_avals))
        return results

    def _and(self, condition: Node) -> Node:
        return self.values.graph.scalar(lax.and_p, [self.taken, condition], condition.dtype)

    def _only_if(self, condition: Node, jaxpr: Any, args: list[Value]) -> list[Value]:
        outer, self.taken = self.taken, self._and(condition)
        results = self.read(jaxpr, args)
        self.taken = outer
        return results

    def _choose(self, condition: Value, a: list[Value], b: list[Value], avals: Any) -> list[Value]:
        choice = _traced(_select, jax.ShapeDtypeStruct(condition.shape, bool), avals, avals)
        return self.read(choice, [condition, *a, *b])

    def _parts(self, given: Sequence[Value], avals: Sequence[Any]) -> list[Node]:
        """The entries of the small values, and the others whole."""
        values = self.values
        return [
            part
            for x, aval in zip(given, avals)
            for part in (values.split(x).flat if values.is_small(aval) else [values.whole(x)])
        ]

    def _join(self, parts: Sequence[Node], avals: Sequence[Any]) -> list[Value]:
        """The inverse of `_parts`."""
        rest = iter(parts)
        return [
            np.array([next(rest) for _ in range(aval.size)], object).reshape(aval.shape)
            if self.values.is_small(aval)
            else next(rest)
            for aval in avals
        ]

    def _loop(
        self,
        step: Step,
        given: list[Value],
        avals: Sequence[Any],
        length: int | None,
        reverse: bool,
        rows: dict[Node, Row],
    ) -> tuple[list[Value], list[Node]]:
        """Returns the final carry, and for each node that a step puts out, its series."""
        start = self._parts(given, avals)
        self.values.depth += 1
        depth = self.values.depth
        carry = list(start)
        if length is None:
            carry[0] = variable(start[0], start[0].varies, depth)
        while True:
            results, outputs = step(self._join(carry, avals))
            following = self._parts(results, avals)
            pairs = dict.fromkeys(zip(carry, following))
            if len(pairs) == len(set(carry)) and all(
                old is new or (old.depth == depth and old.varies >= new.varies)
                for old, new in pairs
            ):
                break
            renewed = {
                (old, new): old
                if old is new and old.depth < depth
                else variable(old, old.varies or new.varies, depth)
                for old, new in pairs
            }
            carry = [renewed[pair] for pair in zip(carry, following)]
        self.values.depth -= 1

        carried = {
            x: Carried(*ends) for x, *ends in zip(carry, start, following) if x.depth == depth
        }
        entrywise = self.values.scalarization.entries > 0
        recorded = [
            y for y in dict.fromkeys(outputs) if y.depth == depth or y.shape or not entrywise
        ]
        loop = Loop(length, reverse, depth, carried, rows, recorded)
        node = self.values.graph.node(Kind.LOOP, loop.arguments(), loop, (), None)
        final = {x: loop_result(node, Kind.FINAL, x) for x in carried}
        series = {y: loop_result(node, Kind.RECORD, y) for y in recorded}
        return self._join([final.get(x, x) for x in carry], avals), [
            series.get(y, y) for y in outputs
        ]


def scan_operands(eqn: Any, args: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, carry and sequences."""
    body = eqn.params["jaxpr"]
    # The parameters that count the carry differ between JAX versions; the shapes don't.
    carried = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.outvars, body.out_avals))
    fixed = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.invars, body.in_avals))
    return args[: fixed - carried], args[fixed - carried : fixed], args[fixed:]


def _is_costly(results: Sequence[Value], args: Sequence[Value], depth: int) -> bool:
    """Whether skipping a branch pays. What changes more rarely than its flag is done before."""

    def nodes(values: Sequence[Value]) -> list[Node]:
        return [node for x in values for node in ([x] if isinstance(x, Node) else x.flat)]

    given = set(nodes(args))
    given.update(x for node in nodes(args) if node.kind in _REGROUPED for x in node.args)
    made = ancestors(nodes(results), lambda node: node in given or node.depth < depth)
    return total_cost(x for x in made if x not in given and x.depth >= depth) >= sizes.BRANCH


def loop_result(loop: Node, kind: Kind, inner: Node) -> Node:
    """The last value, or the series, of a node in a loop's body."""
    shape = inner.shape if kind is Kind.FINAL else (loop.detail.length, *inner.shape)
    return Node(kind, (loop,), inner, shape, inner.dtype, inner.varies, loop.depth)


def _traced(function: Any, *avals: Any) -> Any:
    specs = jax.tree.map(lambda aval: jax.ShapeDtypeStruct(aval.shape, aval.dtype), avals)
    with without_mesh():
        return function.trace(*specs).jaxpr


@jax.jit
def _any(mask: Any) -> Any:
    return mask.any()


@jax.jit
def _select(condition: Any, a: Any, b: Any) -> Any:
    """The condition is a scalar, or has the leading axes of the values."""

    def select(x: Any, y: Any) -> Any:
        axes = range(condition.ndim)
        return lax.select(
            lax.broadcast_in_dim(condition, x.shape, axes) if axes else condition, x, y
        )

    return jax.tree.map(select, a, b)
