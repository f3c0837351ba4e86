"""Making one batch of tracks that differ in length."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int32

from kfjax._calls.convert import as_numbers, convert_inputs
from kfjax._calls.evaluation import is_traced
from kfjax._calls.types import ArrayLike
from kfjax._compiler import standard_promotion


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tracks:
    """Measurement sequences padded to one length T, as `stack_tracks` returns them.

    Attributes:
        z: Shape (tracks, T, m): the measurements, padded with NaN.
        inputs: A pytree with leaves (tracks, T, ...), or None.
        lengths: Shape (tracks,): each track's number of steps before padding.

    Example:
        >>> stack_tracks([[1.0, 2.0], [3.0]]).lengths.tolist()
        [2, 1]
    """

    z: Float[ArrayLike, "tracks T m"]
    inputs: Any
    lengths: Int32[ArrayLike, " tracks"]


@standard_promotion
def stack_tracks(z: Sequence[ArrayLike], inputs: Sequence[Any] | None = None) -> Tracks:
    """Pad tracks to the longest: `z` with NaN, and the inputs with their last value.

    Padding adds nothing to a likelihood. Track i ends at step `lengths[i] - 1`, and what a filter
    returns after that is a forecast. NumPy data stays NumPy, so it isn't rounded to float32.

    Args:
        z: For each track, an array (T, m), or (T,) if m = 1.
        inputs: For each track, a pytree whose leaves begin with its axis T.

    Example:
        >>> tracks = stack_tracks([[1.0, 2.0], [3.0]], inputs=[[0.1, 0.2], [0.5]])
        >>> tracks.z[1].tolist(), tracks.inputs[1].tolist()
        ([[3.0], [nan]], [0.5, 0.5])
    """
    series = [as_numbers(f"z[{i}]", track) for i, track in enumerate(z)]
    series = [x[:, None] if x.ndim == 1 else x for x in series]
    width = next((x.shape[1:] for x in series if x.size), series[0].shape[1:] if series else (1,))
    for i, x in enumerate(series):
        if x.ndim != 2 or (x.size and x.shape[1:] != width):
            raise ValueError(
                f"z must be a list of tracks of shape (T, m) with one m, "
                f"but z[{i}] has shape {x.shape}."
            )
    lengths = [len(x) for x in series]
    stacked = (
        _stack([x.reshape(len(x), *width) * 1.0 for x in series], np.nan)
        if series
        else np.zeros((0, 0, 1))
    )
    return Tracks(
        stacked,
        None if inputs is None else _stack_inputs(list(inputs), lengths),
        np.array(lengths, np.int32),
    )


def _stack_inputs(inputs: list[Any], lengths: list[int]) -> Any:
    if len(inputs) != len(lengths):
        raise ValueError(f"inputs has {len(inputs)} tracks, but z has {len(lengths)}.")
    trees = [convert_inputs(track, lambda x: x) for track in inputs]
    structures: list[Any] = list(map(jax.tree.structure, trees))
    for i, (tree, length) in enumerate(zip(trees, lengths)):
        if structures[i] != structures[0]:
            raise ValueError(f"inputs[{i}] must have the same structure as inputs[0].")
        for x in jax.tree.leaves(tree):
            if x.shape[:1] != (length,):
                raise ValueError(
                    f"inputs[{i}] must begin with the {length} steps of z[{i}], "
                    f"but has shape {x.shape}."
                )
    return jax.tree.map(lambda *arrays: _stack(arrays, None), *trees) if trees else np.zeros((0, 0))


def _stack(arrays: Sequence[Any], fill: float | None) -> Any:
    """Stack arrays, padded to the longest with `fill`, or with their last row if that is None.

    An empty array has no last row, and borrows that of the longest array.
    """
    longest = max(arrays, key=len)
    xp: Any = jnp if is_traced(arrays) else np
    rows = []
    for x in arrays:
        if len(x) and x.shape[1:] != longest.shape[1:]:
            raise ValueError(
                f"inputs must agree in all axes but time, "
                f"but has shapes {x.shape} and {longest.shape}."
            )
        last = (x if len(x) else longest)[-1:]
        padding = xp.repeat(
            last if fill is None else xp.full_like(last, fill), len(longest) - len(x), 0
        )
        rows.append(xp.concatenate([x, padding]) if len(x) else padding)
    stacked = xp.stack(rows)
    return jnp.asarray(stacked) if all(isinstance(x, jax.Array) for x in arrays) else stacked
