"""What x ← F x + noise settles to, by doubling the number of steps until F's power has vanished.

The powers of a matrix with close eigenvalues first grow, and their products cancel. In plain
float32 an autoregression with a triple root of 0.95 would keep one digit, so the sums are
`DoubleWord`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg.double_word import DoubleWord
from kfjax._linalg.floats import epsilon
from kfjax._linalg.matrices import matmul
from kfjax._linalg.semidefinite import inflate, needed_inflation, symmetrize

Steps = TypeVar("Steps")


def forget(
    double: Callable[[Steps], Steps], one: Steps, memory: Callable[[Steps], Array]
) -> tuple[Steps, Array]:
    """Double a stretch of steps until its `memory`, the map from start to end, has vanished.

    Also returns whether it did. An eigenvalue within a few roundings of the unit circle is on it.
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
    """The x = F x + offset, or NaN if F isn't stable."""
    return _solve(lambda A, x: A @ x, lambda x: x - matmul(F, x), F, offset[:, None])[:, 0]


def settled_cov(F: Array, Q: Array) -> Array:
    """The P = F P Fᵀ + Q, or NaN if F isn't stable. It is linear in Q, which may be indefinite."""
    P = _solve(_spread, lambda P: P - symmetrize(matmul(F, P, F.T)), F, symmetrize(Q))
    return symmetrize(P)


def precise_settled_cov(F: DoubleWord, Q: Array) -> Array:
    """`settled_cov` for an F with more digits, and without derivatives."""
    return symmetrize(_sum_powers(_spread, F, Q))


def cushioned(Q: Array) -> Array:
    """A covariance whose rounding can't add up, over many steps, to an indefinite sum."""
    return Q + lax.stop_gradient(inflate(Q, needed_inflation(Q)) - Q)


def _spread(A: DoubleWord, P: DoubleWord) -> DoubleWord:
    return A @ P @ A.T


def _solve(
    move: Callable[[DoubleWord, DoubleWord], DoubleWord],
    left_side: Callable[[Array], Array],
    F: Array,
    b: Array,
) -> Array:
    """Derivatives solve the same equation or its transpose, and never go through the loop."""
    forward, backward = (partial(_sum_powers, move, DoubleWord.of(A)) for A in (F, F.T))
    return lax.custom_linear_solve(left_side, b, lambda _, x: forward(x), lambda _, x: backward(x))


def _sum_powers(
    move: Callable[[DoubleWord, DoubleWord], DoubleWord], F: DoubleWord, b: Array
) -> Array:
    """Σ move(Fᵏ, b) over all k ≥ 0."""

    def double(steps: tuple[DoubleWord, DoubleWord]) -> tuple[DoubleWord, DoubleWord]:
        power, total = steps
        return power @ power, total + move(power, total)

    (_, total), stable = forget(double, (F, DoubleWord.of(b)), lambda steps: steps[0].high)
    return jnp.where(stable, total.high, jnp.nan)
