"""Least squares, one row at a time, by Gentleman's rotations without square roots.

The rotations are as stable as a QR factorization, so many rows may be nearly dependent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import Factor, inverse, matmul, ratio, solve_unit_lower
from kfjax._linalg.floats import is_positive, without_rounding


class Triangle(NamedTuple):
    """The equations U δ = θ + N(0, diag variances), for a unit upper triangular U.

    Attributes:
        rows: Shape (d, d + 1): U, with θ beside it. The diagonal is implied.
    """

    rows: Array
    variances: Array

    @classmethod
    def empty(cls, d: int, dtype: Any) -> "Triangle":
        return cls(jnp.zeros((d, d + 1), dtype), jnp.zeros(d, dtype))

    def include(self, row: Array, variance: Array, new: Array) -> tuple["Triangle", Array, Array]:
        """Add the equation row[:-1] · δ = row[-1] + N(0, variance).

        Args:
            new: Marks the one unknown, if any, that appears in this row for the first time.

        Returns:
            The updated triangle, and the row's prediction error and its variance given the earlier
            rows.
        """

        index = jnp.arange(len(row))

        def rotate(carry: tuple[Array, Array], own: Any) -> tuple[Any, Any]:
            (row, s), (j, pivot, v, is_new) = carry, own
            f = row[j]
            total = s + f * v * f
            kept = jnp.where(is_new, 0, jnp.where(is_positive(total), ratio(s, total), 1))
            gain = jnp.where(is_new, inverse(jnp.where(is_new, f, 1)), ratio(v * f, total))
            # What rounding leaves of an exact row would pass for a new constraint.
            left = without_rounding(row - f * pivot, jnp.where(is_positive(total), 0, abs(row)))
            after = jnp.where(is_new | (index <= j), 0, left), total
            above = jnp.where(index > j, kept * pivot + gain * row, 0)
            return after, (above, jnp.where(is_new, s * gain * gain, v * kept))

        each = index[:-1], self.rows, self.variances, new
        (left, variance), rotated = lax.scan(rotate, (row, variance), each)
        return Triangle(*rotated), left[-1], variance

    def of(self, loads: Array) -> tuple[Array, Factor]:
        """Return the estimate of loads · δ, and the factor of its covariance."""
        columns = solve_unit_lower(self.rows[:, :-1].T, loads.T).T
        return matmul(columns, self.rows[:, -1]), Factor(columns, self.variances)
