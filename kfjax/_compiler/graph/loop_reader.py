"""Reads `scan` and `while_loop` into loop nodes.

Each entry of the carry is first assumed to keep its initial value, to equal the entries that start
equal to it, and to be shared by the batch. The body is read again until no assumption fails. What
survives is the structure of the problem: symmetry, zeros, and a covariance that all tracks share.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax._compiler.graph.nodes import Kind, Loop, Node, ancestors

if TYPE_CHECKING:
    from kfjax._compiler.graph.reader import Reader, Value

Step = Callable[[list["Value"]], tuple[list["Value"], list[Node]]]


def _parts(reader: "Reader", values: Sequence["Value"], avals: Sequence[Any]) -> list[Node]:
    """The entries of the small values, and the others whole."""
    return [
        part
        for value, aval in zip(values, avals)
        for part in (reader.split(value).flat if reader.is_small(aval) else [reader.whole(value)])
    ]


def _values(reader: "Reader", parts: Sequence[Node], avals: Sequence[Any]) -> list["Value"]:
    """The inverse of `_parts`."""
    rest = iter(parts)
    return [
        np.array([next(rest) for _ in range(aval.size)], object).reshape(aval.shape)
        if reader.is_small(aval)
        else next(rest)
        for aval in avals
    ]


def read_scan(reader: "Reader", eqn: Any, args: list["Value"]) -> list["Value"] | None:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    if length == 0 or (len(args), len(eqn.outvars)) != (len(body.in_avals), len(body.out_avals)):
        return None
    # The parameters that count the carry differ between JAX versions; the shapes don't.
    carried = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.outvars, body.out_avals))
    fixed = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.invars, body.in_avals))
    consts, start = args[: fixed - carried], args[fixed - carried : fixed]
    x_avals, y_avals = body.in_avals[fixed:], body.out_avals[carried:]

    inputs: dict[tuple[Node, tuple[int, ...]], Node] = {}

    def row(sequence: Node, index: tuple[int, ...]) -> Node:
        shape, depth = sequence.shape[1 + len(index) :], reader.depth + 1
        new = Node(Kind.INPUT, (), None, shape, sequence.dtype, sequence.varies, depth)
        new.complete = sequence.complete
        return inputs.setdefault((sequence, index), new)

    sequences = list(map(reader.whole, args[fixed:]))
    rows: list[Node] = []
    for sequence, aval in zip(sequences, x_avals):
        if sequence.kind is Kind.SERIES:
            rows += [row(part, ()) if part.shape else part for part in sequence.args]
        else:
            indices = np.ndindex(aval.shape) if reader.is_small(aval) else [()]
            rows += [row(sequence, index) for index in indices]
    xs = _values(reader, rows, x_avals)
    wholes = list(map(reader.whole, xs))
    for whole, sequence in zip(wholes, sequences):
        whole.complete |= sequence.complete

    def step(carry: list["Value"]) -> tuple[list["Value"], list[Node]]:
        results = reader.read(body, [*consts, *carry, *xs])
        return results[:carried], _parts(reader, results[carried:], y_avals)

    sources = [(node, sequence, index) for (sequence, index), node in inputs.items()]
    layout = length, eqn.params["reverse"], sources
    final, series = _read_loop(reader, step, start, body.out_avals[:carried], *layout)
    reader.searched |= {s for whole, s in zip(wholes, sequences) if whole in reader.searched}
    for value, var in zip(_values(reader, series, y_avals), eqn.outvars[carried:]):
        if isinstance(value, np.ndarray):
            value = reader.graph.node(
                Kind.SERIES, list(value.flat), None, var.aval.shape, var.aval.dtype
            )
        final.append(value)
    return final


def read_while(reader: "Reader", eqn: Any, args: list["Value"]) -> list["Value"]:
    """The loop carries its condition. A member whose condition has failed keeps its values."""
    first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    test_consts, consts, start = args[:first], args[first : first + second], args[first + second :]
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    avals = [*test.out_avals, *body.out_avals]
    choose = jax.make_jaxpr(
        lambda going, new, old: jax.tree.map(lambda *x: lax.select(going, *x), new, old)
    )(jnp.bool_(True), *[[jax.ShapeDtypeStruct(a.shape, a.dtype) for a in body.out_avals]] * 2)

    def with_condition(values: list["Value"]) -> list["Value"]:
        return [*reader.read(test, [*test_consts, *values]), *values]

    def step(carry: list["Value"]) -> tuple[list["Value"], list[Node]]:
        going, *old = carry
        new = reader.read(body, [*consts, *old])
        if reader.whole(going).varies:
            new = reader.read(choose, [going, *new, *old])
        return with_condition(new), []

    return _read_loop(reader, step, with_condition(start), avals, None, False, [])[0][1:]


def _read_loop(
    reader: "Reader",
    step: Step,
    values: list["Value"],
    avals: Sequence[Any],
    length: int | None,
    reverse: bool,
    xs: list[tuple[Node, Node, tuple[int, ...]]],
) -> tuple[list["Value"], list[Node]]:
    """Returns the final carry, and for each node that a step puts out, its series."""
    start = _parts(reader, values, avals)
    reader.depth += 1
    depth = reader.depth

    def variable(like: Node, varies: bool) -> Node:
        return Node(Kind.INPUT, (), None, like.shape, like.dtype, varies, depth)

    carry = list(start)
    if length is None:
        carry[0] = variable(start[0], start[0].varies)
    while True:
        results, outputs = step(_values(reader, carry, avals))
        following = _parts(reader, results, avals)
        pairs = dict.fromkeys(zip(carry, following))
        if len(pairs) == len(set(carry)) and all(
            old is new or (old.depth == depth and old.varies >= new.varies) for old, new in pairs
        ):
            break
        renewed = {
            (old, new): old
            if old is new and old.depth < depth
            else variable(old, old.varies or new.varies)
            for old, new in pairs
        }
        carry = [renewed[pair] for pair in zip(carry, following)]
    reader.depth -= 1

    slots = {node: slot for slot, node in enumerate(carry) if node.depth == depth}
    ys = list(
        dict.fromkeys(y for y in outputs if y.depth == depth or y.shape or not reader.scalars)
    )
    start, following = ([nodes[slot] for slot in slots.values()] for nodes in (start, following))
    body = ancestors(following + ys, lambda node: node.depth < depth)
    captured = [node for node in body if node.depth < depth]
    xs = [x for x in xs if x[0] in set(body)]
    loop = Loop(length, reverse, start, list(slots), following, xs, ys, captured)
    args = start + [sequence for _, sequence, _ in xs] + captured
    node = reader.graph.node(Kind.LOOP, args, loop, (), None, key=id(loop))

    def result(position: int, like: Node, steps: tuple[Any, ...]) -> Node:
        shape = steps + like.shape
        return Node(Kind.RESULT, (node,), position, shape, like.dtype, like.varies, node.depth)

    final = {old: result(position, old, ()) for position, old in enumerate(slots)}
    series = {y: result(position, y, (length,)) for position, y in enumerate(ys, len(slots))}
    finals = _values(reader, [final.get(old, old) for old in carry], avals)
    return finals, [series.get(y, y) for y in outputs]
