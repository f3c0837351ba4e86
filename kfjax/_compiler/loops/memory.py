"""Where arrays lie, and how a part of the code reaches them.

Each thread has one frame of working memory for what a group of members shares, and one for each
block of members. In that, the lanes of an element lie side by side. Offsets are settled once all
code is written, when it is known which arrays are never alive together.
"""

import enum
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import BOOL, INDEX, POINTER
from kfjax._compiler.ir.values import Value, intrinsic, vector
from kfjax._compiler.loops.indices import Index, Place

LINE = 64  # bytes in a cache line
MASK = np.dtype(np.int32)  # Booleans in a frame fill a lane, as a processor's comparisons do.

Span = tuple[int, int]  # the first and the last statement


class Home(enum.Enum):
    SHARED = enum.auto()  # the group's frame
    OWN = enum.auto()  # the block's frame
    OPERAND = enum.auto()  # an argument or result of the call, with one member after another
    CONSTANT = enum.auto()  # the module


@dataclass(eq=False)
class Region:
    """A stretch of memory.

    Attributes:
        size: In bytes. For an operand: from one member to the next, which is 0 if it is shared.
        steps: The length of the series that it holds `size` bytes for each step of, if it does.
        name: The position of an operand, or the symbol of a constant.
        first: The time of its first use, counted in statements.
        host: The region whose place it takes.
        crossed: If one loop fills it, element by element: the regions that this reads elsewhere
            than at the place being written. Any other it may overwrite.
        uses: The operands that stand for its offset until that is settled.
    """

    home: Home
    size: int
    steps: int | None = None
    name: Any = None
    first: float = math.inf
    last: float = -math.inf
    host: "Region | None" = None
    crossed: "set[Region] | None" = None
    offset: int = 0
    uses: list[Value] = field(default_factory=list)

    def touch(self, time: float) -> None:
        self.first, self.last = min(self.first, time), max(self.last, time)

    def keep(self) -> "Region":
        """Give it a place that nothing else ever takes."""
        self.first, self.last = -math.inf, math.inf
        return self


def _pack(regions: Iterable[Region], start: int) -> int:
    """Give each the lowest offset that is free during its life. Returns where they end."""
    end = start
    for region in sorted((x for x in regions if x.first == -math.inf), key=lambda x: -x.size):
        region.offset, end = end, end + region.size * (region.steps or 1)
    start = end = round_up(end, LINE)
    alive: list[tuple[int, int, float]] = []
    for region in sorted((x for x in regions if math.isfinite(x.first)), key=lambda x: x.first):
        alive = sorted(each for each in alive if each[2] >= region.first)
        size, region.offset = round_up(region.size * (region.steps or 1), LINE), start
        for low, high, _ in alive:
            if region.offset + size <= low:
                break
            region.offset = high
        alive.append((region.offset, region.offset + size, region.last))
        end = max(end, region.offset + size)
    return end


def round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


@dataclass
class Table:
    """The numbers that the code reads at run time, so that it serves any length of series."""

    start: int
    numbers: dict[Any, int] = field(default_factory=dict)

    def position(self, key: Any, number: int = 0) -> int:
        self.numbers.setdefault(key, number)
        return self.start + list(self.numbers).index(key)


class Memory:
    """The regions of one program.

    Attributes:
        clock: The number of the statement being written.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.regions: list[Region] = []
        self.clock = 0
        self._lasting: list[tuple[Home, Span, Span]] = []

    def region(self, own: bool, size: int, steps: int | None = None) -> Region:
        region = Region(Home.OWN if own else Home.SHARED, size, steps, len(self.regions))
        self.regions.append(region)
        return region

    def load(self, buffer: "Buffer", pointer: Value, width: int, **options: bool) -> Value:
        """The `width` elements of a buffer that lie at an address."""
        return pointer.code.load(pointer, buffer.stored, width, **options)

    def store(self, buffer: "Buffer", pointer: Value, value: Value) -> None:
        pointer.code.store(pointer, value)

    def close_loop(self, start: int) -> None:
        """What a loop that began then uses from before it must live until now."""
        for region in self.regions:
            if region.first < start <= region.last:
                region.touch(self.clock)

    def preserve(self, made: Span, loop: Span, *homes: Home) -> None:
        """What some statements leave behind must outlast the turns of a loop that skip them."""
        self._lasting += [(home, made, loop) for home in homes]

    def settle(self, operands: int) -> tuple[int, int]:
        """The sizes of the two frames. The first begins with the addresses of the operands."""
        for region, time in [
            (region, time)
            for home, (start, end), loop in self._lasting
            for region in self.regions
            if region.home is home and start <= region.first <= end < region.last
            for time in loop
        ]:
            region.touch(time)
        sizes = []
        for home, start in (Home.SHARED, round_up(8 * operands, LINE)), (Home.OWN, 0):
            own = [x for x in self.regions if x.home is home and not x.host]
            fixed = _pack([x for x in own if not x.steps], start)
            sizes.append(_pack([x for x in own if x.steps], fixed))
        for region in self.regions:
            host = region
            while host.host:
                host = host.host
            region.offset = host.offset
            for operand in region.uses:
                operand.text, operand.number = str(region.offset), region.offset
            if region in self.table.numbers:
                self.table.numbers[region] = region.offset
        return sizes[0], sizes[1]


class Frames:
    """One function's way to memory.

    Attributes:
        first: The first member of the block, counted from that of the group.
        valid: How many lanes hold members. The others repeat the last member.
        loads: What it has read.
    """

    def __init__(self, code: Code, memory: Memory) -> None:
        self.code, self.memory = code, memory
        self.loads: list[tuple[Buffer, Place]] = []
        self.table, self.shared, self.own, self.first, self.valid = code.parameters[:5]

    def number(self, key: Any, number: int = 0) -> Value:
        position = self.memory.table.position(key, number)
        return self.code.load(self.table.at(8 * position), INDEX, fixed=True)

    def length(self, steps: int) -> Value:
        return self.number(("length", steps), steps)

    def member_stride(self, region: Region) -> Value:
        size = self.code.constant(region.size, INDEX)
        return self.length(region.steps) * size if region.steps else size

    def address(self, region: Region) -> Value:
        """For an operand, that of the block's first member."""
        region.touch(self.memory.clock)
        if region.home is Home.CONSTANT:
            return Value(self.code, f"@{region.name}", POINTER, 1, 0)
        if region.home is Home.OPERAND:
            start = self.code.load(self.shared.at(8 * region.name), POINTER, fixed=True)
            return start.at(self.first * self.member_stride(region)) if region.size else start
        frame = self.own if region.home is Home.OWN else self.shared
        if region.steps:
            return frame.at(self.number(region))
        region.uses.append(offset := Value(self.code, f"offset{region.name}", INDEX, 1, 0))
        return frame.at(offset)


class _Mask(Value):
    """A boolean from memory, whose bits are cheaper to spread over lanes than it is."""

    __slots__ = ("bits",)
    bits: Value

    def splat(self, width: int) -> Value:
        return self if width in (1, self.width) else self.bits.splat(width) < 0


class Buffer(NamedTuple):
    """An array in a region.

    Attributes:
        stored: The type of its elements in memory.
        lanes: The members that it holds.
        strides: In bytes, as is the offset.
    """

    region: Region
    dtype: np.dtype
    stored: np.dtype
    lanes: int
    strides: tuple[int, ...]
    offset: int = 0

    def load(self, frames: Frames, place: Place, **options: bool) -> Value:
        frames.loads.append((self, place))
        pointers, width = self._pointers(frames, place)
        x = vector([frames.memory.load(self, p, width, **options) for p in pointers])
        if self.dtype != BOOL or self.stored != MASK:
            return x.astype(self.dtype)
        test = x < 0
        mask = _Mask(test.code, test.text, BOOL, test.width, test.level)
        mask.bits = x
        return mask

    def store(self, frames: Frames, place: Place, value: Value) -> None:
        pointers, width = self._pointers(frames, place)
        is_mask = self.dtype == BOOL and self.stored == MASK
        value = -value.astype(MASK) if is_mask else value.astype(self.stored)
        for lane, pointer in enumerate(pointers):
            frames.memory.store(
                self, pointer, value.lane(lane) if pointers[1:] else value.splat(width)
            )

    def _pointers(self, frames: Frames, place: Place) -> tuple[list[Value], int]:
        """One pointer and the width of the vector there, or a pointer for each lane."""
        index = Index(self.offset)
        for position, stride in zip(place, self.strides, strict=True):
            index = index.plus(position.times(stride))
        pointer, size = frames.address(self.region), self.stored.itemsize
        apart = []
        for product in index.products():
            if product.width == 1:
                pointer = pointer.at(product)
            else:
                apart.append(product)
        stride, width = (size, self.lanes) if self.lanes > 1 else (index.stride, index.width)
        if self.lanes > 1 and self.region.home is Home.OPERAND:
            lanes = Index(stride=1, width=self.lanes).value(frames.code)
            members = intrinsic("umin", lanes, frames.valid - 1)
            apart.append(members * frames.member_stride(self.region))
            stride = 0
        if not apart and stride in (0, size):
            return [pointer.at(index.constant)], width if stride else 1
        if not apart:
            return [pointer.at(index.constant + stride * lane) for lane in range(width)], 1
        offsets = sum(apart[1:], apart[0])
        return [
            pointer.at(offsets.lane(lane)).at(index.constant + stride * lane)
            for lane in range(offsets.width)
        ], 1


def stored_type(dtype: np.dtype, packed: bool) -> np.dtype:
    """XLA's own arrays are `packed`, with a byte for a boolean."""
    return dtype if dtype != BOOL else np.dtype(np.uint8) if packed else MASK


def row_major(shape: Sequence[int], element: int) -> tuple[int, ...]:
    """The strides of an array without gaps, whose elements have that many bytes."""
    return tuple(element * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
