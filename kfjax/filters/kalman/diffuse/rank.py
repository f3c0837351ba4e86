"""Which directions of the diffuse states δ a measurement sees.

The coordinates of δ turn as z comes in, so that each is either fixed, or free and not seen yet.
Which of the two it is must be judged against rounding. That decides which variances are infinite,
but drops nothing: the estimates and the likelihood don't depend on when a coordinate is fixed.
"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import lax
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

if TYPE_CHECKING:
    from kfjax.filters.kalman.diffuse.part import DiffusePart

DUST = 1e-14  # Such a share of a direction is what float64 leaves of a zero, as of cos(π / 2).


def product(a: Array, b: Array) -> Array:
    """Return a @ b, with exactly 0 where an entry's size is at most ε^(2/3) times |a| @ |b|."""
    return without_rounding(matmul(a, b), matmul(abs(a), abs(b)))


def seen(part: "DiffusePart", H: Array) -> Array:
    """Return how H x depends on the undetermined diffuse coordinates, with 0 where negligible.

    An entry is negligible if it is within its rounding error, if the model never observes the
    coordinate, or if it is below the cube root of the least normal float, since a pivot's
    variance would then overflow.
    """
    f = above_rounding(part, H)
    return zeroed(f, (part.hidden > 0) | (abs(f) < jnp.finfo(f.dtype).tiny ** (1 / 3)))


def above_rounding(part: "DiffusePart", H: Array) -> Array:
    """Return how H x depends on the undetermined diffuse coordinates: H @ `part.free`.

    Entries that are within their rounding error are set to zero.
    """
    mixed = part.wear > 0
    dust = DUST * abs(H * mixed).max(-1, keepdims=True) * abs(part.free.T * mixed).max(1)
    return flush(precise_product(H, part.free), dust + matmul(abs(H), _errors(part)))


def _errors(part: "DiffusePart") -> Array:
    """Return a bound (n, d) on the rounding error of each entry of `part.free`.

    It is |free| times a relative error for each state. For a state whose row of F has always
    been the identity's, that is min(3 ε · 8^(k − 1), ε^(2/3)), with k diffuse coordinates
    determined. After w predictions with another row, it is max(w ε, ε^(2/3)).
    """
    eps, most = epsilon(part.free), worn(part.free)
    reflected = jnp.minimum(3 * eps * 8 ** ((1 - part.left).sum() - 1), most)
    shares = jnp.where(part.wear > 0, jnp.maximum(most, eps * part.wear), reflected)
    return shares[:, None] * abs(part.free)


def turned(
    part: "DiffusePart", given: Array, h: Array
) -> tuple["DiffusePart", Array, Array, Array]:
    """Reflect the undetermined diffuse coordinates so that an entry of z depends on only one.

    `given` is the entry's row of H, and h is that row after the noises are decorrelated. The
    coordinate with the largest coefficient is swapped to the front first, which keeps every
    entry accurate whatever the units. It then counts as determined, unless all coefficients are
    zero.

    Return the new `DiffusePart`, a mask of the newly determined coordinate, h times the new
    `free`, and the sizes of that product's terms, which bound its rounding error.
    """
    f, index = seen(part, given), jnp.arange(len(part.left))
    pivot = (f != 0) & last_of(abs(f) == abs(f).max())
    new = pivot.any() & (index == (part.left == 0).sum())

    def swapped(A: Array) -> Array:
        a, b = (jnp.where(mark, A, 0).sum(-1, keepdims=True) for mark in (pivot, new))
        return jnp.where(new, a, jnp.where(pivot, b, A))

    length = jnp.where(jnp.where(pivot, f, 0).sum() < 0, 1, -1) * root(matmul(f, f))
    # With a 1 in v's new place, a column that is seen alone just changes its sign, exactly.
    head = jnp.where(new.any(), jnp.where(pivot, f, 0).sum() - length, 1)
    v = jnp.where(new, 1, jnp.where(new.any(), swapped(f), 0) * inverse(head))
    u = ratio(2 * v, matmul(v, v))

    def turn(A: Array) -> Array:
        return swapped(A) - jnp.outer(matmul(swapped(A), v), u)

    # The rounding of f leaves a trace of the new column in each one that it was mixed with.
    blur = ratio(swapped(8 * epsilon(f) * matmul(abs(given), abs(part.free))), abs(length))
    blur = jnp.where(new | (v == 0), 0, jnp.minimum(blur, 1 / MOST_LOSS))

    def cleaned(turned: Array, errors: Array) -> Array:
        trace = jnp.outer(jnp.where(new, abs(turned), 0).sum(1), blur)
        return flush(turned, jnp.where(v == 0, 0, swapped(errors) + trace))

    whole = turn(part.free)
    free = jnp.where(new, 0, cleaned(whole, _errors(part)))
    noise = swapped(part.noise)
    new_part = part._replace(
        free=free,
        fixed=turn(part.fixed) + (whole - free),
        triangle=part.triangle.turned(turn),
        basis=cleaned(turn(part.basis), worn(f) * abs(part.basis)),
        left=jnp.where(new, 0, part.left),
        noise=lax.stop_gradient(noise + u * u * matmul(v * v, noise)),
    )
    return new_part, new, precise_product(h, free), matmul(abs(h) * (2 + part.wear), abs(free))
