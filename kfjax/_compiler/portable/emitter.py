"""Writes a graph out as JAX operations on a batch.

A value that varies has one more axis than its node, with a lane for each member. For small
matrices that axis is the last, so that arithmetic is vectorized across the members.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler.graph.nodes import Kind, Loop, Node, ancestors
from kfjax._compiler.portable import arrays, cpu, kernels, storage
from kfjax._compiler.portable.packing import Packing
from kfjax._compiler.portable.target import Target

Values = dict[Any, Any]


@dataclass
class Emitter:
    """Emits the code for `lanes` members.

    Attributes:
        axis: The axis of the lanes: 0 or -1.
        sources: The program's varying inputs, for the whole batch and with its axis first.
        offset: The first of these members in the whole batch.
    """

    target: Target
    lanes: int
    axis: int
    sources: dict[Node, Array]
    offset: Array | int

    def run(self, outputs: Sequence[Node], shared: Values) -> list[Array]:
        """The outputs, with the members along the first axis of those that vary."""
        values = dict(shared)
        for node in self.sources:
            values[node] = jnp.moveaxis(self._members(node), 0, self.axis)
        results = self.evaluate(outputs, values)
        return [jnp.moveaxis(x, self.axis, 0) if n.varies else x for n, x in zip(outputs, results)]

    def evaluate(self, outputs: Sequence[Node], values: Values) -> list[Any]:
        """Compute the outputs, in stages that each end with one group of scalar arithmetic."""
        nodes = [node for node in ancestors(outputs, values.__contains__) if node not in values]
        stages: dict[Node, tuple[int, int]] = {}
        for node in nodes:
            phase = 1 + node.varies if self._is_grouped(node) else 0
            earlier = [stages[arg] for arg in node.args if arg in stages]
            stages[node] = max((stage + (p > phase) for stage, p in earlier), default=0), phase
        exported = set(outputs).union(
            arg for node in nodes for arg in node.args if stages.get(arg) != stages[node]
        )
        stored = storage.worth_storing(nodes, self.axis == -1) if self.target.cpu else set()
        for (_, phase), group in itertools.groupby(
            sorted(nodes, key=stages.__getitem__), stages.__getitem__
        ):
            if phase:
                for kernel, results in kernels.cut(list(group), exported):
                    self._scalars(kernel, results, values)
            else:
                for node in group:
                    value = self._node(node, values)
                    values[node] = cpu.store(value) if node in stored else value
        return [values[node] for node in outputs]

    def spread(self, node: Node, values: Values, varies: bool = True) -> Array:
        """A node's value, with lanes if `varies`."""
        if node.varies or not varies:
            return values[node]
        shape = (self.lanes, *node.shape) if self.axis == 0 else (*node.shape, self.lanes)
        return jnp.broadcast_to(jnp.expand_dims(values[node], self.axis), shape)

    def _members(self, node: Node) -> Array:
        """These members' part of an input."""
        source = self.sources[node]
        return _read(source, (self.offset,), self.lanes) if len(source) > self.lanes else source

    def _is_grouped(self, node: Node) -> bool:
        return node.kind is Kind.SCALAR and not (self.target.cpu and cpu.is_library_call(node))

    def _scalars(self, group: list[Node], results: list[Node], values: Values) -> None:
        inside = set(group)
        needs = dict.fromkeys(arg for node in group for arg in node.args if arg not in inside)
        inputs = [node for node in needs if node.kind is not Kind.CONSTANT]

        def compute(args: Sequence[Array]) -> list[Array]:
            local: Values = {node: node.detail for node in needs} | dict(zip(inputs, args))
            for node in group:
                local[node] = _scalar(node, [local[arg] for arg in node.args])
            return [local[node] for node in results]

        args = [values[node] for node in inputs]
        if self.target.cpu and args and cpu.is_worth_fusing(group, results):
            if self.target.partitioned:  # Then `vmap` may come on top, and can't map scalars here.
                args = [self.spread(node, values, group[0].varies) for node in inputs]
            computed = cpu.fuse(compute, args, [node.dtype for node in results])
        else:
            computed = compute(args)
        values.update(zip(results, computed))

    def _node(self, node: Node, values: Values) -> Any:
        args = [values[arg] for arg in node.args]
        match node.kind:
            case Kind.CONSTANT:
                return node.detail
            case Kind.SCALAR:
                return _scalar(node, args)
            case Kind.ENTRY if node.args[0] in self.sources:
                return self._members(node.args[0])[:, *node.detail]  # without a transpose
            case Kind.ENTRY | Kind.RESULT:
                return args[0][node.detail]
            case Kind.STACK | Kind.SERIES:
                return self._stack(node, values)
            case Kind.CALL if self.target.cpu and cpu.is_integer_cumsum(node):
                return cpu.cumsum(args[0])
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

    def _loop(self, loop: Loop, values: Values) -> list[Array]:
        packs = not (self.target.cpu or self.target.differentiable)
        read, recorded = Packing(loop.captured, packs), Packing(loop.ys, packs)
        alone, stacks = read.pack(values)
        start = [
            jnp.asarray(self.spread(x, values, like.varies))
            for x, like in zip(loop.start, loop.carry)
        ]

        def step(carry: list[Array], time: Array | None) -> tuple[list[Array], Any]:
            # Tied to the time, or XLA would unpack them before the loop.
            tied = lax.optimization_barrier((stacks, time))[0] if stacks else []
            inside = read.unpack((alone, tied)) | dict(zip(loop.carry, carry))
            for node, sequence, index in loop.xs:
                inside[node] = self._row(sequence, time, index, values)
            self.evaluate(loop.following + loop.ys, inside)
            pairs = zip(loop.following, loop.carry)
            return [self.spread(x, inside, like.varies) for x, like in pairs], recorded.pack(inside)

        if loop.length is None:
            return lax.while_loop(lambda c: c[0].any(), lambda c: step(c, None)[0], start)
        if self.target.differentiable:
            step = jax.checkpoint(step, prevent_cse=False)
        first, stride = (loop.length - 1, -1) if loop.reverse else (0, 1)

        def timed(carry: Any, _: None) -> Any:
            following, ys = step(*carry)
            return (following, carry[1] + stride), ys

        def run(start: list[Array]) -> list[Array]:
            (final, _), ys = lax.scan(
                timed,
                (start, jnp.int32(first)),
                None,
                loop.length,
                loop.reverse,
                self._unroll(loop),
            )
            series = recorded.unpack(ys)
            return final + [series[y] for y in loop.ys]

        single = self.target.cpu and self.lanes == 1
        results = cpu.in_one_kernel(run, start) if single else run(start)
        for position, y in enumerate(loop.ys, len(start)):
            if y.varies and self.axis == 0:
                results[position] = results[position].swapaxes(0, 1)
        return results

    def _unroll(self, loop: Loop) -> int:
        """Two steps in a body spare the CPU a copy of the carry, and three spare a GPU launches."""
        if any(node.shape for node in loop.carry) or (self.target.cpu and self.lanes == 1):
            return 1
        return (1 if cpu.NEW_RUNTIME else 2) if self.target.cpu else 3

    def _row(self, sequence: Node, time: Any, index: tuple[int, ...], values: Values) -> Array:
        """One step's part of a sequence. An input is read in place, which takes no memory."""
        if sequence in self.sources:
            source = self.sources[sequence]
            return jnp.moveaxis(
                _read(source, (self.offset, time, *index), self.lanes), 0, self.axis
            )
        if sequence.varies and self.axis == 0:
            return _read(values[sequence], (0, time, *index), self.lanes)
        return _read(values[sequence], (time, *index), None)


def _read(x: Array, starts: tuple[Any, ...], rows: int | None) -> Array:
    """x[starts], but keeping that many `rows` of the first axis, if given."""
    rest = x.shape[len(starts) :]
    indices = [jnp.int32(start) for start in starts + (0,) * len(rest)]
    extent = [1 if rows is None else rows] + [1] * (len(starts) - 1) + list(rest)
    piece = lax.dynamic_slice(x, indices, extent, allow_negative_indices=False)
    return piece.reshape(rest if rows is None else (rows, *rest))


def _scalar(node: Node, args: list[Any]) -> Array:
    op, params = node.detail
    if op is lax.select_n_p or op is lax.clamp_p:
        shape = max((x.shape for x in args), key=len)
        args = [x if x.shape == shape else lax.broadcast(x, shape) for x in args]
    return op.bind(*args, **dict(params))
