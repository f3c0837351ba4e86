"""The matrix exponential and its integrals, by a Taylor series and repeated doubling."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import repeat
from kfjax._linalg import (
    diagonal,
    epsilon,
    identity,
    matmul,
    ratio,
    reciprocal,
    sandwich,
    times_power_of_two,
    with_diagonal,
)

_MOST_ERROR = 0.02  # of the estimate, which is a few times the typical error
_FADED = 1e-4  # Once a mode's square has decayed below this, its error no longer matters.
_TOO_STIFF = (
    "The exponential is decided by rounding: states that last exchange too much within the time. "
    "Take a shorter time, drop the fastest modes, or use float64"
)


def expm(matrix: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Return the exponential of a matrix (..., n, n), as `scipy.linalg.expm` does.

    The matrix may have any finite norm. The result stays accurate with badly scaled states and with
    slow modes beside fast ones. If a row's estimated rounding error is above 2%, as for a rotation
    by millions of radians in float32, the call raises, or gives NaN under `jit`. Each batch element
    is scaled by its own norm.

    Example:
        >>> expm([[0.0, 2.0], [0.0, 0.0]]).tolist()
        [[1.0, 2.0], [0.0, 1.0]]
    """
    matrix = checks.square("matrix", matrix)
    return evaluate(_expm, matrix.shape[-1], {"matrix": (matrix, 2)})


def _expm(faults: Faults, matrix: Array) -> Array:
    return flow(faults, faults.finite("matrix", matrix)).F


class Flow(NamedTuple):
    """The discretization of ẋ = A x + B u + white noise of density W over a time t.

    Attributes:
        F: e^(A t).
        excess: The diagonal of F − I, which keeps the digits of slow modes that F rounds away.
        G: ∫ e^(A s) ds B over s from 0 to t, or None without a B.
        Q: ∫ e^(A s) W e^(Aᵀ s) ds over s from 0 to t, or None without a W.
        errors: For each state, an estimate of the relative rounding error of its row of F.
    """

    F: Array
    excess: Array
    G: Array | None
    Q: Array | None
    errors: Array


def flow(faults: Faults, A: Array, B: Array | None = None, W: Array | None = None) -> Flow:
    """Discretize ẋ = A x + B u + white noise of density W over a time of 1, for one batch element.

    A Taylor series gives the `Flow` over a time of 2⁻ᵏ, which is then doubled k times. A failed
    check is recorded in `faults` if a row of e^A has an estimated rounding error above 2%.
    """
    # Each term of the series for Q has both A and Aᵀ, so that series needs one more halving.
    doublings = _doublings(lax.stop_gradient(A)) + (W is not None)
    A, B, W = (None if M is None else times_power_of_two(M, -doublings) for M in (A, B, W))  # type: ignore[assignment]
    result = repeat(_double, doublings, _series(A, B, W))
    faults.require(~(result.errors > _MOST_ERROR), _TOO_STIFF)
    return result


def _doublings(A: Array) -> Array:
    """Return a k ≥ 0 for which the Taylor series of e^(A / 2ᵏ) is exact to rounding in every entry.

    It is the least k with 2ᵏ ≥ ‖|A|⁴‖^¼ and 2ᵏ ≥ n / 4, for n states and the infinity norm. The
    first bound is close to the norm of A after balancing. A itself needn't be balanced, since
    scaling by powers of two would change no rounding error.
    """
    magnitudes = abs(A) / len(A)
    reach, log_rate = jnp.ones(len(A), A.dtype), jnp.asarray(math.log2(len(A)))
    for _ in range(4):
        reach = matmul(magnitudes, reach)
        log_rate += jnp.log2(reach.max()) / 4
        reach *= reciprocal(reach.max())
    # In a chain of integrators the far entries come from high powers of A alone.
    least = max(math.ceil(math.log2(len(A) / 4)), 0)
    needed = jnp.where(jnp.isfinite(log_rate), jnp.ceil(log_rate), 0)
    return jnp.maximum(needed, least).astype(jnp.int32)


def _series(A: Array, B: Array | None, W: Array | None) -> Flow:
    """Discretize ẋ = A x + B u + white noise of density W over a time of 1, by a Taylor series.

    The result holds F = e^A, G = ∫ e^(A s) ds B and Q = ∫ e^(A s) W e^(Aᵀ s) ds. G is None if B is,
    and Q if W is. A must have a norm of about 1 or less.
    """
    terms = 12 if A.dtype == jnp.float32 else 18
    powers = [identity(A), A, matmul(A, A)]
    cube = matmul(powers[2], A)

    def block(first: int) -> Array:
        return sum(power / float(math.factorial(k + 1)) for k, power in enumerate(powers, first))  # type: ignore[return-value]

    integral = block(terms - 3)  # Σ Aᵏ / (k + 1)!, by Horner's rule in A³ (Paterson-Stockmeyer)
    for first in range(terms - 6, -1, -3):
        integral = block(first) + matmul(cube, integral)
    growth = matmul(A, integral)

    Q = W
    if W is not None and Q is not None:
        for k in range(terms, 1, -1):
            spread = matmul(A, Q)
            Q = W + (spread + spread.T) * (1 / k)
    G = None if B is None else matmul(integral, B)
    return Flow(identity(A) + growth, diagonal(growth), G, Q, jnp.zeros_like(A[0]))


def _double(half: Flow) -> Flow:
    """Return the discretization over twice the time of `half`: F², G + F G and Q + F Q Fᵀ.

    The diagonal of F − I and the estimates of F's rounding errors are updated to match.
    """
    F, excess, G, Q, errors = half
    square, returns = matmul(F, F), with_diagonal(F * F.T, 0)
    excess = excess * (2 + excess) + returns.sum(0)
    # What goes to another state and back is rounded, and squaring doubles any error that lasts.
    exchanged, own = lax.stop_gradient((abs(returns).sum(0), diagonal(F) ** 2))
    doubled = 2 * errors + epsilon(F) * ratio(exchanged, exchanged + own)
    # An error past the limit stays there, even if F then fades or overflows.
    errors = jnp.select([errors > _MOST_ERROR, exchanged + own > _FADED], [errors, doubled])
    slow = abs(excess) < 0.5
    return Flow(
        with_diagonal(square, jnp.where(slow, 1 + excess, diagonal(square))),
        jnp.where(slow, excess, diagonal(square) - 1),
        None if G is None else G + matmul(F, G),
        None if Q is None else Q + sandwich(F, Q),
        errors,
    )
