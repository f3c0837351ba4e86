"""A square matrix whose zeros are known while tracing, so that products skip them."""

from dataclasses import dataclass, field, replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Pattern = tuple[tuple[bool, ...], ...]  # where a matrix may be nonzero

_BAND = 3  # the most diagonals in a run of rows that is multiplied diagonal by diagonal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A square matrix with a static sparsity pattern, such as a band with a few full rows.

    `values` is the whole matrix (n, n), and `pattern[i][j]` says whether an entry may be nonzero.
    """

    values: Array
    pattern: Pattern = field(metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.values.T, tuple(zip(*self.pattern)))

    def __len__(self) -> int:
        return len(self.pattern)

    def __abs__(self) -> "Sparse":
        return replace(self, values=abs(self.values))

    def __pow__(self, exponent: int) -> "Sparse":
        return replace(self, values=self.values**exponent)

    def times(self, X: Array) -> Array:
        """Return the product of this matrix with a vector or matrix X."""
        A, mask, rows = self.values, np.array(self.pattern), X.reshape(len(X), -1)
        full = np.flatnonzero(mask.sum(0) > _BAND)
        mask[:, full] = False
        rest = jnp.where(mask, A, 0)
        product = jnp.concatenate([_stretch(rest, rows, *each) for each in _stretches(mask)])
        return reduce(jnp.add, (A[:, k, None] * rows[k] for k in full), product).reshape(X.shape)


def dense(A: "Array | Sparse") -> Array:
    """Return a matrix as a plain array."""
    return A.values if isinstance(A, Sparse) else A


def _stretches(mask: np.ndarray) -> list[tuple[int, int, set[int]]]:
    """Split a sparsity pattern into runs of consecutive rows whose nonzeros share a few diagonals.

    Return (first row, stop row, diagonal offsets) for each run, where an offset is column − row. A
    run has at most `_BAND` diagonals, except that a row with more nonzeros is a run of its own.
    """
    runs: list[tuple[int, int, set[int]]] = []
    for i, row in enumerate(mask):
        own = set(map(int, np.flatnonzero(row) - i))
        if runs and len(both := runs[-1][2] | own) <= _BAND:
            first = runs[-1][0]
            if all(first + k >= 0 and i + k < len(mask) for k in both):
                runs[-1] = first, i + 1, both
                continue
        runs.append((i, i + 1, own))
    return runs


def _stretch(A: Array, X: Array, first: int, stop: int, offsets: set[int]) -> Array:
    """Return the rows first:stop of A X, where A's nonzeros lie on the diagonals `offsets`."""
    if not offsets:
        return jnp.zeros_like(X[first:stop])
    if len(offsets) > _BAND:
        used = slice(first + min(offsets), first + max(offsets) + 1)
        return jnp.matmul(A[first:stop, used], X[used], precision=lax.Precision.HIGHEST)

    def term(k: int) -> Array:
        start, step = first * len(A) + first + k, len(A) + 1
        along = lax.slice(A.ravel(), [start], [start + (stop - first - 1) * step + 1], [step])
        return along[:, None] * X[first + k : stop + k]

    return reduce(jnp.add, map(term, sorted(offsets)))
