"""Filtering and smoothing whole sequences."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax.filters.methods.gaussian import GaussianMethod
from kfjax.filters.methods.imm import IMM
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.particle import Particle
from kfjax.filters.methods.state import Innovation
from kfjax.filters.models import AnyModel
from kfjax.filters.problem import solve
from kfjax.filters.runs import chandrasekhar, likelihood, loop
from kfjax.filters.runs import parallel as associative
from kfjax.filters.runs.loop import Step, Track
from kfjax.filters.smoothers import kim, particles, rts
from kfjax.filters.smoothers import parallel as two_filter

_SMOOTHERS = {GaussianMethod: rts, IMM: kim, Particle: particles}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterResult:
    """What `run_filter` returns.

    Attributes:
        filtered: The estimates after each update: means (..., T, n), covariances (..., T, n, n).
        predicted: The estimates before each update.
        innovation: Each update's `Innovation`, with the batch axes (..., T).
        log_likelihood: Shape (...): the log-density of all measurements together.
        state: The method's last state. Given as `initial`, it continues the run.
        modes: Shape (..., T, K): for an `IMM`, the modes' probabilities after each update.
        effective_size: Shape (..., T): for `Particle`, the effective number of particles after
            each update. Where it is near 1, the estimate rests on a single particle.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> run_filter(unit, Gaussian(0.0, 1.0), [1.0, 2.0, 3.0]).predicted.cov.shape
        (3, 1, 1)
    """

    filtered: Gaussian
    predicted: Gaussian
    innovation: Innovation
    log_likelihood: Float[Array, "*batch"]
    state: Any
    modes: Float[Array, "*batch T K"] | None = field(default=None, kw_only=True)
    effective_size: Float[Array, "*batch T"] | None = field(default=None, kw_only=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SmootherResult(FilterResult):
    """What `run_smoother` returns: a `FilterResult`, and the estimates given all measurements.

    Attributes:
        smoothed: Means (..., T, n) and covariances (..., T, n, n).
        smoothed_modes: Shape (..., T, K): for an `IMM`, the modes' probabilities.
        lag_one_cov: Shape (..., T − 1, n, n): Cov(x[k + 1], x[k]), if it was asked for.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> run_smoother(unit, Gaussian(0.0, 1.0), [1.0, 2.0, 3.0]).smoothed.mean.shape
        (3, 1)
    """

    smoothed: Gaussian
    smoothed_modes: Float[Array, "*batch T K"] | None = None
    lag_one_cov: Float[Array, "*batch T-1 n n"] | None = None


def run_filter(
    model: AnyModel | Callable[[Any], AnyModel],
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    inputs: Any = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    predict_first: bool = True,
    parallel: bool = False,
) -> FilterResult:
    """Filter a batch of tracks. Each step predicts, and then updates with z[k].

    Args:
        model: A model, or a function from one track's input at one step to one unbatched model.
        initial: A `Gaussian` with mean (..., n), `diffuse(n)`, or a run's `.state` to continue.
        z: Shape (..., T, m), or (T,) if m = 1. NaN means missing. `model` and `initial`
            may not have more batch axes than `z`.
        inputs: For a model function: a pytree whose leaves begin with the axes (..., T) of `z`,
            each of that size or 1. Input k serves the prediction to z[k], and that update.
        method: By default `Kalman()`, `Extended()` or `IMM()`, whichever suits the model.
        key: For `Particle` and `Ensemble`.
        predict_first: If False, `initial` is already the prediction for z[0].
        parallel: Run `Kalman()` as an associative scan, for long series on a GPU.

    Example:
        >>> level = LinearModel(F=1.0, Q=0.0, H=1.0, R=1.0)
        >>> run_filter(level, Gaussian(0.0, 1.0), [2.0, np.nan]).filtered.mean.tolist()
        [[1.0], [1.0]]
    """
    return solve(_filter, model, initial, z, inputs, method, key, predict_first, parallel)


def log_likelihood(
    model: AnyModel | Callable[[Any], AnyModel],
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    inputs: Any = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    predict_first: bool = True,
    parallel: bool = False,
) -> Float[Array, "*batch"]:
    """Return only the log-likelihood (...) of `run_filter`, without storing the steps.

    Example:
        >>> level = LinearModel(F=1.0, Q=0.25, H=1.0, R=0.25)
        >>> round(float(log_likelihood(level, Gaussian(0.0, 0.5), [0.0])), 4)
        -0.9189
    """
    task = chandrasekhar.task_for(model, initial, method, parallel)
    return solve(task, model, initial, z, inputs, method, key, predict_first, parallel)


def run_smoother(
    model: AnyModel | Callable[[Any], AnyModel],
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    inputs: Any = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    predict_first: bool = True,
    parallel: bool = False,
    lag_one: bool = False,
) -> SmootherResult:
    """Filter z (..., T, m) as `run_filter` does, and estimate each state given all of z.

    Gaussian methods use a square-root Rauch-Tung-Striebel smoother, and `IMM` uses Kim's smoother.
    `Particle` takes the moments of `num` paths drawn backwards, and those moments have no
    derivative. `lag_one=True` adds `.lag_one_cov` to the result.

    Example:
        >>> level = LinearModel(F=1.0, Q=0.0, H=1.0, R=1.0)
        >>> run_smoother(level, Gaussian(0.0, 1.0), [np.nan, 2.0]).smoothed.mean.round(4).tolist()
        [[1.0], [1.0]]
    """
    if isinstance(method, Method) and not isinstance(method, tuple(_SMOOTHERS)):
        raise ValueError(
            "run_smoother needs the method Kalman, Extended, Unscented, IMM or Particle, "
            f"but got {type(method).__name__}."
        )
    task = _smooth_pairs if lag_one else _smooth
    return solve(task, model, initial, z, inputs, method, key, predict_first, parallel)


def _outputs(track: Track, step: Step) -> dict[str, Any]:
    """Return one step's fields of a `FilterResult`."""
    estimate = partial(track.method._estimate, model=step.model)
    return {
        "filtered": estimate(step.filtered),
        "predicted": estimate(step.predicted),
        "innovation": step.innovation,
        "modes": getattr(step.filtered, "modes", None),
        "effective_size": getattr(step.filtered, "_effective_size", None),
    }


def _filter(faults: Faults, track: Track, parallel: bool) -> FilterResult:
    if parallel:
        state, total, outputs = associative.filter_track(faults, track, partial(_outputs, track))
    else:
        state, total, outputs, _ = loop.filter_track(
            faults,
            track._replace(start=track.start._absorbable()),
            lambda _, step: (None, _outputs(track, step)),
        )
        state._check(faults)
        state = state._at_rest()
        total = likelihood.with_own_derivative(total, track)
    return FilterResult(**outputs, log_likelihood=total, state=state)


def _smooth(faults: Faults, track: Track, parallel: bool, lag_one: bool = False) -> SmootherResult:
    own = next(each for kind, each in _SMOOTHERS.items() if isinstance(track.method, kind))
    smoother: Any = two_filter if parallel else own
    state, total, fields = smoother.smooth(faults, track, _outputs, lag_one)
    state._check(faults)
    total = total if parallel else likelihood.with_own_derivative(total, track)
    return SmootherResult(**fields, log_likelihood=total, state=state)


def _smooth_pairs(faults: Faults, track: Track, parallel: bool) -> SmootherResult:
    return _smooth(faults, track, parallel, lag_one=True)
