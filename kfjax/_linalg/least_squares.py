"""Least squares, one row at a time, by Gentleman's rotations without square roots.

The rotations are as stable as a QR factorization, so many rows may be nearly dependent. An unknown
is *fixed* once it has a pivot, and *free* until then. The fixed unknowns come first. Whatever the
rows say of free unknowns is gathered in normal equations, and counts as soon as they are fixed. So
the solution and its derivatives don't depend on the row at which that happens.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import Factor, diagonal, matmul, ratio, reciprocal, solve_unit_lower
from kfjax._linalg.floats import is_positive, without_rounding


class Row(NamedTuple):
    """The equation entries[:-1] · δ = entries[-1] + N(0, variance)."""

    entries: Array
    variance: Array


class Triangle(NamedTuple):
    """A least-squares problem in triangular form: U δ = θ + N(0, diag variances).

    U is unit upper triangular. An unknown in δ is free until some equation gives it a pivot.

    Attributes:
        rows: Shape (d, d + 1): U, with θ beside it. The diagonal is implied. A free unknown's row
            holds its normal equation instead.
        variances: Shape (d,): each equation's noise variance, or 0 for a free unknown.
    """

    rows: Array
    variances: Array

    @classmethod
    def empty(cls, d: int, dtype: Any) -> "Triangle":
        return cls(jnp.zeros((d, d + 1), dtype), jnp.zeros(d, dtype))

    def include(self, row: Row, free: Array) -> tuple["Triangle", Row]:
        """Rotate an equation into the triangle, and return the triangle and the reduced equation.

        The reduced equation involves only the unknowns marked `free`, which have no pivot yet.
        """
        index = jnp.arange(len(row.entries))

        def rotate(row: Row, own: tuple[Array, ...]) -> tuple[Row, tuple[Array, Array]]:
            (entries, s), (j, pivot, v, is_free) = row, own
            f = jnp.where(is_free, 0, entries[j])
            total = s + f * v * f
            kept, gain = jnp.where(is_positive(total), ratio(s, total), 1), ratio(v * f, total)
            # What rounding leaves of an exact row would pass for a new constraint.
            terms = jnp.where(is_positive(total), 0, abs(entries))
            left, done = without_rounding(entries - f * pivot, terms), (index <= j) & ~is_free
            rotated = jnp.where(done, 0, kept * pivot + gain * entries)
            return Row(jnp.where(done, 0, left), total), (rotated, v * kept)

        left, rotated = lax.scan(rotate, row, (index[:-1], self.rows, self.variances, free))
        return Triangle(*rotated), left

    def gather(self, left: Row, free: Array, new: Array) -> tuple["Triangle", Array, Array]:
        """Add the row `left`, reduced by `include`, to the `free` unknowns' normal equations.

        Those unknowns have no pivot yet. `new` marks the one of them, if any, that gets its pivot
        from this row and is eliminated from the others. The elimination is multiplied through by
        the row's variance s, so that s may be zero.

        Returns:
            The triangle, the factor by which the row raises the determinant in the likelihood, and
            the amount by which it raises the sum of squares.
        """
        (row, s), new_column = left, jnp.append(new, False)
        normal = jnp.where(new[:, None], self.rows, 0).sum(0)
        f = jnp.where(new_column, row, 0).sum()
        information = jnp.where(new.any(), jnp.where(new_column, normal, 0).sum(), 1)
        total = s * information + f * f
        pivot = ratio(s * normal + f * row, total)
        change = jnp.outer(ratio(information * row - f * normal, total), row)
        change -= jnp.outer(pivot, normal)

        stays = free & ~new
        rows = jnp.where(free[:, None], self.rows + change[:-1], self.rows)
        rows = jnp.where(new[:, None], pivot, rows)
        rows = jnp.where(free[:, None] & ~jnp.append(stays, True), 0, rows)
        variances = jnp.where(new, s * reciprocal(total), self.variances)
        return Triangle(rows, variances), total, change[-1, -1]

    def turned(self, turn: Callable[[Array], Array]) -> "Triangle":
        """Return the equations after an orthogonal change of the unknowns that have no pivot yet.

        `turn(A)` must return A with that change applied to its columns.
        """
        rows = jnp.column_stack([turn(self.rows[:, :-1]), self.rows[:, -1]])
        return Triangle(turn(rows.T).T, self.variances)

    def information(self) -> Array:
        """Return the normal equations' diagonal (d,), valid only for unknowns without a pivot."""
        return diagonal(self.rows[:, :-1])

    def of(self, loads: Array, free: Array) -> tuple[Array, Factor]:
        """Return the mean and a covariance factor of loads @ δ, for the least-squares solution δ.

        The unknowns marked `free`, which have no pivot yet, count as exactly 0.
        """
        rows = jnp.where(free[:, None], 0, self.rows)
        columns = solve_unit_lower(rows[:, :-1].T, loads.T).T
        return matmul(columns, rows[:, -1]), Factor(columns, self.variances)
