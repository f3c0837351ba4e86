"""Many entries as one for each state, which say the same of it, and a rest that says nothing.

That is least squares by orthogonalization, in time that grows in proportion to the entries.
"""

import jax.numpy as jnp
from jax import Array

from kfjax._calls.types import Diagonal
from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    faint,
    is_differentiated,
    matmul,
    reciprocal,
    solve_unit_lower,
    triangularize,
    zeroed,
)
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.beliefs.records import Entries, Measurement
from kfjax.likelihood import LOG_TWO_PI


def reduced(entries: Entries) -> tuple[Measurement, tuple[Array, Array, Array], Array]:
    """The short measurement, the rest's distance, log_peak and count, and whether both are sound.

    They aren't if an entry is exact, or the columns of H that aren't zero are nearly dependent.
    """
    rows, r, errors, (H, noise, _, observed, magnitudes), _ = entries
    weights = jnp.where(observed, reciprocal(r), 0)
    T, d = triangularize(Factor(rows.T, weights))
    basis, seen = solve_unit_lower(T, rows.T), d > 0
    projection = basis * weights * reciprocal(d)[:, None]

    # The second pass takes what rounding in the basis has left.
    first = matmul(projection, errors)
    rest = errors - matmul(first, basis)
    second = matmul(projection, rest)
    short = Measurement(T.T, Noise(Diagonal(reciprocal(d))), first + second, seen, magnitudes)
    distance = matmul(rest * weights, rest) - matmul(second * d, second)
    logs = jnp.where(observed, _log(r) + LOG_TWO_PI, 0).sum() + (_log(d) - seen * LOG_TWO_PI).sum()
    scores = zeroed(distance, distance < 0), -logs / 2, observed.sum() - seen.sum()

    # A column of zeros counts for nothing, unless H moves and makes it count.
    lengths = matmul(rows.T**2, weights)
    empty = (lengths == 0) & ~(is_differentiated(H) & observed.any())
    apart = (MOST_LOSS**2 * d >= lengths) & (d > faint(d)) & (lengths < jnp.inf)
    noisy = ~observed | ((r > 0) & (10 * MOST_LOSS * r >= noise.variances()))
    return short, scores, (empty | apart).all() & noisy.all()


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x > 0, x, 1))
