"""Loops that put each element of an array, however it is computed, into memory."""

from collections.abc import Callable, Sequence
from functools import partial

from kfjax._compiler import sizes
from kfjax._compiler.graph.nodes import Kind, Node, operation
from kfjax._compiler.ir import operations
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops import nests, transposes, triangles
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer, Region, row_major
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part

Move = Callable[[Place], Place]


def each(part: Part, axes: Sequence[Axis], body: Callable[[Place], None]) -> None:
    """Run `body` at every place."""

    def tile(places: list[Place]) -> None:
        for place in places:
            body(place)

    nests.visit(part.code, axes, tile)
    part.forget()


def elementwise_axes(part: Part, node: Node, lanes: int, axes: Sequence[Axis]) -> list[Axis]:
    """The loops in which to read all of a node, with lanes along its rows unless it has `lanes`."""
    axes = list(axes)
    if unrolled := _unrolled_axes(part, node):
        return axes[:-unrolled] + [Axis(axis.size, tile=axis.size) for axis in axes[-unrolled:]]
    # A series is laid out step after step.
    shape = [min(axis.size, 2) if axis.runtime is not None else axis.size for axis in axes]
    if (inner := part.places.lane_axis(shape, lanes)) is not None:
        last = axes[inner].along(part.places.row_lanes(node.dtype) if lanes == 1 else 1)
        short = last.runtime is None and last.vectors <= 2
        axes[inner] = last._replace(tile=last.vectors if short else 1)
    return axes


def _fused(part: Part, node: Node, alike: bool) -> list[Node]:
    """What isn't in memory of a node, and of the operands behind elementwise operations.

    With `alike`, only operands of the node's shape count. Each is visited once, since the ways to
    one may double with every operation.
    """
    found: dict[Node, None] = {}
    pending = [node]
    while pending:
        if (x := pending.pop()) in found or x in part.places.buffers:
            continue
        found[x] = None
        name, args = operation(x)
        if x.kind is Kind.RESULT and operations.is_elementwise(name):
            pending += [arg for arg in reversed(args) if not alike or arg.shape == node.shape]
    return list(found)


def _unrolled_axes(part: Part, node: Node) -> int:
    """How many last axes choose between values, and so need constant indices."""
    stacks = (x for x in _fused(part, node, False) if x.kind in (Kind.STACK, Kind.SERIES))
    return max((len(x.shape) - (x.kind is Kind.SERIES) for x in stacks), default=0)


def _has_triangles(part: Part, node: Node) -> bool:
    return len(node.shape) == 2 and any(
        name == "select_n" and triangles.sides(args[0]) is not None
        for name, args in map(operation, _fused(part, node, True))
    )


def unwritten_transposes(part: Part, node: Node) -> list[Node]:
    """The transposes of floats, not in memory, that a matrix is computed from place by place."""
    if len(node.shape) != 2 or min(node.shape) < 2:
        return []
    if part.places.long_axes and min(node.shape) < sizes.LONG_AXIS <= max(node.shape):
        return []  # The long axis lies innermost on both sides.
    turned = (x for x in _fused(part, node, True) if operation(x)[0] == "transpose")
    return [x for x in turned if x.dtype.kind == "f" and x.args[0].detail.params["permutation"][0]]


def _each_by_blocks(part: Part, node: Node, turned: list[Node], body: Callable[..., None]) -> None:
    def block(places: list[Place]) -> None:
        for x in turned:
            values = transposes.turned(partial(part.element, operation(x)[1][0]), places)
            part.known.update(((x, place), value) for place, value in zip(places, values))
        body(*places)

    nests.visit(part.code, transposes.blocks(part, part.axes(node), turned[0].dtype), block)
    part.forget()


def _each_by_triangles(part: Part, size: int, body: Callable[..., None]) -> None:
    def opposite(i: Value, j: Value) -> None:
        below, above = (Index.of(i), Index.of(j)), (Index.of(j), Index.of(i))
        part.sides |= {below: triangles.BELOW, above: triangles.ABOVE}
        body(below, above)

    def diagonal(i: Value) -> None:
        part.sides[Index.of(i), Index.of(i)] = triangles.ON
        body((Index.of(i), Index.of(i)))

    part.code.count(size - 1, lambda i: part.code.count(i + 1, partial(opposite, i + 1)))
    part.code.count(size, diagonal)
    part.forget()


def copy(part: Part, node: Node, target: Buffer, move: Move = lambda place: place) -> set[Region]:
    """Put each element of a node at its moved place in the target.

    Returns the regions that it reads elsewhere than at the places being written.
    """
    crossed: set[Region] = set()

    def put(*places: Place) -> None:
        part.loads.clear()
        values = [part.element(node, place) for place in places]
        crossed.update(x.region for x, at in part.loads if at not in places or x[3:] != target[3:])
        for place, value in zip(places, values):
            target.store(part, move(place), value)

    by_elements = not part.places.along_rows(target.lanes > 1)
    turned = [] if by_elements else unwritten_transposes(part, node)
    if by_elements and _has_triangles(part, node) and not _unrolled_axes(part, node):
        _each_by_triangles(part, node.shape[0], put)
    elif turned and not _unrolled_axes(part, node):
        _each_by_blocks(part, node, turned, put)
    elif node.size:
        each(part, elementwise_axes(part, node, target.lanes, part.axes(node)), put)
    return crossed


def contiguous(part: Part, node: Node) -> Buffer:
    """A buffer that holds a node without gaps: its own, if it has such a one."""
    places = part.places
    found = places.constant(node) if node.kind is Kind.CONSTANT else places.buffers.get(node)
    if found and found.strides == row_major(node.shape, found.strides[-1] if node.shape else 0):
        return found
    target = places.destinations.pop(node, None) or places.buffer(
        node.shape, node.dtype, node.varies, places.steps(node)
    )
    copy(part, node, target)
    return target
