"""The limits of a time-invariant linear model: its stationary distribution and steady filter."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.types import Gaussian
from kfjax._linalg import lyapunov
from kfjax.filters import riccati
from kfjax.filters.models import LinearModel, as_model
from kfjax.filters.riccati import SteadyState

_UNSTABLE = (
    "F is not stable, so there is no stationary distribution: an eigenvalue is on or outside the "
    "unit circle, or within rounding of it (or else the result overflows)"
)


@shortcut()
def stationary(model: LinearModel) -> Gaussian:
    """Return the stationary distribution of the state, which a step of the model preserves.

    Use it as `initial` for a process that has been running for a long time. Its mean (..., n)
    solves x = F x + state_offset, and its covariance (..., n, n) solves P = F P Fᵀ + Q, as in
    `scipy.linalg.solve_discrete_lyapunov`.

    Args:
        model: Only its F, Q and state_offset count. F and Q may be singular. An F with an
            eigenvalue on or outside the unit circle raises a ValueError, or gives NaN under `jit`.

    Example:
        >>> mean, cov = stationary(LinearModel(0.5, 3.0, state_offset=1.0))
        >>> mean.tolist(), cov.tolist()
        ([2.0], [[4.0]])
    """
    model, operands = _matrices("stationary", model, "FQ")
    operands["state_offset"] = model.state_offset, 1
    return evaluate(_stationary, operands["F"][0].shape[-1], operands)


def _stationary(faults: Faults, F: Array, Q: Array, offset: Array | None) -> Gaussian:
    F, Q = faults.finite("F", F), faults.covariance("Q", Q)
    mean = jnp.zeros_like(F[0])
    if offset is not None:
        mean = lyapunov.settled_mean(F, faults.finite("state_offset", offset))
    cov = lyapunov.stationary_cov(F, Q)
    faults.require(jnp.isfinite(mean) & jnp.isfinite(cov), _UNSTABLE)
    return Gaussian(mean, cov)


@shortcut()
def steady_state(model: LinearModel) -> SteadyState:
    """Return the covariances and the gain that a Kalman filter reaches from any definite P.

    They say how well a sensor can do before there are data. The predicted covariance is that of
    `scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)`.

    Args:
        model: F may be unstable, and F, Q and R may be singular. The offsets don't count. It
            raises a ValueError, or gives NaN under `jit`, if no gain makes a stable filter, as when
            a random walk isn't observed, or if the gain only creeps toward zero, as for a constant
            without noise.

    Example:
        >>> steady = steady_state(LinearModel(1.0, 1.0, 1.0, 2.0))
        >>> round(float(steady.predicted_cov[0, 0]), 4), round(float(steady.gain[0, 0]), 4)
        (2.0, 0.5)
    """
    _, operands = _matrices("steady_state", model, "FQHR")
    return evaluate(_steady_state, max(operands["H"][0].shape[-2:]), operands)


def _steady_state(faults: Faults, F: Array, Q: Array, H: Array, R: Array) -> SteadyState:
    F, Q = faults.finite("F", F), faults.covariance("Q", Q)
    return riccati.solve(faults, F, Q, faults.finite("H", H), faults.covariance("R", R))


def _matrices(caller: str, model: Any, names: str) -> tuple[LinearModel, dict[str, Any]]:
    """Check that `model` is a `LinearModel` with each matrix whose letter is in `names`.

    Return the checked model, and a dict from each letter to (dense matrix, 2), where 2 is the
    number of non-batch axes that `evaluate` needs. `caller` names the function in error messages.
    """
    if not isinstance(model, LinearModel):
        raise ValueError(
            f"{caller} needs a LinearModel, but model is a {type(model).__name__}. "
            "For nonlinear dynamics, take the matrices from kfjax.linearize."
        )
    checked: Any = as_model(model)
    for name in names:
        if getattr(checked, name) is None:
            raise ValueError(f"The model has no {name}, but {caller} needs {', '.join(names)}.")
    return checked, {name: (_dense(name, getattr(checked, name)), 2) for name in names}


def _dense(name: str, matrix: Any) -> Array:
    return checks.covariance(name, matrix) if name in "QR" else matrix
