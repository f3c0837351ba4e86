"""Padding small batches to a few sizes, so that eager calls on a changing batch rarely compile.

A tracker's number of tracks changes from frame to frame, and XLA compiles for each shape. So only
the first sizes that a call meets get code of their own. Any other is padded to a power of two by
copies of its last element, and the results are cut back. NumPy does both, since JAX would compile.
"""

import collections
import math
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

_OWN_SIZES = 2
_LEAST_SIZE = 16
_MOST_NUMBERS = 2**16  # in any argument. Copying more would cost as much as the work on them.


class Sizes:
    """A record of the batch shapes that each kind of call is compiled for without padding."""

    def __init__(self) -> None:
        self._own: dict[Hashable, set[Hashable]] = collections.defaultdict(set)

    def pads(self, kind: Hashable, size: Hashable, leaves: Sequence[Any]) -> bool:
        """Return whether to pad a call's batch to a standard size, rather than compile for its own.

        That holds if `size` is new for this `kind`, which already has `_OWN_SIZES` recorded sizes,
        and the arguments are cheap to copy. Whenever the answer is False, `size` is recorded.

        Args:
            kind: A key for everything about the call but its batch shapes.
            size: A key for its batch shapes.
            leaves: Its argument arrays. One is cheap to copy if it has 1 to `_MOST_NUMBERS`
                entries, and is neither a random key nor committed to a device.
        """
        own = self._own[kind]
        if size in own:
            return False
        if len(own) >= _OWN_SIZES and all(map(_is_cheap_to_copy, leaves)):
            return True
        own.add(size)
        return False


def _is_cheap_to_copy(x: Any) -> bool:
    if isinstance(x, jax.Array) and (
        x.committed or jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)
    ):
        return False
    return 0 < math.prod(np.shape(x)) <= _MOST_NUMBERS


def padded(x: Any, rank: int) -> Any:
    """Return x with each of its `rank` leading axes padded to a power of two by its last element.

    The least padded size is `_LEAST_SIZE`. Axes of size 1 stay as they are.
    """
    if math.prod(x.shape[:rank]) == 1:
        return x
    sizes = [max(_LEAST_SIZE, 1 << (size - 1).bit_length()) if size > 1 else 1 for size in x.shape]
    array = np.asarray(x)
    for axis, size in enumerate(sizes[:rank]):
        array = array.take(np.arange(size), axis, mode="clip")
    return array


def cut_back(tree: Any, batch: tuple[int, ...]) -> Any:
    """Return the pytree with its leading axes cut to the shape `batch`, which removes padding."""
    index = tuple(map(slice, batch))
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[index], tree))
