"""Many entries as one for each state, which say the same of it, and a rest that says nothing.

That is least squares, in time that grows in proportion to the entries. Normal equations would
square the condition number, so they serve twice: the first make the columns nearly orthogonal.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.types import Diagonal
from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    diagonal,
    divide_by_unit_lower,
    faint,
    gram,
    is_differentiated,
    is_positive,
    ldl,
    matmul,
    reciprocal,
    solve_unit_lower,
)
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.beliefs.records import Entries, Measurement
from kfjax.likelihood import LOG_TWO_PI


@jax.jit
def reduced(entries: Entries) -> tuple[Measurement, tuple[Array, Array, Array], Array]:
    """The short measurement, the rest's distance, log_peak and count, and whether both are sound.

    They aren't if an entry is exact, or the columns of H that aren't zero are nearly dependent.
    """
    rows, r, errors, (H, noise, _, observed, magnitudes), _ = entries
    weights = jnp.where(observed, reciprocal(r), 0)
    rough = lax.stop_gradient(gram(Factor(rows.T, weights)))
    lengths = diagonal(rough)
    floors = lengths / MOST_LOSS**2 + faint(lengths)
    first = ldl(rough, floors).columns
    basis = solve_unit_lower(first, rows.T)
    second, d = ldl(gram(Factor(basis, weights)), floors)
    d = jnp.where(seen := d > floors, d, 0)

    along = solve_unit_lower(second, matmul(basis, weights * errors)) * reciprocal(d)
    rest = errors - matmul(divide_by_unit_lower(along[None], second)[0], basis)
    short = matmul(first, second).T, Noise(Diagonal(reciprocal(d))), along, seen, magnitudes
    logs = (
        jnp.where(observed, _log(r) + LOG_TWO_PI, 0).sum()
        + (_log(d) - seen.astype(d.dtype) * LOG_TWO_PI).sum()
    )
    scores = matmul(rest * weights, rest), -logs / 2, observed.sum() - seen.sum()

    # A column of zeros counts for nothing, unless H moves and makes it count.
    empty = (lengths == 0) & ~(is_differentiated(H) & observed.any())
    noisy = ~observed | (is_positive(r) & (10 * MOST_LOSS * r >= noise.variances()))
    return Measurement(*short), scores, (empty | seen).all() & noisy.all()


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(is_positive(x), x, 1))
