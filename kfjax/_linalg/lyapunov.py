"""The stationary mean and covariance of x ← F x + noise, by doubling until F's power vanishes.

The powers of a matrix with close eigenvalues first grow, and their products cancel. In plain
float32 an autoregression with a triple root of 0.95 would keep one digit, so the sums use
double-word arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg.double_word import DoubleWord
from kfjax._linalg.floats import epsilon
from kfjax._linalg.matrices import diagonal, matmul
from kfjax._linalg.semidefinite import exact_factor, inflate, needed_inflation, symmetrize

Steps = TypeVar("Steps")


def forget(
    double: Callable[[Steps], Steps], one: Steps, memory: Callable[[Steps], Array]
) -> tuple[Steps, Array]:
    """Apply `double` repeatedly, starting from `one` step, until the initial state is forgotten.

    `double` turns the summary of k steps into that of 2k steps, and `memory` extracts the matrix
    that maps their initial state to their final state. Return the last summary, and whether that
    matrix has vanished: all its entries are below ε². It gives up after 8 / ε steps, so with an
    eigenvalue within a few roundings of the unit circle the matrix doesn't vanish.
    """
    F = memory(one)
    least = len(F).bit_length()  # A chain of delays may have tiny entries, in mixed units.
    most = jnp.finfo(F.dtype).nmant + 3

    def vanished(steps: Steps) -> Array:
        return (abs(memory(steps)) < epsilon(F) ** 2).all()

    def going(state: tuple[Steps, Any]) -> Array:
        steps, count = state
        return ((count < least) | ~vanished(steps)) & (count < most)

    last, _ = lax.while_loop(going, lambda s: (double(s[0]), s[1] + 1), (one, np.int32(0)))
    return last, vanished(last)


def settled_mean(F: Array, offset: Array) -> Array:
    """Return the solution of x = F x + offset, or NaN if F isn't stable."""
    return _solve(lambda A, x: A @ x, lambda x: x - matmul(F, x), F, offset[:, None])[:, 0]


def settled_cov(F: Array, Q: Array) -> Array:
    """Return the solution of P = F P Fᵀ + Q, or NaN if F isn't stable. Q may be indefinite."""
    P = _solve(_spread, lambda P: P - symmetrize(matmul(F, P, F.T)), F, symmetrize(Q))
    return symmetrize(P)


def precise_settled_cov(F: DoubleWord, Q: Array) -> Array:
    """Solve P = F P Fᵀ + Q for an F in double-word precision, or return NaN if F isn't stable.

    It doesn't support derivatives.
    """
    return symmetrize(_sum_powers(_spread, F, DoubleWord.of(Q)))


@jax.custom_jvp
def stationary_cov(F: Array, Q: Array) -> Array:
    """Return the solution of P = F P Fᵀ + Q for a covariance Q, or NaN if F isn't stable.

    The rounding errors of a singular Q would add up, over many steps, to a wrong or indefinite
    result. So Q is formed anew, with twice the digits, from LDLᵀ factors that keep its rank.
    """
    L, d = map(DoubleWord.of, exact_factor(Q))
    # This keeps the sum semidefinite despite its own rounding, and is far below that of Q.
    margin = jnp.diag(diagonal(Q)) * (needed_inflation(Q) * epsilon(Q) ** 0.5)
    return symmetrize(_sum_powers(_spread, DoubleWord.of(F), (L * d) @ L.T + margin))


@stationary_cov.defjvp
def _stationary_cov_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    (F, _), (dF, dQ), P = primals, tangents, stationary_cov(*primals)
    by_F = matmul(dF, matmul(P, F.T))
    return P, settled_cov(F, dQ + by_F + by_F.T)


def cushioned(Q: Array) -> Array:
    """Return Q with its variances multiplied by 1 + 4 n ε if it is numerically singular.

    Zero variances don't count as singular, and n is the number of rows. The margin keeps Q's
    rounding errors from adding up to an indefinite covariance. The derivative stays that of Q.
    """
    return Q + lax.stop_gradient(inflate(Q, needed_inflation(Q)) - Q)


def _spread(A: DoubleWord, P: DoubleWord) -> DoubleWord:
    return A @ P @ A.T


def _solve(
    move: Callable[[DoubleWord, DoubleWord], DoubleWord],
    left_side: Callable[[Array], Array],
    F: Array,
    b: Array,
) -> Array:
    """Return the x with left_side(x) = b, or NaN if F isn't stable.

    `move(A, x)` is A x or A x Aᵀ, and `left_side(x)` must be x − move(F, x), so that x is the sum
    of move(Fᵏ, b) over all k ≥ 0. Derivatives solve the same equation or its transpose.
    """

    def solve_with(A: Array, _: Any, b: Array) -> Array:
        return _sum_powers(move, DoubleWord.of(A), DoubleWord.of(b))

    return lax.custom_linear_solve(left_side, b, partial(solve_with, F), partial(solve_with, F.T))


def _sum_powers(
    move: Callable[[DoubleWord, DoubleWord], DoubleWord], F: DoubleWord, b: DoubleWord
) -> Array:
    """Return Σ move(Fᵏ, b) over all k ≥ 0, or NaN if F isn't stable.

    `move(A, b)` is A b or A b Aᵀ. The sum is rounded from double-word to ordinary precision.
    """

    def double(steps: tuple[DoubleWord, DoubleWord]) -> tuple[DoubleWord, DoubleWord]:
        power, total = steps
        return power @ power, total + move(power, total)

    (_, total), stable = forget(double, (F, b), lambda steps: steps[0].high)
    return jnp.where(stable, total.high, jnp.nan)
