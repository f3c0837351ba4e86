"""Which directions of the diffuse states δ a measurement sees.

The coordinates of δ turn as z comes in, so that each is either fixed, or free and not seen yet.
Which of the two it is must be judged against rounding. That decides which variances are infinite,
but drops nothing: the estimates and the likelihood don't depend on when a coordinate is fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from kfjax._linalg import (
    MOST_LOSS,
    epsilon,
    flush,
    inverse,
    last_of,
    matmul,
    ratio,
    root,
    zeroed,
)
from kfjax._linalg.double_word import precise_product
from kfjax._linalg.floats import without_rounding, worn

DUST = 1e-14  # Such a share of a direction is what float64 leaves of a zero, as of cos(π / 2).


def product(a: Array, b: Array) -> Array:
    """Return a @ b, with exactly 0 where an entry's size is at most ε^(2/3) times |a| @ |b|."""
    return without_rounding(matmul(a, b), matmul(abs(a), abs(b)))


class Reflection(NamedTuple):
    """A change of the free coordinates: a swap of two, and then Householder's I − v uᵀ.

    Attributes:
        pivot: A mask of the coordinate on which an entry of z depends most, if on any.
        new: A mask of the first free coordinate, which takes the pivot's place and becomes fixed.
        blur: For each other coordinate, the share of the new one that rounding can leave in it.
    """

    pivot: Array
    new: Array
    v: Array
    u: Array
    blur: Array

    def swapped(self, A: Array) -> Array:
        return _swapped(A, self.pivot, self.new)

    def turn(self, A: Array) -> Array:
        """Return the matrix A, which has a column for each coordinate, for the new coordinates."""
        return self.swapped(A) - jnp.outer(matmul(self.swapped(A), self.v), self.u)

    def cleaned(self, turned: Array, errors: Array) -> Array:
        """Return a `turned` matrix without what rounding, and its `errors` before, can explain."""
        trace = jnp.outer(jnp.where(self.new, abs(turned), 0).sum(1), self.blur)
        return flush(turned, jnp.where(self.v == 0, 0, self.swapped(errors) + trace))


def _swapped(A: Array, one: Array, other: Array) -> Array:
    """Return A with the two columns exchanged that the masks mark."""
    a, b = (jnp.where(mark, A, 0).sum(-1, keepdims=True) for mark in (one, other))
    return jnp.where(other, a, jnp.where(one, b, A))


class FreeDirections(NamedTuple):
    """The directions of x whose variance is still infinite. `DiffusePart` describes the fields."""

    free: Array
    left: Array
    wear: Array
    hidden: Array

    def seen(self, H: Array) -> Array:
        """Return how H x depends on the undetermined diffuse coordinates, with 0 where negligible.

        An entry is negligible if it is within its rounding error, if the model never observes the
        coordinate, or if it is below the cube root of the least normal float, since a pivot's
        variance would then overflow.
        """
        f = self.above_rounding(H)
        return zeroed(f, (self.hidden > 0) | (abs(f) < jnp.finfo(f.dtype).tiny ** (1 / 3)))

    def above_rounding(self, H: Array) -> Array:
        """Return how H x depends on the undetermined diffuse coordinates: H @ `self.free`.

        Entries that are within their rounding error are set to zero.
        """
        mixed = self.wear > 0
        dust = DUST * abs(H * mixed).max(-1, keepdims=True) * abs(self.free.T * mixed).max(1)
        return flush(precise_product(H, self.free), dust + matmul(abs(H), self.errors()))

    def errors(self) -> Array:
        """Return a bound (n, d) on the rounding error of each entry of `self.free`.

        It is |free| times a relative error for each state. For a state whose row of F has always
        been the identity's, that is min(3 ε · 8^(k − 1), ε^(2/3)), with k diffuse coordinates
        determined. After w predictions with another row, it is max(w ε, ε^(2/3)).
        """
        eps, most = epsilon(self.free), worn(self.free)
        reflected = jnp.minimum(3 * eps * 8 ** ((1 - self.left).sum() - 1), most)
        shares = jnp.where(self.wear > 0, jnp.maximum(most, eps * self.wear), reflected)
        return shares[:, None] * abs(self.free)

    def reflection(self, h: Array) -> Reflection:
        """Return the change of the free coordinates after which hᵀx depends on only one of them.

        The coordinate with the largest coefficient is swapped to the front first, which keeps every
        entry accurate whatever the units. If all coefficients are zero, nothing changes.
        """
        f, index = self.seen(h), jnp.arange(len(self.left))
        pivot = (f != 0) & last_of(abs(f) == abs(f).max())
        new = pivot.any() & (index == (self.left == 0).sum())

        length = jnp.where(jnp.where(pivot, f, 0).sum() < 0, 1, -1) * root(matmul(f, f))
        # With a 1 in v's new place, a column that is seen alone just changes its sign, exactly.
        head = jnp.where(new.any(), jnp.where(pivot, f, 0).sum() - length, 1)
        v = jnp.where(new, 1, jnp.where(new.any(), _swapped(f, pivot, new), 0) * inverse(head))

        # The rounding of f leaves a trace of the new column in each one that it was mixed with.
        errors = 8 * epsilon(f) * matmul(abs(h), abs(self.free))
        blur = jnp.minimum(ratio(_swapped(errors, pivot, new), abs(length)), 1 / MOST_LOSS)
        return Reflection(
            pivot, new, v, ratio(2 * v, matmul(v, v)), jnp.where(new | (v == 0), 0, blur)
        )
