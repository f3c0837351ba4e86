"""One function of the generated code, and how it gets at the values of the graph."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax._compiler import sizes
from kfjax._compiler.graph.nodes import Kind, Loop, Node, operation
from kfjax._compiler.ir import operations
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.machine import Processor
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops import triangles, views
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import (
    Buffer,
    Frames,
    Home,
    Memory,
    Region,
    row_major,
    stored_type,
)
from kfjax._compiler.loops.nests import Axis

# The table, the group's frame, the block's frame, its first member, and how many it has.
PARAMETERS = (POINTER, 1), (POINTER, 1), (POINTER, 1), (INDEX, 1), (INDEX, 1)


class Places:
    """Where the values of one program are.

    Attributes:
        lanes: The members in a block.
        long_axes: Whether lanes may run along an array's longest axis, and not only its last.
        lengths: Those of its time series, which stay out of the code.
        halves: The matrices of which only the lower triangle is read.
        patches: For a node that overwrites one of its operands, that one.
        destinations: For outputs that can be computed in place, that place.
        scalars: For each scalar, its value in the part that computes it, and room to store it.
        owners: For each row, its loop.
        times: For each loop, its current step.
        windows: For a loop and an operand, the steps around the current one, laid out in lanes.
        constants: For each constant array, its symbol.
    """

    def __init__(self, memory: Memory, processor: Processor, lanes: int, lengths: set[int]) -> None:
        self.memory, self.processor, self.lanes, self.lengths = memory, processor, lanes, lengths
        self.long_axes = False
        self.halves: set[Node] = set()
        self.patches: dict[Node, Node] = {}
        self.buffers: dict[Node, Buffer] = {}
        self.destinations: dict[Node, Buffer] = {}
        self.scalars: dict[Node, tuple[Part, Value, Any]] = {}
        self.owners: dict[Node, Loop] = {}
        self.times: dict[Loop, Buffer] = {}
        self.windows: dict[tuple[Loop, Node], tuple[Buffer, int]] = {}
        self.constants: dict[bytes, str] = {}

    def steps(self, node: Node) -> int | None:
        """The length of a time series, or None for any other array."""
        is_series = node.shape and node.depth == 0 and node.shape[0] in self.lengths
        return node.shape[0] if is_series else None

    def row_lanes(self, dtype: np.dtype) -> int:
        """The elements of a row that one vector can hold."""
        return self.processor.vector_bytes // max(dtype.itemsize, 4)

    def along_rows(self, varies: bool) -> bool:
        """Whether the lanes run along an array's rows, since members don't fill them."""
        return not (varies and self.lanes > 1)

    def lane_axis(self, shape: Sequence[int], lanes: int) -> int | None:
        """Return the axis that lies innermost in memory, for an array with that many members.

        That is the last axis above size 1, unless it is short and another is long, as for
        1,000 particles of 4 states.
        """
        axes = [k for k, size in enumerate(shape) if size > 1]
        if (
            self.long_axes
            and lanes == 1
            and axes
            and shape[axes[-1]] < sizes.LONG_AXIS <= max(shape)
        ):
            return shape.index(max(shape))
        return axes[-1] if axes else None

    def strides(self, shape: Sequence[int], element: int, lanes: int) -> tuple[int, ...]:
        """Return those of an array in a frame, whose elements have that many bytes."""
        inner = self.lane_axis(shape, lanes)
        if inner is None or math.prod(shape[inner + 1 :]) == 1:
            return row_major(shape, element)
        others = row_major([*shape[:inner], *shape[inner + 1 :]], element * shape[inner])
        return (*others[:inner], element, *others[inner:])

    def is_own(self, shape: Sequence[int], varies: bool) -> bool:
        """Whether such a value lies in the block's frame, and not in the group's."""
        return varies

    def spacing(self, stored: np.dtype, own: bool) -> int:
        """The bytes from one element to the next in a frame."""
        return stored.itemsize * (self.lanes if own else 1)

    def apply(self, name: str, args: Sequence[Value], params: Any) -> Value:
        """The result of an elementwise primitive."""
        return operations.apply(name, args, params)

    def buffer(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        varies: bool,
        steps: int | None = None,
        packed: bool = False,
    ) -> Buffer:
        """A new one in a frame."""
        stored, own = stored_type(dtype, packed), self.is_own(shape, varies)
        element = self.spacing(stored, own)
        region = self.memory.region(own, element * math.prod(shape[bool(steps) :]), steps)
        return Buffer(region, dtype, stored, self.lanes if own else 1, row_major(shape, element))

    def room(self, node: Node) -> Buffer:
        if node in self.destinations:
            return self.destinations.pop(node)
        new = self.buffer(node.shape, node.dtype, node.varies, self.steps(node))
        if new.region.steps or not node.shape:
            return new
        return new._replace(strides=self.strides(node.shape, new.strides[-1], new.lanes))

    def allocate(self, node: Node) -> Buffer:
        self.buffers[node] = self.room(node)
        return self.buffers[node]

    def spill(self, node: Node) -> Buffer:
        """Where a scalar that one part has computed lies for the others."""
        if node not in self.buffers:
            part, value, mark = self.scalars[node]
            with part.code.back_at(mark):
                slot = self.allocate(node)
                slot.region.keep()
                slot.store(part, (), value)
        return self.buffers[node]

    def operand(self, position: int, node: Node, varies: bool) -> Buffer:
        stored, steps = stored_type(node.dtype, True), self.steps(node)
        size = varies * stored.itemsize * math.prod(node.shape[bool(steps) :])
        region = Region(Home.OPERAND, size, steps, position)
        strides = row_major(node.shape, stored.itemsize)
        return Buffer(region, node.dtype, stored, self.lanes if varies else 1, strides)

    def constant(self, node: Node, packed: bool = False) -> Buffer:
        stored, is_mask = stored_type(node.dtype, packed), node.dtype == bool and not packed
        values = np.asarray(-node.detail.astype(stored) if is_mask else node.detail)
        strides = self.strides(node.shape, stored.itemsize, self.lanes)
        data = values.transpose(np.argsort(np.negative(strides), stable=True)).tobytes()
        symbol = self.constants.setdefault(data, f"constant{len(self.constants)}")
        region = Region(Home.CONSTANT, len(data), name=symbol)
        return Buffer(region, node.dtype, stored, 1, strides)


class Part(Frames):
    """LLVM's time grows faster than a function's length, so a program is cut into parts.

    Attributes:
        known: The elements already at hand.
        sides: The places that are known to lie below, on or above the diagonal.
    """

    def __init__(self, name: str, places: Places) -> None:
        super().__init__(Code(name, *PARAMETERS), places.memory)
        self.places = places
        self.scalars: dict[Node, Value] = {}
        self.known: dict[tuple[Node, Place], Value] = {}
        self.sides: dict[Place, int] = {}

    def axes(self, node: Node) -> list[Axis]:
        axes = [Axis(size) for size in node.shape]
        if steps := self.places.steps(node):
            axes[0] = Axis(steps, self.length(steps))
        return axes

    def compute(self, node: Node) -> None:
        """A scalar. It goes to memory only if another part asks for it."""
        op, params = node.detail
        value = self.places.apply(op.name, list(map(self.element, node.args)), params)
        self.scalars[node] = value
        self.places.scalars[node] = self, value, self.code.mark()

    def element(self, node: Node, place: Place = ()) -> Value:
        if (value := self.scalars.get(node)) is not None:
            return value
        if (value := self.known.get((node, place))) is None:
            value = self.known[node, place] = self._element(node, place)
        return value

    def forget(self) -> None:
        """Start anew, after a loop has ended or memory has changed."""
        self.known, self.sides = {}, {}
        self.code.forget()

    def _element(self, node: Node, place: Place) -> Value:
        places = self.places
        if node.kind is Kind.SCALAR:
            return places.spill(node).load(self, place)
        if node in places.buffers:
            return places.buffers[node].load(self, place)
        if node.kind is Kind.CONSTANT:
            return self._constant(node, place)
        if node.kind is Kind.INPUT:
            return self._row(node, place)
        return self.evaluate(node, place)

    def evaluate(self, node: Node, place: Place) -> Value:
        """An element, from the node's operands."""
        if node.kind is Kind.ENTRY:
            return self.element(node.args[0], tuple(map(Index, node.detail)))
        if node.kind in (Kind.STACK, Kind.SERIES):
            time, entry = (place[:1], place[1:]) if node.kind is Kind.SERIES else ((), place)
            assert not any(k.terms or k.stride for k in entry), "the entry is chosen at run time"
            position = (
                np.ravel_multi_index([k.constant for k in entry], node.shape[len(time) :])
                if entry
                else 0
            )
            part = node.args[position]
            return self.element(part, time if part.shape else ())
        name, args = operation(node)
        if views.is_view(name, node):
            return views.element(self, node, place)
        if name == "select_n" and place in self.sides and (known := triangles.sides(args[0])):
            return self.element(args[1 + known[self.sides[place]]], place)
        values = [
            self.element(x, tuple(k if size > 1 else Index() for k, size in zip(place, x.shape)))
            for x in args
        ]
        return self.places.apply(name, values, node.args[0].detail.params)

    def _constant(self, node: Node, place: Place) -> Value:
        values = node.detail
        if not any(k.terms or k.stride for k in place):
            return self.code.constant(values[tuple(k.constant for k in place)], node.dtype)
        if values.tobytes() == values.flat[0].tobytes() * values.size:
            return self.code.constant(values.flat[0], node.dtype)
        self.places.buffers[node] = self.places.constant(node)
        return self.element(node, place)

    def time(self, loop: Loop) -> Value:
        return self.places.times[loop].load(self, (), fixed=True)

    def _row(self, node: Node, place: Place) -> Value:
        loop = self.places.owners[node]
        (sequence, entry), time = loop.rows[node], self.time(loop)
        place = (*map(Index, entry), *place)
        if (loop, sequence) not in self.places.windows:
            return self.element(sequence, (Index.of(time), *place))
        window, steps = self.places.windows[loop, sequence]
        return window.load(self, (Index.of(time & steps - 1), *place))
