"""Where `gather` reads and `scatter` writes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Axis(NamedTuple):
    """A position along one axis of the operand: start + offset.

    Attributes:
        start: Where the indices put the window, or None if they don't move it.
        last: The largest start that keeps the window inside.
    """

    start: Any
    last: int
    offset: Any


def locate(eqn: Any, place: Sequence[Any], index: Callable[[tuple[Any, ...]], Any]) -> list[Axis]:
    """The operand's element for a `place` of a gather's result or of a scatter's update.

    `index(place)` reads the array of indices.
    """
    numbers, shape = eqn.params["dimension_numbers"], eqn.invars[0].aval.shape
    if eqn.primitive.name == "gather":
        inside, dropped = numbers.offset_dims, numbers.collapsed_slice_dims
        moved, paired = numbers.start_index_map, numbers.start_indices_batching_dims
        outer = eqn.outvars[0].aval.shape
    else:
        inside, dropped = numbers.update_window_dims, numbers.inserted_window_dims
        moved, paired = numbers.scatter_dims_to_operand_dims, numbers.scatter_indices_batching_dims
        outer = eqn.invars[2].aval.shape
    batch = [k for axis, k in enumerate(place) if axis not in inside]
    batched, window = dict(zip(numbers.operand_batching_dims, paired)), iter(inside)
    axes = []
    for axis, size in enumerate(shape):
        start = index((*batch, moved.index(axis))) if axis in moved else None
        if axis in batched:
            axes.append(Axis(None, 0, batch[batched[axis]]))
        elif axis in dropped:
            axes.append(Axis(start, size - 1, 0))
        else:
            own = next(window)
            axes.append(Axis(start, size - outer[own], place[own]))
    return axes
