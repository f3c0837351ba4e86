"""The collapsed update, for many more sensors than states.

Weighted least squares turn the m entries of z into n that say the same about the state, and a
residual that says nothing about it:

    Hᵀ R⁻¹ H = L D Lᵀ      z* = D⁻¹ L⁻¹ Hᵀ R⁻¹ z = Lᵀ x + N(0, D⁻¹)

That takes time in proportion to m, and leaves an ordinary update with z*. The normal equations
square the condition number, so they are solved twice: the first pass makes the columns of H nearly
orthogonal.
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
    gram,
    is_differentiated,
    is_positive,
    ldl,
    matmul,
    reciprocal,
    solve_unit_lower,
    underflow_limit,
)
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.records import Entries, Measurement, Score
from kfjax.likelihood import LOG_TWO_PI

# Decorrelating may leave an entry this little of its noise before the entry counts as exact.
_LEAST_OWN_NOISE = 1 / (10 * MOST_LOSS)


@jax.jit
def collapse(entries: Entries, variances: Array) -> tuple[Measurement, Score, Array]:
    """Reduce m measurements by weighted least squares to n that say the same about the n states.

    Return the reduced measurement, the least-squares residual's share of the NIS and log-likelihood
    as a `Score`, and whether both are accurate. They aren't if one of the decorrelated `entries` is
    observed with almost no noise, or if the nonzero columns of H are nearly dependent. When H is
    differentiated, they also aren't if z says almost nothing of a state, compared with the states'
    prior `variances`.
    """
    rows, r, errors, (H, noise, _, observed, magnitudes, _), *_ = entries
    weights = jnp.where(observed, reciprocal(r), 0)
    information = lax.stop_gradient(gram(Factor(rows.T, weights)))
    lengths = diagonal(information)
    # A column loses digits as the square root of its length over its pivot.
    floors = lengths / MOST_LOSS**2 + underflow_limit(lengths)
    first = ldl(information, floors).columns
    basis = solve_unit_lower(first, rows.T)
    second, d = ldl(gram(Factor(basis, weights)), floors)
    d = jnp.where(seen := d > floors, d, 0)

    z = solve_unit_lower(second, matmul(basis, weights * errors)) * reciprocal(d)
    residual = errors - matmul(divide_by_unit_lower(z[None], second)[0], basis)
    collapsed = Measurement(
        matmul(first, second).T, Noise(Diagonal(reciprocal(d))), z, seen, magnitudes
    )
    log_determinant = (
        jnp.where(observed, _log_or_zero(r) + LOG_TWO_PI, 0).sum()
        + (_log_or_zero(d) - seen.astype(d.dtype) * LOG_TWO_PI).sum()
    )
    distance = matmul(residual * weights, residual)
    score = Score(distance, -log_determinant / 2, observed.sum() - seen.sum())

    # A derivative by a column has an error of one rounding over the share that z has in its state.
    weak = is_differentiated(H) & observed.any() & ~(d * variances > 1 / MOST_LOSS**2)
    noisy = ~observed | (is_positive(r) & (r >= _LEAST_OWN_NOISE * noise.variances()))
    return collapsed, score, (((lengths == 0) | seen) & ~weak).all() & noisy.all()


def _log_or_zero(x: Array) -> Array:
    return jnp.log(jnp.where(is_positive(x), x, 1))
