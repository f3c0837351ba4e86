"""The steps of the Kalman filter and its smoother on plain arrays, for filters of your own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from kfjax._calls import checks
from kfjax._calls.convert import as_jax, as_numbers
from kfjax._calls.evaluation import Operand, evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Diagonal, Gaussian
from kfjax._linalg import matmul, sandwich, semidefinite
from kfjax.filters.kalman import plain
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import Full
from kfjax.filters.kalman.mean import MOST_BLUR_WITHOUT_REMAINDER, ROUNDED_AWAY, is_sharp
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.outliers import Verdict
from kfjax.filters.kalman.records import Measurement, Update
from kfjax.filters.kalman.smoothing import smoother_gain
from kfjax.filters.methods.state import Innovation, gaussian_operand, innovation_of

LOST_DIGITS = (
    "estimate.cov is too vague for this step: the matrix itself can't hold the digits of the "
    "result. Use the steps of the method Kalman, which carry factors, or a tighter prior"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanUpdate:
    """What `kalman_update` returns.

    Attributes:
        estimate: The mean (..., n) and covariance (..., n, n), given z.
        innovation: The error of the prediction of z, its covariance and its log-likelihood.
        gain: Shape (..., n, m): the Kalman gain. The column of a missing entry is 0.

    Example:
        >>> kalman_update(Gaussian(0.0, 1.0), 4.0, 1.0, 3.0).gain.tolist()
        [[0.25]]
    """

    estimate: Gaussian
    innovation: Innovation
    gain: Float[Array, "*batch n m"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmootherStep:
    """What `rts_step` returns.

    Attributes:
        estimate: The mean (..., n) and covariance (..., n, n), given all measurements.
        gain: Shape (..., n, n): the smoother gain P Fᵀ (F P Fᵀ + Q)⁻¹.

    Example:
        >>> rts_step(Gaussian(0.0, 1.0), Gaussian(2.0, 1.0), 1.0, 1.0).gain.tolist()
        [[0.5]]
    """

    estimate: Gaussian
    gain: Float[Array, "*batch n n"]


def kalman_predict(
    estimate: Gaussian,
    F: Float[ArrayLike, "*batch k k"],
    Q: Float[ArrayLike, "*batch k k"] | Diagonal,
    *,
    mean: Float[ArrayLike, "*batch k"] | None = None,
    states: Int[ArrayLike, "*batch k"] | None = None,
) -> Gaussian:
    """Return the estimate one step later: the mean F x and the covariance F P Fᵀ + Q.

    Args:
        estimate: The mean x (..., n) and the covariance P (..., n, n).
        F: Shape (..., k, k): the transition matrix, or the Jacobian of f. Without `states`, k = n.
        Q: Shape (..., k, k): the covariance of the process noise.
        mean: Shape (..., k): f(x) of an extended filter, to be used in place of F x.
        states: Shape (..., k): the indices of the states that move. The others stand still.

    Example:
        >>> later = kalman_predict(Gaussian(1.0, 1.0), 2.0, 3.0)
        >>> later.mean.tolist(), later.cov.tolist()
        ([2.0], [[7.0]])
    """
    operands, k, match = _estimate_operands(estimate, states)
    operands |= _dynamics_operands(F, Q, mean, k, match)
    return evaluate(_predict, k if states is None else None, operands)


def kalman_update(
    estimate: Gaussian,
    z: Float[ArrayLike, "*batch m"],
    H: Float[ArrayLike, "*batch m k"],
    R: Float[ArrayLike, "*batch m m"] | Diagonal,
    *,
    expected: Float[ArrayLike, "*batch m"] | None = None,
    residual: Callable[[Array, Array], Array] | None = None,
    states: Int[ArrayLike, "*batch k"] | None = None,
) -> KalmanUpdate:
    """Update an estimate with the measurement z = H x + N(0, R).

        S = H P Hᵀ + R,   K = P Hᵀ S⁻¹,   x ← x + K (z − H x),   P ← P − K S Kᵀ

    A covariance matrix loses accuracy under a very vague prior, as does a mean far from the origin.
    If rounding could change a variance by about 1%, or hides an innovation where floats are over
    √S / 11 apart, the update raises a ValueError, or gives NaN under a transformation. The steps of
    `Kalman` handle both cases.

    Args:
        estimate: The mean x (..., n) and the covariance P (..., n, n).
        z: Shape (..., m), with NaN for a missing entry.
        H: Shape (..., m, k): the measurement matrix, or the Jacobian of h. Without `states`, k = n.
        R: Shape (..., m, m): the covariance of the measurement noise.
        expected: Shape (..., m): h(x) of an extended filter, to be used in place of H x.
        residual: `residual(z, expected)` for one measurement, in place of their difference.
        states: Shape (..., k): the indices of the states that the columns of H refer to.

    Example:
        >>> update = kalman_update(Gaussian(0.0, 1.0), 4.0, 1.0, 3.0)
        >>> update.estimate.mean.tolist(), update.innovation.cov.tolist()
        ([1.0], [[4.0]])
    """
    operands, k, match = _estimate_operands(estimate, states)
    H = checks.matrix("H", H, None, k, match)
    m, match = H.shape[-2], checks.sized("H", H)
    R = checks.noise("R", R, m, match)
    operands |= {
        "z": Operand(checks.vector("z", z, m, match), 1),
        "H": Operand(H, 2),
        "R": Operand(R, checks.own_axes(R)),
        "expected": _optional_vector("expected", expected, m, match),
    }
    if residual is not None:
        residual = checks.vector_valued("residual", checks.function("residual", residual), m, match)
    size = max(k, m) if states is None else None
    return evaluate(_update, size, operands, functions=residual is not None, residual=residual)


def rts_step(
    filtered: Gaussian,
    following: Gaussian,
    F: Float[ArrayLike, "*batch n n"],
    Q: Float[ArrayLike, "*batch n n"] | Diagonal,
    *,
    mean: Float[ArrayLike, "*batch n"] | None = None,
) -> SmootherStep:
    """Take one step back in time with the Rauch-Tung-Striebel smoother.

    Args:
        filtered: This step's filtered mean x (..., n) and covariance (..., n, n).
        following: The next step's smoothed estimate.
        F: Shape (..., n, n): the transition matrix to the next step, or the Jacobian of f.
        Q: Shape (..., n, n): the covariance of the process noise on the way there.
        mean: Shape (..., n): f(x) of an extended filter, to be used in place of F x.

    Example:
        >>> step = rts_step(Gaussian(0.0, 1.0), Gaussian(2.0, 1.0), 1.0, 1.0)
        >>> step.estimate.mean.tolist(), step.estimate.cov.tolist()
        ([1.0], [[0.75]])
    """
    operands = {
        "filtered": gaussian_operand("filtered", filtered),
        "following": gaussian_operand("following", following),
    }
    P = operands["filtered"].value.cov
    n, match = P.shape[-1], checks.sized("filtered.cov", P)
    checks.square("following.cov", operands["following"].value.cov, n, match)
    return evaluate(_smooth, n, operands | _dynamics_operands(F, Q, mean, n, match))


def _estimate_operands(estimate: Any, states: Any) -> tuple[dict[str, Operand], int, str]:
    """Return the shape-checked `estimate` and `states` as operands, a number k, and a description.

    k is the number of states that the step acts on. The description tells error messages which
    argument k came from.
    """
    operands = {"estimate": gaussian_operand("estimate", estimate), "states": Operand(None, 1)}
    P = operands["estimate"].value.cov
    if states is None:
        return operands, P.shape[-1], checks.sized("estimate.cov", P)
    states = jnp.atleast_1d(as_jax(as_numbers("states", states)))
    if not jnp.issubdtype(states.dtype, jnp.integer):
        raise ValueError(f"states must hold integer indices, but has dtype {states.dtype}.")
    return (
        operands | {"states": Operand(states, 1)},
        states.shape[-1],
        checks.sized("states", states),
    )


def _dynamics_operands(F: Any, Q: Any, mean: Any, k: int, match: str) -> dict[str, Operand]:
    return {
        "F": Operand(checks.square("F", F, k, match), 2),
        "Q": Operand(checks.covariance("Q", Q, k, match), 2),
        "mean": _optional_vector("mean", mean, k, match),
    }


def _optional_vector(name: str, value: Any, size: int, match: str) -> Operand:
    return Operand(None if value is None else checks.vector(name, value, size, match), 1)


def _checked(
    faults: Faults, name: str, estimate: Gaussian, states: Array | None = None
) -> Gaussian:
    """Check an estimate's values, record any failed checks in `faults`, and return the estimate.

    The mean must be finite, and the covariance valid. With `states`, which must be distinct indices
    in range, only their rows of the covariance must be finite, and only their block valid.
    """
    x, P = faults.finite(f"{name}.mean", estimate.mean), estimate.cov
    if states is None:
        return Gaussian(x, faults.covariance(f"{name}.cov", P))
    valid = (states >= 0) & (states < len(x)) & ((states == states[:, None]).sum(1) == 1)
    faults.require(valid, f"states must be different indices from 0 to {len(x) - 1}")
    faults.covariance(f"{name}.cov", faults.finite(f"{name}.cov", P[states])[:, states])
    return Gaussian(x, P)


def _predict(
    faults: Faults, estimate: Gaussian, states: Array | None, F: Array, Q: Array, mean: Array | None
) -> Gaussian:
    x, P = _checked(faults, "estimate", estimate, states)
    F, Q = faults.finite("F", F), faults.covariance("Q", Q)
    moving = x if states is None else x[states]
    moved = matmul(F, moving) if mean is None else faults.finite("mean", mean)
    P, accurate = plain.predict(P, F, Q, states)
    faults.require(accurate | (faults.bits != 0), LOST_DIGITS)
    return Gaussian(moved if states is None else x.at[states].set(moved), P)


def _update(
    faults: Faults,
    estimate: Gaussian,
    states: Array | None,
    z: Array,
    H: Array,
    R: Array | Diagonal,
    expected: Array | None,
    residual: Callable[[Array, Array], Array] | None,
) -> KalmanUpdate:
    x, P = _checked(faults, "estimate", estimate, states)
    seen, block = (x, P) if states is None else (x[states], P[states][:, states])
    H, noise, observed = faults.finite("H", H), Noise(faults.covariance("R", R)), ~jnp.isnan(z)
    expected = matmul(H, seen) if expected is None else faults.finite("expected", expected)
    faults.require(~jnp.isinf(z), "z must not be infinite")
    z = jnp.where(observed, z, expected)
    error = z - expected if residual is None else residual(z, expected)
    error = faults.finite("The result of residual", jnp.where(observed, error, 0))

    measurement = Measurement(H, noise, error, observed, seen)
    shift, updated, gain, score, accurate = plain.update(P, measurement, states)
    faults.require(accurate | (faults.bits != 0), LOST_DIGITS)
    variances = measurement.rough_variances(block.diagonal())
    terms = measurement.largest_terms()
    faults.require(is_sharp(z, error, variances, MOST_BLUR_WITHOUT_REMAINDER, terms), ROUNDED_AWAY)

    verdict = Verdict(
        Update(shift, Belief(Full(updated)), score), measurement, score.log_likelihood
    )
    innovation = innovation_of(Belief(Full(block)), measurement, verdict)
    return KalmanUpdate(Gaussian(x + shift, updated), innovation, gain)


def _smooth(
    faults: Faults, filtered: Gaussian, following: Gaussian, F: Array, Q: Array, mean: Array | None
) -> SmootherStep:
    x, P = _checked(faults, "filtered", filtered)
    following = _checked(faults, "following", following)
    F, Q = faults.finite("F", F), faults.covariance("Q", Q)
    predicted = matmul(F, x) if mean is None else faults.finite("mean", mean)
    gain, rest = smoother_gain(semidefinite.exact_factor(P), F, Q)
    x += matmul(gain, following.mean - predicted)
    return SmootherStep(Gaussian(x, sandwich(gain, following.cov) + rest), gain)
