"""The states that components hide from each other, where they share a frequency.

Two seasons with a common wave, or a trend beside a differenced series, can trade that wave without
any change of their sum. Rounded sines would let a filter tell them apart, so these directions are
worked out beforehand, in float64.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kfjax.filters.kalman.diffuse.start import Vectors

_DIGITS = 12  # Frequencies that agree to this many decimals are the same.
_NULL = 1e-9  # A singular value below this is a zero: those of different waves are far larger.


class Waves(NamedTuple):
    """The exact dynamics of a component's diffuse states, in a form that can be hashed.

    Attributes:
        entries: The row, column and value of each entry of F that isn't zero.
        H: The measurement row's entries for those states.
        frequencies: The angles of F's eigenvalues in cycles a step, from 0 to ½, with repeats.
    """

    entries: tuple[tuple[int, int, float], ...]
    H: tuple[float, ...]
    frequencies: tuple[float, ...]

    @classmethod
    def of(cls, F: np.ndarray, H: np.ndarray, count: int, frequencies: Iterable[float]) -> "Waves":
        """Build `Waves` from the first `count` states of a component's F and H (1, k).

        `frequencies` are the angles of that block's eigenvalues, in cycles a step. They are
        rounded, so that equal ones compare equal.
        """
        places = np.argwhere(F[:count, :count]).tolist()
        entries = tuple((i, j, float(F[i, j])) for i, j in places)
        rounded = tuple(round(x, _DIGITS) for x in frequencies)
        return cls(entries, tuple(map(float, H[0, :count])), rounded)


def hidden_directions(parts: Sequence[Waves | None], sizes: Sequence[int]) -> Vectors:
    """Return an orthonormal basis of the unobservable subspace of the components' diffuse states.

    The series is the sum of the components, so it can't tell apart two that share a frequency. Each
    basis vector is a tuple of sum(sizes) floats. If no frequency is shared, the basis is empty.

    Args:
        parts: The dynamics of each component's diffuse states, or None if they aren't known. The
            basis is zero in the states of such a component.
        sizes: Each component's number of diffuse states.
    """
    counts = [collections.Counter(part.frequencies) for part in parts if part]
    owners = collections.Counter(frequency for count in counts for frequency in count)
    if not (shared := [frequency for frequency, number in owners.items() if number > 1]):
        return ()

    F, H = np.zeros((sum(sizes), sum(sizes))), np.zeros(sum(sizes))
    for part, start in zip(parts, np.cumsum([0, *sizes])):
        if part:
            H[start : start + len(part.H)] = part.H
            for i, j, value in part.entries:
                F[start + i, start + j] = value

    vectors = []
    for frequency in shared:
        shifted = F - np.exp(2j * np.pi * frequency) * np.eye(len(F))
        repeats = max(count[frequency] for count in counts)
        powers = [np.linalg.matrix_power(shifted, k) for k in range(repeats + 1)]
        # A hidden direction belongs to this frequency, and H sees none of its successors.
        _, values, right = np.linalg.svd(np.vstack([powers[-1], *(H @ A for A in powers[:-1])]))
        null = right[values < _NULL]
        vectors += [*null.real, *null.imag]
    _, values, right = np.linalg.svd(np.array(vectors), full_matrices=False)
    return tuple(map(tuple, right[values > _NULL**0.5].tolist()))


def harmonics_of(period: float, count: int) -> list[float]:
    """Return the frequencies k / period, in cycles a step, of the harmonics k = 1 to `count`."""
    return [k / period for k in range(1, count + 1)]
