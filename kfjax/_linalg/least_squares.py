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
    """The equation entries · δ = value + N(0, variance), for a vector of unknowns δ."""

    entries: Array
    value: Array
    variance: Array


class LeastSquares(NamedTuple):
    """A least-squares problem for d unknowns δ, in triangular form: U δ = θ + N(0, diag variances).

    U is unit upper triangular. An unknown is called free until an equation is assigned to determine
    it, as its row of U.

    Attributes:
        rows: Shape (d, d): U, with zeros stored for its diagonal. A free unknown's row holds
            instead its row of Λ, where Λ δ = η are the normal equations of the free unknowns.
        values: Shape (d,): θ, or η for a free unknown. Only they depend on the equations' values,
            so problems that differ in those alone can share all else.
        variances: Shape (d,): each equation's noise variance, or 0 for a free unknown.
    """

    rows: Array
    values: Array
    variances: Array

    @classmethod
    def empty(cls, d: int, dtype: Any) -> "LeastSquares":
        return cls(jnp.zeros((d, d), dtype), jnp.zeros(d, dtype), jnp.zeros(d, dtype))

    def include(self, row: Row, free: Array) -> tuple["LeastSquares", Row]:
        """Add the equation `row` to the triangular least-squares system, by Givens rotations.

        The rotations are Gentleman's, without square roots. They eliminate from `row` every unknown
        but those that the mask `free` marks as not yet determined. Return the updated system and
        what is left of `row`, whose variance now includes that of the eliminated unknowns.
        """
        index = jnp.arange(len(row.entries))

        def rotate(row: Row, own: tuple[Array, ...]) -> tuple[Row, tuple[Array, Array, Array]]:
            (entries, value, s), (j, pivot, theta, v, is_free) = row, own
            f = jnp.where(is_free, 0, entries[j])
            total = s + f * v * f
            kept, gain = jnp.where(is_positive(total), ratio(s, total), 1), ratio(v * f, total)
            # After many rows `kept` is nearly 1, and its rounding would bias every product.
            slight = kept > 0.5

            def eliminated(new: Array, old: Array) -> tuple[Array, Array]:
                # What rounding leaves of an exact row would pass for a new constraint.
                left = without_rounding(new - f * old, jnp.where(is_positive(total), 0, abs(new)))
                return left, jnp.where(slight, old + gain * left, kept * old + gain * new)

            done = (index <= j) & ~is_free
            entries, pivot = (jnp.where(done, 0, x) for x in eliminated(entries, pivot))
            value, theta = eliminated(value, theta)
            variance = jnp.where(slight, v - v * (gain * f), v * kept)
            return Row(entries, value, total), (pivot, theta, variance)

        left, rotated = lax.scan(rotate, row, (index, *self, free))
        return LeastSquares(*rotated), left

    def gather(self, left: Row, free: Array, new: Array) -> tuple["LeastSquares", Array, Array]:
        """Add the equation `left`, a · δ = e + N(0, s), to the normal equations Λ δ = η.

        Those and `left` involve only the unknowns that the mask `free` marks as not yet determined.
        The mask `new` marks at most one of them, j. It is eliminated from the others, and its
        normal equation becomes its row of the triangular system. s may be zero.

        Returns:
            The updated system, t, and q, where t multiplies the likelihood's determinant and q adds
            to its sum of squares. Without a j, t = s and q = e² / s. With one, t = s Λⱼⱼ + aⱼ² and
            q = (Λⱼⱼ e² − 2 aⱼ ηⱼ e − s ηⱼ²) / t, for the old Λ and η. q is 0 if t is.
        """
        a, e, s = left
        normal = jnp.where(new[:, None], self.rows, 0).sum(0)
        f, eta, information = (jnp.where(new, x, 0).sum() for x in (a, self.values, normal))
        information = jnp.where(new.any(), information, 1)
        total = s * information + f * f
        pivot, theta = ratio(s * normal + f * a, total), ratio(s * eta + f * e, total)
        weights = ratio(information * a - f * normal, total)

        change = jnp.outer(weights, a) - jnp.outer(pivot, normal)
        rows = jnp.where(free[:, None], self.rows + change, self.rows)
        rows = jnp.where(new[:, None], pivot, rows)
        rows = jnp.where(free[:, None] & ~(free & ~new), 0, rows)
        values = jnp.where(free, self.values + (weights * e - pivot * eta), self.values)
        variances = jnp.where(new, s * reciprocal(total), self.variances)
        squares = ratio(information * e - f * eta, total) * e - theta * eta
        return LeastSquares(rows, jnp.where(new, theta, values), variances), total, squares

    def turned(self, turn: Callable[[Array], Array]) -> "LeastSquares":
        """Return the least-squares system for the unknowns Tᵀ δ in place of δ.

        `turn(A)` must return A T, for an orthogonal T that mixes only the unknowns that no equation
        determines yet.
        """
        return LeastSquares(turn(turn(self.rows).T).T, turn(self.values[None])[0], self.variances)

    def distant(self, free: Array) -> Array:
        """Return a mask of the equations of U δ = θ + noise with |θ| over 8 standard deviations.

        It is False for the unknowns marked `free`, which have no equation yet.
        """
        return ~free & (self.values**2 > _DISTANT**2 * self.variances)

    def recentred(self, free: Array) -> tuple["LeastSquares", Array]:
        """Return the system U δ = θ + noise rewritten for the unknowns δ − c, and c.

        U c equals θ where |θ| is over 8 standard deviations, and 0 elsewhere, since with nearly
        dependent rows the whole solution may be huge by chance. c is 0 for the unknowns marked
        `free`, which have no equation yet.
        """
        theta = jnp.where(self.distant(free), self.values, 0)
        U = jnp.where(free[:, None], 0, self.rows)
        centre = divide_by_unit_lower(theta[None], U.T)[0]
        excess = lax.stop_gradient(rounding_error(U + identity(U), DoubleWord.of(centre), 0, theta))
        return self._replace(values=self.values - theta - excess), centre

    def information(self) -> Array:
        """Return the information matrix's diagonal (d,), valid only for undetermined unknowns."""
        return diagonal(self.rows)

    def of(self, loads: Array, free: Array) -> tuple[Array, Factor]:
        """Return the mean and a covariance factor of loads @ δ, for the least-squares solution δ.

        The unknowns marked `free`, which have no pivot yet, count as exactly 0.
        """
        columns = solve_unit_lower(jnp.where(free[:, None], 0, self.rows).T, loads.T).T
        return matmul(columns, jnp.where(free, 0, self.values)), Factor(columns, self.variances)
