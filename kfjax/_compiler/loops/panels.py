"""Large matrix products with lanes along the rows.

A few columns of the right factor are packed into a panel, which stays in the first cache while
all rows of the left factor pass by.
"""

from functools import partial

from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops import nests, transposes
from kfjax._compiler.loops.indices import Index, Place
from kfjax._compiler.loops.memory import Buffer
from kfjax._compiler.loops.nests import Axis
from kfjax._compiler.loops.parts import Part

_TILE = 6, 2  # rows, and vectors in each
_FEWEST_ROWS = 12  # that repay the packing
_IN_CACHE = 2**14  # bytes of a right factor that is as fast where it lies


def suits(part: Part, node: Node, a: Node, b: Node, b_summed: int) -> bool:
    """For a product of two matrices. Packing also turns a right factor that is transposed."""
    return (
        node.dtype.kind == "f"
        and node.dtype == a.dtype == b.dtype
        and not any(map(part.places.steps, (node, a, b)))
        and node.shape[0] >= _FEWEST_ROWS
        and node.shape[1] >= part.places.row_lanes(node.dtype)
        and b.size > 0
        and (b_summed == 1 or b.size * b.dtype.itemsize > _IN_CACHE)
    )


def multiply(
    part: Part, node: Node, target: Buffer, a: Node, b: Node, a_summed: int, b_summed: int
) -> None:
    code, dtype, summed = part.code, node.dtype, Axis(b.shape[b_summed])
    rows = Axis(node.shape[0]).in_tiles(_TILE[0])
    columns = Axis(node.shape[1]).along(part.places.row_lanes(dtype)).in_tiles(_TILE[1])
    panel = part.places.buffer((summed.size, columns.tile * columns.width), dtype, node.varies)
    slots = [columns.at(k * columns.width) for k in range(columns.tile)]

    def pack(vectors: list[Index], block: list[Place]) -> None:
        for slot, j in zip(slots, vectors):
            places, read = [(k, j) for (k,) in block], partial(part.element, b)
            values = transposes.turned(read, places) if b_summed else map(read, places)
            for (k,), value in zip(block, values):
                panel.store(part, (k, slot), value)

    def tile(vectors: list[Index], top: Index, block: list[Place]) -> None:
        own = [i.plus(top) for (i,) in block]

        def terms(at: Place) -> list[Value]:
            (k,) = at
            right = [panel.load(part, (k, slot), fresh=True) for slot in slots]
            left = (part.element(a, (i, k) if a_summed else (k, i)) for i in own)
            return [x * y for x in left for y in right]

        places = [(i, j) for i in own for j in vectors]
        sums = nests.fold(code, [summed], "add", dtype, terms, len(places), columns.width)
        for place, value in zip(places, sums):
            target.store(part, place, value)

    def each_panel(places: list[Place]) -> None:
        vectors = [j for (j,) in places]
        packed = transposes.blocks(part, [summed, columns], dtype)[0]
        nests.visit(code, [packed], partial(pack, vectors))
        top, below = Index(), rows
        if node in part.places.halves:
            top = nests.lane_zero(vectors[0])
            below = rows._replace(runtime=rows.size - top.value(code))
        nests.visit(code, [below], partial(tile, vectors, top))

    nests.visit(code, [columns], each_panel)
    part.forget()
