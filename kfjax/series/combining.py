"""Summing components into a model, and splitting an estimate into their contributions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import standard_promotion
from kfjax._linalg import diagonal, matmul, sandwich, with_diagonal, zeroed
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.methods.state import gaussian_operand
from kfjax.filters.models import LinearModel
from kfjax.filters.runs.schedule import Varying
from kfjax.series.component import MOST_STATES, Component, Flow, Variance, as_pattern, variances
from kfjax.series.continuous import Matern
from kfjax.series.waves import hidden_directions

_IN_H = "H holds the regressors, which may be NaN only at steps where y is missing."
_IN_Q = "Q follows from the inputs: the times since the last step, none negative or NaN."


@standard_promotion
def combine(*components: Component, noise: Variance = 0.0) -> tuple[Any, Any]:
    """Return (model, initial) for the sum of the components plus white noise of variance `noise`.

    `initial` is the prior of the first step, so run the filter with `predict_first=False`. The
    states are in the order of the components. The zeros of F are part of the model's structure: the
    filter skips them, and they have no gradient. With a `regression` the model is a function, whose
    `inputs` are the regressors, with columns in the order of the components.

    With a `matern` the model is a function in continuous time, whose `inputs` (..., T) are the
    times since the last step. With a `regression` too, they are the pair (times, regressors).

    Example:
        >>> parts = kfjax.series.trend(1.0), kfjax.series.seasonal(4, 0.1)
        >>> model, initial = kfjax.series.combine(*parts, noise=2.0)
        >>> model.H.tolist()
        [[1.0, 1.0, 0.0, 0.0]]
    """
    components = _checked(components)
    (R,) = variances(*(each.Q for each in components), noise=noise)
    starts = _starts(components)
    checks.count("The components' number of states", starts[-1], most=MOST_STATES)
    checks.broadcast(
        {f"components[{k}]": x.Q.shape[:-2] for k, x in enumerate(components)} | {"noise": R.shape}
    )
    F, Q, cov = (_blocks([getattr(x, name) for x in components]) for name in ("F", "Q", "cov"))
    H = jnp.concatenate([each.H for each in components], -1)
    used = np.zeros((starts[-1], starts[-1]), bool)
    for each, start, stop in zip(components, starts, starts[1:]):
        used[start:stop, start:stop] = each._pattern
    unknown = tuple(int(start) + k for x, start in zip(components, starts) for k in x.unknown)
    F, Q, H, R, cov = (x.astype(R.dtype) for x in (F, Q, H, R[..., None, None], cov))
    start = Gaussian(jnp.zeros(starts[-1], R.dtype), cov)
    model: Any = LinearModel(F, Q, H, R)._with_pattern(as_pattern(used))
    places = _places(components)
    if any(isinstance(x._flow, Matern) for x in components):
        change = partial(_in_continuous_time, _flows(components), places)
        model = Varying(model, change, f"{_IN_Q}\n{_IN_H}")
    elif places:
        model = Varying(model, partial(_with_regressors, places), _IN_H, keeps_dynamics=True)
    hidden = hidden_directions([x._waves for x in components], [len(x.unknown) for x in components])
    initial = Diffuse(*start, unknown, hidden) if unknown else start
    lags = components[0]._lags
    if lags is not None and all(x._lags == lags == () for x in components[1:]):
        vars(model)["_stationary"] = initial, lags
    return model, initial


@standard_promotion
def contributions(
    components: Sequence[Component],
    estimate: Gaussian,
    inputs: Float[ArrayLike, "*batch T count"] | None = None,
) -> Gaussian:
    """Return what each of K components adds to y: means (..., T, K), covariances (..., T, K, K).

    Args:
        components: The components that were given to `combine`, in the same order.
        estimate: The states (..., T, n), such as a result's `.smoothed` or a forecast's `.x`. A
            contribution that depends on a still diffuse state has an infinite variance.
        inputs: The regressors (..., T, count) of those steps, if there is a `regression`.

    Example:
        >>> parts = kfjax.series.trend(1.0, 1.0), kfjax.series.seasonal(3, 1.0)
        >>> estimate = Gaussian([[5.0, 0.1, -2.0, 1.0]], np.eye(4))
        >>> kfjax.series.contributions(parts, estimate).mean.tolist()
        [[5.0, -2.0]]
    """
    components, operand = _checked(components), gaussian_operand("estimate", estimate)
    rows, places = block_diag(*(x.H for x in components)), _places(components)
    if (n := operand.value.mean.shape[-1]) != rows.shape[1]:
        raise ValueError(f"estimate has {n} states, but the components have {rows.shape[1]}.")
    if (inputs is None) == bool(places):
        raise ValueError("inputs must be given if, and only if, the components hold a regression.")
    if inputs is not None:
        inputs = as_array("inputs", inputs)
        inputs = _regressors(inputs[:, None] if inputs.ndim == len(places) == 1 else inputs, places)
    sizes = tuple(len(x._pattern) for x in components)
    operands = {"estimate": operand, "H": (rows.sum(0), 1), "inputs": (inputs, 1)}
    return evaluate(_contributions, n, operands, sizes=sizes, places=places)


def _contributions(
    _: Faults, estimate: Gaussian, h: Array, inputs: Any, sizes: Any, places: tuple[int, ...]
) -> Gaussian:
    """Return the mean and covariance of what each component adds to y at one step.

    h is the model's measurement row, whose entries at `places` are replaced by the regressors
    `inputs`. `sizes` has each component's number of states. A diffuse state's infinite variance, or
    a NaN regressor, affects only its own component.
    """
    (mean, P), h = estimate, _placed(h, places, inputs) if places else h
    own = np.repeat(np.eye(len(sizes), dtype=bool), sizes, 1)
    rows, lacking = jnp.where(own & ~jnp.isnan(h), h, 0), (own & jnp.isnan(h)).any(1)
    unknown = ((rows != 0) & jnp.isinf(diagonal(P))).any(1)
    cov = sandwich(rows, jnp.where(jnp.isinf(P), 0, P))
    spreads = jnp.where(unknown, jnp.inf, zeroed(diagonal(cov), diagonal(cov) < 0))
    cov = jnp.where(lacking | lacking[:, None], jnp.nan, with_diagonal(cov, spreads))
    return Gaussian(jnp.where(lacking, jnp.nan, matmul(rows, mean)), cov)


def _checked(components: Any) -> tuple[Component, ...]:
    given = components if isinstance(components, list | tuple) else [components]
    if not (given and all(isinstance(each, Component) for each in given)):
        got = ", ".join(type(each).__name__ for each in given) or "none"
        raise ValueError(
            "components must be results of trend, seasonal, arma, arima, matern or regression, "
            f"but got {got}."
        )
    return tuple(given)


def _starts(components: Sequence[Component]) -> np.ndarray:
    """Return the index of each component's first state, followed by the total number of states."""
    return np.cumsum([0, *(len(x._pattern) for x in components)])


def _places(components: Sequence[Component]) -> tuple[int, ...]:
    """Return the indices of the states that are regression coefficients."""
    starts = _starts(components)
    return tuple(
        int(start) + k for x, start in zip(components, starts) for k in range(x.regressors)
    )


def _regressors(given: Array, places: tuple[int, ...]) -> Array:
    if given.shape[-1:] != (len(places),):
        raise ValueError(
            f"inputs must have one column for each of the {len(places)} regressors, "
            f"but has {given.shape[-1] if given.ndim else 'none'}."
        )
    return given


def _placed(h: Array, places: tuple[int, ...], regressors: Array) -> Array:
    """Return h with its entries at the indices `places` replaced by the regressors."""
    source = np.arange(n := h.shape[-1])
    source[list(places)] = n + np.arange(len(places))
    both = jnp.concatenate([h, jnp.broadcast_to(regressors, (*h.shape[:-1], len(places)))], -1)
    return both[..., source]


def _with_regressors(places: tuple[int, ...], model: Any, row: Any) -> LinearModel:
    """Return `model` with the entries of H at the indices `places` set to the regressors `row`."""
    if isinstance(row, dict):
        raise ValueError("inputs must be one array or table of the regressors, but is a dict.")
    row = _regressors(jnp.atleast_1d(as_array("inputs", row)), places)
    if row.ndim > 1:
        raise ValueError(
            "inputs must have the axes (..., T) of y and then one for the regressors, but one "
            f"step's have shape {row.shape}."
        )
    H = _placed(model.H, places, row.astype(model.H.dtype))
    return LinearModel(model.F, model.Q, H, model.R)._with_pattern(model._pattern)


def _flows(components: Sequence[Component]) -> tuple[tuple[Flow, slice], ...]:
    """Return (flow, slice of its states) for each component.

    `flow.over(F, Q, dt)` gives the component's F and Q for a step of length dt. Raise if a
    component has no form in continuous time.
    """
    starts, flows = _starts(components).tolist(), []
    for k, each in enumerate(components):
        if each._flow is None:
            raise ValueError(
                f"A matern runs in continuous time, but components[{k}] has only whole steps. "
                "Combine it with trend, regression, or a seasonal with harmonics below period / 2."
            )
        flows.append((each._flow, slice(starts[k], starts[k + 1])))
    return tuple(flows)


def _in_continuous_time(
    flows: tuple[tuple[Flow, slice], ...], places: tuple[int, ...], model: Any, given: Any
) -> LinearModel:
    """Return `model` with its F and Q discretized for one step of length dt.

    `flows` has a pair (flow, slice) for each component, where `flow.over(F, Q, dt)` discretizes
    that diagonal block. `given` is dt or, if `places` isn't empty, (dt, regressors), and these
    replace the entries of H at the indices `places`. A negative or non-finite dt gives a Q of NaN.
    """
    if places:
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise ValueError("inputs must be the pair (times since the last step, regressors).")
        given, model = given[0], _with_regressors(places, model, given[1])
    if (dt := as_array("inputs", given)).size != 1:
        raise ValueError(
            "inputs must be the times since the last step, with the axes (..., T) of y, but one "
            f"step's have shape {dt.shape}."
        )
    dt = dt.reshape(()).astype(model.F.dtype)
    valid = jnp.isfinite(dt) & (dt >= 0)
    dt = jnp.where(valid, dt, 0)
    F, Q = zip(*(flow.over(model.F[own, own], model.Q[own, own], dt) for flow, own in flows))
    step = LinearModel(block_diag(*F), jnp.where(valid, block_diag(*Q), jnp.nan), model.H, model.R)
    return step._with_pattern(model._pattern)


def _blocks(blocks: list[Array]) -> Array:
    """Return the block diagonal matrix of `blocks`, whose batch axes broadcast."""
    size, start, placed = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        around = start, size - start - block.shape[-1]
        placed.append(jnp.pad(block, [(0, 0)] * (block.ndim - 2) + [around] * 2))
        start += block.shape[-1]
    return sum(placed[1:], placed[0])
