"""Writes a graph out as JAX operations on a batch.

A value that varies has one more axis than its node, with a lane for each member. For small
matrices that axis is the last, so that arithmetic is vectorized across the members.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler.graph.nodes import Condition, Guard, Kind, Loop, Node, ancestors
from kfjax._compiler.passes.guards import in_order, prerequisites, runs
from kfjax._compiler.targets.xla import arrays
from kfjax._compiler.targets.xla.packing import Packing
from kfjax._compiler.targets.xla.pieces import pieces

Values = dict[Any, Any]

_FEWEST_READ = 8  # scalars that a loop reads from one array


class _Region(NamedTuple):
    """Nodes with one guard, of which the `results` are used outside."""

    guard: Guard
    nodes: list[Node]
    results: list[Node]


def _regions(nodes: Sequence[Node], outputs: Sequence[Node]) -> list[_Region]:
    regions, used = [], set(outputs)
    for guard, run in reversed(runs(nodes)):
        regions.append(_Region(guard, run, [node for node in run if node in used]))
        used.update(x for node in run for x in prerequisites(node))
    return regions[::-1]


@dataclass
class Emitter:
    """Emits the code for `lanes` members.

    Attributes:
        axis: The axis of the lanes: 0 or -1.
        sources: The program's varying inputs, for the whole batch and with its axis first.
    """

    lanes: int
    axis: int
    sources: dict[Node, Array]
    target: arrays.Target

    def run(self, outputs: Sequence[Node], shared: Values) -> list[Array]:
        """The outputs, with the members along the first axis of those that vary."""
        values = shared | {node: jnp.moveaxis(x, 0, self.axis) for node, x in self.sources.items()}
        self.evaluate(_regions(ancestors(outputs, lambda _: False), outputs), values)
        return [jnp.moveaxis(values[x], self.axis, 0) if x.varies else values[x] for x in outputs]

    def evaluate(self, regions: Sequence[_Region], values: Values) -> None:
        """A memoized region's last results are among the values already."""
        for region in regions:
            if region.guard:
                values.update(zip(region.results, self._guarded(region, values)))
            else:
                for nodes, live in pieces([node for node in region.nodes if node not in values]):
                    self._compute(nodes, values)
                    values.update(zip(live, lax.optimization_barrier([values[x] for x in live])))

    def _compute(self, nodes: Sequence[Node], values: Values) -> None:
        # Otherwise each use of a constant would take two lines of the module.
        in_lanes = cache(lambda x: lax.broadcast(x.detail, (self.lanes,)))
        for node in nodes:
            if node in values:
                continue
            if node.kind is Kind.SCALAR and node.varies:
                args = [in_lanes(x) if x.kind is Kind.CONSTANT else values[x] for x in node.args]
                values[node] = _scalar(node, args)
            else:
                values[node] = self._node(node, values)

    def _guarded(self, region: _Region, values: Values) -> list[Array]:
        def compute() -> list[Array]:
            inside = {node: values[node] for node in values.keys() - region.results}
            self._compute(region.nodes, inside)
            return [inside[node] for node in region.results]

        def unused(node: Node) -> Array:
            """On a GPU, filling it would take a launch."""
            blank = self._blank(node)
            return blank if self.target.partitioned else lax.empty(blank.shape, blank.dtype)

        def skip() -> list[Array]:
            return [values[x] if x in values else unused(x) for x in region.results]

        tests = [values[x] if x in values else _holds(x, values) for x in in_order(region.guard)]
        return lax.cond(reduce(jnp.logical_and, tests), compute, skip)

    def _blank(self, node: Node) -> Array:
        return jnp.zeros(self._with_lanes(node) if node.varies else node.shape, node.dtype)

    def _with_lanes(self, node: Node) -> tuple[int, ...]:
        return (self.lanes, *node.shape) if self.axis == 0 else (*node.shape, self.lanes)

    def spread(self, node: Node, values: Values, varies: bool = True) -> Array:
        """A node's value, with lanes if `varies`."""
        if node.varies or not varies:
            return values[node]
        return jnp.broadcast_to(jnp.expand_dims(values[node], self.axis), self._with_lanes(node))

    def _node(self, node: Node, values: Values) -> Any:
        args = [values[arg] for arg in node.args]
        match node.kind:
            case Kind.CONSTANT:
                return node.detail
            case Kind.SCALAR:
                return _scalar(node, args)
            case Kind.ENTRY if node.args[0] in self.sources:
                return self.sources[node.args[0]][:, *node.detail]  # without a transpose
            case Kind.ENTRY | Kind.RESULT:
                return args[0][node.detail]
            case Kind.FINAL | Kind.RECORD:
                return args[0][node.kind][node.detail]
            case Kind.STACK | Kind.SERIES:
                return self._stack(node, values)
            case Kind.TOTAL:
                return self.spread(node.args[0], values).sum(self.axis)
            case Kind.CALL:
                varies = [arg.varies for arg in node.args]
                return arrays.call(node.detail, args, varies, self.axis, self.target)
            case _:
                return self._loop(node.detail, values)

    def _stack(self, node: Node, values: Values) -> Array:
        steps = node.shape[:1] if node.kind is Kind.SERIES else ()
        lanes = (self.lanes,) if node.varies else ()
        parts = [
            jnp.broadcast_to(self.spread(x, values, node.varies), steps + lanes) for x in node.args
        ]
        return jnp.stack(parts, len(steps)).reshape(node.shape + lanes)

    def _loop(self, loop: Loop, values: Values) -> dict[Kind, Values]:
        read = Packing([node for node in loop.body() if node.depth < loop.depth], _FEWEST_READ)
        recorded, regions = Packing(loop.recorded), _regions(loop.changing(), loop.ends())
        alone, stacks = read.pack(values)
        start = [
            jnp.asarray(self.spread(x.start, values, like.varies)) for like, x in loop.carry.items()
        ]
        kept = [x for each in regions if each.guard & set(loop.memos) for x in each.results]
        start += map(self._blank, kept)
        conditions = (x for each in regions for x in in_order(each.guard))
        settled = {x: _holds(x, values) for x in conditions if x.flag.depth < loop.depth}

        def step(carry: list[Array], time: Array | None) -> tuple[list[Array], Any]:
            # Tied to the time, or XLA would unpack them before the loop.
            tied = lax.optimization_barrier((stacks, time))[0] if stacks else []
            inside = settled | read.unpack((alone, tied)) | dict(zip([*loop.carry, *kept], carry))
            for node, (sequence, place) in loop.rows.items():
                inside[node] = self._row(sequence, (time, *place), values)
            self.evaluate(regions, inside)
            following = [self.spread(x.following, inside, c.varies) for c, x in loop.carry.items()]
            return following + [inside[x] for x in kept], recorded.pack(inside)

        if loop.length is None:
            final = lax.while_loop(lambda c: c[0].any(), lambda c: step(c, None)[0], start)
            return {Kind.FINAL: dict(zip(loop.carry, final))}
        first, stride = (loop.length - 1, -1) if loop.reverse else (0, 1)

        def timed(carry: Any, _: None) -> Any:
            following, ys = step(*carry)
            return (following, carry[1] + stride), ys

        (final, _), ys = lax.scan(timed, (start, jnp.int32(first)), None, loop.length, loop.reverse)
        series = {
            y: x.swapaxes(0, 1) if y.varies and self.axis == 0 else x
            for y, x in recorded.unpack(ys).items()
        }
        last = dict(zip(loop.carry, final))
        return {Kind.FINAL: last, Kind.RECORD: series, Kind.STACK: recorded.places(ys)}

    def _row(self, sequence: Node, place: tuple[Any, ...], values: Values) -> Array:
        """One step of a sequence. An input or a record is read in place, which takes no memory."""
        if sequence in self.sources:
            return jnp.moveaxis(_read(self.sources[sequence], 1, place), 0, self.axis)
        made = values.get(sequence.args[0]) if sequence.kind is Kind.RECORD else None
        if packed := made and made[Kind.STACK].get(sequence.detail):
            return _read(packed[0], 0, (*place, packed[1]))
        return _read(values[sequence], int(sequence.varies and self.axis == 0), place)


def _holds(condition: Condition, values: Values) -> Array:
    return jnp.any(values[condition.flag] == condition.side)


def _read(x: Array, kept: int, place: tuple[Any, ...]) -> Array:
    """x[place], but after the first `kept` axes."""
    front, rest = x.shape[:kept], x.shape[kept + len(place) :]
    starts = [jnp.int32(start) for start in (0,) * kept + place + (0,) * len(rest)]
    extent = front + (1,) * len(place) + rest
    return lax.dynamic_slice(x, starts, extent, allow_negative_indices=False).reshape(front + rest)


def _scalar(node: Node, args: list[Any]) -> Array:
    (op, params), last = node.detail, node.args[-1]
    if op in (lax.add_p, lax.sub_p) and last.kind is Kind.CONSTANT and last.vanishes:
        return jnp.where(args[0] == 0, 0, args[0])  # XLA would drop it, and keep a zero's sign.
    if op is lax.select_n_p or op is lax.clamp_p:
        shape = max((x.shape for x in args), key=len)
        args = [x if x.shape == shape else lax.broadcast(x, shape) for x in args]
    return op.bind(*args, **dict(params))
