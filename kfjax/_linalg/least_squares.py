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

from kfjax._linalg import (
    Factor,
    diagonal,
    divide_by_unit_lower,
    identity,
    matmul,
    ratio,
    reciprocal,
    solve_unit_lower,
)
from kfjax._linalg.double_word import DoubleWord, rounding_error
from kfjax._linalg.floats import is_positive, without_rounding

_DISTANT = 8  # deviations, which chance all but never gives


class Row(NamedTuple):
    """The equation entries[:-1] · δ = entries[-1] + N(0, variance), for a vector of unknowns δ."""

    entries: Array
    variance: Array


class Triangle(NamedTuple):
    """A least-squares problem for d unknowns δ, in triangular form: U δ = θ + N(0, diag variances).

    U is unit upper triangular. An unknown is called free until an equation is assigned to determine
    it, as its row of U.

    Attributes:
        rows: Shape (d, d + 1): U, with zeros stored for its diagonal, and θ as the last column. A
            free unknown's row holds instead its row of [Λ, η], where Λ δ = η are the normal
            equations of the free unknowns.
        variances: Shape (d,): each equation's noise variance, or 0 for a free unknown.
    """

    rows: Array
    variances: Array

    @classmethod
    def empty(cls, d: int, dtype: Any) -> "Triangle":
        return cls(jnp.zeros((d, d + 1), dtype), jnp.zeros(d, dtype))

    def include(self, row: Row, free: Array) -> tuple["Triangle", Row]:
        """Add the equation `row` to the triangular least-squares system, by Givens rotations.

        The rotations are Gentleman's, without square roots. They eliminate from `row` every unknown
        but those that the mask `free` marks as not yet determined. Return the updated system and
        what is left of `row`, whose variance now includes that of the eliminated unknowns.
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
            # After many rows `kept` is nearly 1, and its rounding would bias every product.
            slight = kept > 0.5
            rotated = jnp.where(slight, pivot + gain * left, kept * pivot + gain * entries)
            variance = jnp.where(slight, v - v * (gain * f), v * kept)
            return Row(jnp.where(done, 0, left), total), (jnp.where(done, 0, rotated), variance)

        left, rotated = lax.scan(rotate, row, (index[:-1], self.rows, self.variances, free))
        return Triangle(*rotated), left

    def gather(self, left: Row, free: Array, new: Array) -> tuple["Triangle", Array, Array]:
        """Add the equation `left`, a · δ = e + N(0, s), to the normal equations Λ δ = η.

        Those and `left` involve only the unknowns that the mask `free` marks as not yet determined.
        The mask `new` marks at most one of them, j. It is eliminated from the others, and its
        normal equation becomes its row of the triangular system. s may be zero.

        Returns:
            The updated system, t, and q, where t multiplies the likelihood's determinant and q adds
            to its sum of squares. Without a j, t = s and q = e² / s. With one, t = s Λⱼⱼ + aⱼ² and
            q = (Λⱼⱼ e² − 2 aⱼ ηⱼ e − s ηⱼ²) / t, for the old Λ and η. q is 0 if t is.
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
        """Return the least-squares system for the unknowns Tᵀ δ in place of δ.

        `turn(A)` must return A T, for an orthogonal T that mixes only the unknowns that no equation
        determines yet.
        """
        rows = jnp.column_stack([turn(self.rows[:, :-1]), self.rows[:, -1]])
        return Triangle(turn(rows.T).T, self.variances)

    def distant(self, free: Array) -> Array:
        """Return for each unknown whether it isn't `free`, and its θ is over 8 deviations off 0."""
        return ~free & (self.rows[:, -1] ** 2 > _DISTANT**2 * self.variances)

    def recentred(self, free: Array) -> tuple["Triangle", Array]:
        """Return the system for δ − c, and a c that makes θ about 0 in the `distant` equations.

        c is 0 for the unknowns marked `free`, which have no equation yet. The other equations keep
        their θ, since with nearly dependent rows the whole solution may be huge by mere chance.
        """
        theta = jnp.where(self.distant(free), self.rows[:, -1], 0)
        U = jnp.where(free[:, None], 0, self.rows[:, :-1])
        centre = divide_by_unit_lower(theta[None], U.T)[0]
        excess = lax.stop_gradient(rounding_error(U + identity(U), DoubleWord.of(centre), 0, theta))
        return self._replace(
            rows=self.rows.at[:, -1].set(self.rows[:, -1] - theta - excess)
        ), centre

    def information(self) -> Array:
        """Return the information matrix's diagonal (d,), valid only for undetermined unknowns."""
        return diagonal(self.rows[:, :-1])

    def of(self, loads: Array, free: Array) -> tuple[Array, Factor]:
        """Return the mean and a covariance factor of loads @ δ, for the least-squares solution δ.

        The unknowns marked `free`, which have no pivot yet, count as exactly 0.
        """
        rows = jnp.where(free[:, None], 0, self.rows)
        columns = solve_unit_lower(rows[:, :-1].T, loads.T).T
        return matmul(columns, rows[:, -1]), Factor(columns, self.variances)
