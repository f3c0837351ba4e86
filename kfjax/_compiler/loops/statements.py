"""Writes each statement of a schedule into a part."""

import math
from collections.abc import Iterable, Sequence

from kfjax._compiler.graph.nodes import Kind, Loop, Node
from kfjax._compiler.ir.instructions import INDEX
from kfjax._compiler.ir.values import Value, intrinsic, where
from kfjax._compiler.loops import arrays, copying, interleaving, nests
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer, Home, round_up, row_major, stored_type
from kfjax._compiler.loops.parts import Part, Places
from kfjax._compiler.loops.schedule import Do, Statement, renewals

_WINDOW = 64  # numbers of a member's series that change their layout together


def _window_steps(node: Node) -> int:
    """A power of two."""
    return 1 << max(_WINDOW // max(math.prod(node.shape[1:]), 1), 1).bit_length() - 1


class Statements:
    """For a program with these outputs.

    Attributes:
        results: Where each output goes.
        moves: The functions of `transposes` that the code calls.
    """

    def __init__(self, places: Places, outputs: Sequence[Node], results: Sequence[Buffer]) -> None:
        self.places, self.outputs, self.results = places, outputs, results
        self.moves: set[tuple[bool, int, int]] = set()
        self._sums: dict[Node, Buffer] = {}
        self._records: dict[tuple[Loop, Node], Buffer] = {}

    def write(self, part: Part, statement: Statement) -> None:
        do, subject, varying = statement
        match do:
            case Do.COMPUTE if subject.kind is Kind.SCALAR:
                part.compute(subject)
            case Do.COMPUTE if subject.kind is Kind.TOTAL:
                self._total(part, subject)
            case Do.COMPUTE:
                arrays.write(part, subject)
            case Do.ADD_UP:
                self._add_up(part, subject)
            case Do.ARGUMENT:
                self._argument(part, subject)
            case Do.RESULT:
                self._result(part, self.outputs[subject], self.results[subject])
            case Do.ENTER:
                for node in _half(subject.carry, varying):
                    copying.copy(part, subject.carry[node].start, self.places.allocate(node))
            case Do.FETCH:
                self._fetch(part, subject)
            case Do.ADVANCE:
                self._advance(part, subject, varying)
            case Do.RENEW:
                self._renew(part, *subject)

    def open(self, loop: Loop) -> list[Buffer]:
        """Make the buffers that live from a loop's first step to its last."""
        places = self.places
        places.owners.update(dict.fromkeys(loop.rows, loop))
        opened = [places.times.setdefault(loop, places.buffer((), INDEX, False))]
        for sequence in dict.fromkeys(row.sequence for row in loop.rows.values()):
            source = places.buffers.get(sequence)
            if sequence.kind is Kind.INPUT and source and _needs_lanes(source):
                steps = _window_steps(sequence)
                window = places.buffer(
                    (steps, *sequence.shape[1:]), sequence.dtype, True, packed=True
                )
                places.windows[loop, sequence] = window, steps
                opened.append(window)
        for varying in False, True:
            if recorded := _half(loop.recorded, varying):
                opened.append(self._open_record(loop, recorded, varying))
        return opened

    def _open_record(self, loop: Loop, recorded: list[Node], varying: bool) -> Buffer:
        """All that one step records lies together."""
        assert loop.length
        places, own = self.places, self.places.is_own([loop.length], varying)
        types = {node: stored_type(node.dtype, False) for node in recorded}
        spacings = {node: places.spacing(stored, own) for node, stored in types.items()}
        step = round_up(sum(x.size * spacings[x] for x in recorded), max(spacings.values()))
        steps = loop.length if loop.depth == 1 and loop.length in places.lengths else None
        region = places.memory.region(own, step * (1 if steps else loop.length), steps)
        lanes, offset = places.lanes if own else 1, 0
        for node in sorted(recorded, key=lambda node: -spacings[node]):
            strides = step, *places.strides(node.shape, spacings[node], lanes)
            record = Buffer(region, node.dtype, types[node], lanes, strides, offset)
            self._records[loop, node], offset = record, offset + spacings[node] * node.size
        return record

    def close(self, loop: Loop, results: Sequence[Node]) -> None:
        for node in results:
            final = node.kind is Kind.FINAL
            found = self.places.buffers[node.detail] if final else self._records[loop, node.detail]
            self.places.buffers[node] = found

    def _move(
        self,
        part: Part,
        to_lanes: bool,
        lanes: Buffer,
        operand: Buffer,
        start: Value | int,
        count: Value | int,
    ) -> None:
        """Change the layout of `count` numbers of each member, from its byte `start` on."""
        key = to_lanes, operand.stored.itemsize, operand.lanes
        self.moves.add(key)
        pointers = (
            part.address(lanes.region).at(lanes.offset),
            part.address(operand.region).at(start),
        )
        stride = part.member_stride(operand.region)
        part.code.call(interleaving.name(*key), *pointers, stride, count, part.valid)

    def _argument(self, part: Part, node: Node) -> None:
        source = self.places.buffers[node]
        if _needs_lanes(source) and not source.region.steps and node.size:
            target = self.places.buffer(node.shape, node.dtype, True, packed=True)
            self._move(part, True, target, source, 0, node.size)
            self.places.buffers[node] = target
            part.forget()

    def _fetch(self, part: Part, loop: Loop) -> None:
        for (owner, sequence), (window, steps) in self.places.windows.items():
            if owner is loop:
                self._fetch_window(part, loop, sequence, window, steps)

    def _fetch_window(
        self, part: Part, loop: Loop, sequence: Node, window: Buffer, steps: int
    ) -> None:
        source, time = self.places.buffers[sequence], part.time(loop)
        start, length = time & -steps, part.axes(sequence)[0].stop
        taken = intrinsic("smin", length - start, steps)
        count = taken * math.prod(sequence.shape[1:])
        part.code.when(
            time.equals(start + taken - 1 if loop.reverse else start),
            lambda: self._move(part, True, window, source, start * source.strides[0], count),
        )

    def _result(self, part: Part, node: Node, target: Buffer) -> None:
        places = self.places
        if places.buffers.get(node) is target:
            return
        if target.lanes == 1:
            copying.copy(part, node, target)
        elif node.size == 0:
            return
        elif not target.region.steps:
            lanes = places.buffers.get(node)
            wanted = row_major(node.shape, target.stored.itemsize * target.lanes)
            if (
                not lanes
                or _needs_lanes(lanes)
                or lanes[2:5] != (target.stored, target.lanes, wanted)
            ):
                lanes = places.buffer(node.shape, node.dtype, True, packed=True)
                copying.copy(part, node, lanes)
            self._move(part, False, lanes, target, 0, node.size)
        else:
            steps, (time, *rest) = _window_steps(node), part.axes(node)
            window = places.buffer((steps, *node.shape[1:]), node.dtype, True, packed=True)

            def hand_over(start: Value) -> None:
                taken = intrinsic("smin", time.stop - start, steps)
                axes = copying.elementwise_axes(
                    part, node, target.lanes, [time._replace(runtime=taken), *rest]
                )

                def put(place: Place) -> None:
                    window.store(
                        part, place, part.element(node, (place[0].plus(start), *place[1:]))
                    )

                copying.each(part, axes, put)
                count = taken * math.prod(node.shape[1:])
                self._move(part, False, window, target, start * target.strides[0], count)

            part.code.count(time.stop, hand_over, step=steps)

    def _advance(self, part: Part, loop: Loop, varying: bool | None) -> None:
        for node in _half(loop.recorded, varying):
            time = Index.of(part.time(loop))
            copying.copy(part, node, self._records[loop, node], lambda at, time=time: (time, *at))  # type: ignore[misc]
        rare = renewals(loop)
        self._renew(part, loop, [x for x in _half(loop.carry, varying) if x not in rare])

    def _renew(self, part: Part, loop: Loop, carries: Sequence[Node]) -> None:
        """It reads all before it writes any, since one carry may follow another."""
        places, carry = self.places, {x: loop.carry[x].following for x in carries}
        scalars = {x: part.element(new) for x, new in carry.items() if not x.shape}
        wholes = {
            x: new
            for x, new in carry.items()
            if x.shape and places.buffers.get(new) is not places.buffers[x]
        }
        carried = {places.buffers[x].region for x in carry}
        spares = {}
        for x, new in wholes.items():
            if new in places.buffers and places.buffers[new].region in carried:
                spares[x] = places.buffer(x.shape, x.dtype, x.varies)
                copying.copy(part, new, spares[x])
        for x, new in wholes.items():
            if x not in spares and not self._takes_place(loop, new, x):
                copying.copy(part, new, places.buffers[x])
        for x, spare in spares.items():
            target, places.buffers[x] = places.buffers[x], spare
            copying.copy(part, x, target)
            places.buffers[x] = target
        for x, value in scalars.items():
            places.buffers[x].store(part, (), value)
        part.forget()

    def _takes_place(self, loop: Loop, new: Node, old: Node) -> bool:
        """Put a carry's next value where the carry is, if it isn't read once that is written."""
        fresh, carry = self.places.buffers.get(new), self.places.buffers[old]
        if fresh is None or new.depth < loop.depth or fresh[1:] != carry[1:]:
            return False
        region, host = fresh.region, carry.region
        if region.host or (region.home, region.size) != (host.home, host.size):
            return False
        in_place = region.crossed is not None and host not in region.crossed
        if (
            host.last >= region.first + in_place
            or region.first < self.places.times[loop].region.first
        ):
            return False
        region.host = host
        host.touch(self.places.memory.clock)
        return True

    def _add_up(self, part: Part, node: Node) -> None:
        """Each lane keeps a sum of its own."""
        places, lanes = self.places, self.places.lanes
        sums = places.buffer((*node.shape, lanes), node.dtype, False, places.steps(node))
        sums.region.keep()
        sums = self._sums[node] = sums._replace(lanes=lanes, strides=sums.strides[:-1])
        lane = Index(stride=1, width=lanes).value(part.code).astype("i4")
        counts, begun = lane < part.valid.astype("i4"), part.first > 0

        def add(place: Place) -> None:
            term = where(counts, part.element(node.args[0], place), 0)
            sums.store(part, place, where(begun, sums.load(part, place, fresh=True), 0) + term)

        copying.each(part, copying.elementwise_axes(part, node.args[0], 2, part.axes(node)), add)

    def _total(self, part: Part, node: Node) -> None:
        sums, target = self._sums[node], self.places.allocate(node)

        def put(place: Place) -> None:
            target.store(part, place, nests.across_lanes("add", sums.load(part, place)))

        copying.each(part, part.axes(node), put)


def _half(nodes: Iterable[Node], varying: bool | None) -> list[Node]:
    return [node for node in nodes if varying in (None, node.varies)]


def _needs_lanes(buffer: Buffer) -> bool:
    return buffer.region.home is Home.OPERAND and buffer.lanes > 1
