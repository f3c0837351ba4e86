"""Laplace's method for measurements whose noise isn't Gaussian (Durbin and Koopman, 1997).

Near a signal s, a log-density with the slope g and the curvature −w is that of a Gaussian
measurement s + g / w with the variance 1 / w. Running the Kalman smoother on these
pseudo-measurements is therefore a Newton step toward the posterior mode.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Diagonal, Gaussian
from kfjax._compiler import scan
from kfjax._linalg import matmul, ratio, reciprocal
from kfjax._linalg.derivatives import as_root, without_derivative
from kfjax._search.entrywise import Density, Estimate, find_mode
from kfjax.filters.kalman.forms.adaptive import without_floor
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.models import LinearModel, equations
from kfjax.filters.models.validation import INFINITE_Z
from kfjax.filters.problem import solve
from kfjax.filters.runs.loop import Track
from kfjax.filters.runs.schedule import Schedule
from kfjax.filters.smoothers import rts
from kfjax.likelihood import LOG_TWO_PI
from kfjax.mixtures import safe_log

# A result counts as converged only if wrong curvatures in the last smoother pass can have changed
# the log-likelihood by no more than about this much.
_MOST_DOUBT = 0.01
_NOT_ENTRYWISE = "Each term of log_density must depend on its own entry of s alone"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaplaceResult:
    """What `laplace` returns.

    Attributes:
        smoothed: The posterior mode (..., T, n) of the whole path, and each step's covariance
            (..., T, n, n) in the Gaussian approximation about that mode.
        log_likelihood: Shape (...): Laplace's approximation of log p(z), or NaN without a mode.
        converged: Shape (...): whether a mode was found, at which the density is concave. If not,
            `smoothed` is only the last point of the search.
        steps: Shape (...): the number of Newton steps taken.

    Example:
        >>> bell = lambda z, s: -((z - s) ** 2) / 2
        >>> result = laplace(LinearModel(1.0, 0.0, 2.0), diffuse(1), [3.0], log_density=bell)
        >>> result.smoothed.mean.tolist(), result.smoothed.cov.tolist()
        ([[1.5]], [[[0.25]]])
    """

    smoothed: Gaussian
    log_likelihood: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    steps: Int32[Array, "*batch"]


def laplace(
    model: LinearModel | Callable[[Any], LinearModel],
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    inputs: Any = None,
    *,
    log_density: Callable[[Array, Array], Any],
    predict_first: bool = True,
    max_steps: int = 50,
) -> LaplaceResult:
    """Smooth counts, yes-or-no data or any z whose density depends on s = H x + offset.

    Laplace's method is exact for a Gaussian density, and draws no random numbers. The result is
    differentiable, so `fit` and `standard_errors` can use its log-likelihood.

    Args:
        model: A `LinearModel`, or a function from one step's inputs to one. Its R isn't used, and
            may be None.
        initial: The prior of the state, as for `run_smoother`.
        z: The measurements (..., T, m), or (T,) if m is 1. NaN means missing.
        inputs: What a model function is given at each step, as for `run_smoother`.
        log_density: log_density(z, s) takes one step's vectors (m,), and returns log p(z | s) for
            each entry. Entry i must depend on s only through s[i], which may be any real number.
        predict_first: If False, `initial` is already the prediction for z[0].
        max_steps: The most Newton steps to take.

    Example:
        >>> constant = LinearModel(F=1.0, Q=0.0, H=1.0)
        >>> result = laplace(constant, diffuse(1), [2, 0, 7], log_density=poisson_logpmf)
        >>> round(float(jnp.exp(result.smoothed.mean[0, 0])), 3), bool(result.converged)
        (3.0, True)
    """
    method = _Laplace(
        form=getattr(initial, "form", "ud"),
        log_density=checks.function("log_density", log_density),
        max_steps=checks.count("max_steps", max_steps),
    )
    return solve(_approximate, model, initial, z, inputs, method, None, predict_first, False)


@dataclass(frozen=True, kw_only=True)
class _Laplace(Kalman):
    """The Kalman method, plus the `log_density` and `max_steps` that `laplace` was given."""

    log_density: Callable[[Array, Array], Any]
    max_steps: int

    _TAKES_REMAINDER = False

    def _program_size(self, rows: int) -> None:
        """Return None, which leaves the run to XLA, and not to kfjax's compiler for small matrices.

        `rows`, the size of the run's matrices, is ignored. Each Newton step is handed to kfjax's
        compiler separately.
        """

    def _suited(self, model: Any) -> Kalman:
        if not isinstance(model, LinearModel | None):
            raise ValueError(
                f"laplace needs a LinearModel, but model is a {type(model).__name__}. "
                "Use the method Particle(num, log_density=...)."
            )
        return self


def _approximate(faults: Faults, track: Track, parallel: bool) -> LaplaceResult:
    """Find the posterior mode of the states by Newton steps, and return Laplace's approximation.

    `track` is the filtering problem of one batch element, whose method holds the measurements'
    log-density and the step limit. Failed checks are recorded in `faults`. `parallel` is ignored.
    """
    method: Any = track.method
    density = _density(faults, method.log_density, track.z)
    size = max(track.z.shape[1], track.space.dim)
    # Newton steps need only the smoothed means. The smoother computes those from its own factors,
    # so the filter can use the fastest form.
    quick = replace(method, form=getattr(track.initial, "form", "covariance"))
    newton_track = track._replace(method=quick, start=quick._start(Faults(), track.initial, None))

    def unchecked(function: Any, *args: Array) -> Any:
        return Faults().subprogram(size, partial(function, newton_track), *args)

    newton = partial(unchecked, _means)
    mode = without_derivative(
        lambda: find_mode(density, unchecked(_prior), newton, method.max_steps)
    )

    def newton_step(point: tuple[Array, Array]) -> tuple[Array, Array]:
        at = density.at(point[1])
        return newton(at.s + ratio(at.g, at.w), at.w)

    x, s = as_root(mode.estimate[:2], newton_step)
    at, terms = density.at(s), density.terms(s)
    sound = (terms < jnp.inf) | ~jnp.isfinite(s)  # A non-finite s is the model's fault.
    faults.require(sound, "The result of log_density must not be NaN or +inf")
    faults.require(density.is_entrywise(mode.slopes), _NOT_ENTRYWISE)

    # The pseudo-measurement here is s itself, since s + g / w may be huge. The term with g below
    # corrects the log-likelihood for that.
    state, total, states, signal = faults.subprogram(size, partial(_smoothed, track), s, at.w)
    peaks = jnp.where(at.w > 0, safe_log(at.w) - LOG_TWO_PI, 0) / 2
    total += (terms - peaks - at.g * (s - signal.mean) / 2).sum()
    state._check(faults)
    doubt = ((abs(at.w - at.curvature) + mode.unsettled) * signal.cov).sum()
    converged = mode.found & jnp.isfinite(total) & (doubt <= _MOST_DOUBT) & (faults.bits == 0)
    total *= jnp.where(converged, 1, total.dtype.type(jnp.nan))
    return LaplaceResult(Gaussian(x, states.cov), total, converged, mode.steps)


def _density(faults: Faults, log_density: Any, z: Array) -> Density:
    """Return a `Density` whose `terms(s)` (T, m) is each step's log_density(z, s), or 0 at a NaN z.

    At those entries the user's function gets harmless numbers, since NaN would reach gradients. An
    infinite z is recorded in `faults` as a failed check.
    """
    faults.require(~jnp.isinf(z), INFINITE_Z)
    observed = ~jnp.isnan(z)
    function = checks.vector_valued("log_density", log_density, z.shape[1], "z")
    largest = jnp.where(observed, z, -jnp.inf).max(0, initial=-jnp.inf)
    z = jnp.where(observed, z, lax.stop_gradient(jnp.where(largest > -jnp.inf, largest, 1)))
    return Density(
        lambda s: jnp.where(observed, jax.vmap(function)(z, jnp.where(observed, s, 1)), 0)
    )


def _with_noise(track: Track, y: Array, variances: Array) -> Track:
    """Return the filtering problem `track` with measurements y and a diagonal R of `variances`.

    Both are (T, m). Entries that are missing in `track.z` stay missing.
    """

    def model(given: tuple[Any, Array]) -> LinearModel:
        own: Any = old.call(given[0]) if old.function else old.fixed
        return replace(own, R=Diagonal(given[1]))._with_pattern(own._pattern)

    old, z = track.schedule, jnp.where(jnp.isnan(track.z), jnp.nan, y)
    schedule = Schedule(None, model, (old.inputs, variances))
    plain = track.plain or not old.function  # The variances hold no NaN to replace.
    start = track.start._with_covariance(without_floor(track.start.belief.covariance))
    track = track._replace(start=start, converges=False, keeps_dynamics=False)
    return track._replace(schedule=schedule, z=z, plain=plain)


def _smoothed(track: Track, faults: Faults, y: Array, w: Array) -> tuple[Any, ...]:
    """Run the Kalman smoother on the problem `track`, with y (T, m) as z and diag(1 / w) as R.

    An entry with w = 0 counts as missing. Return the filter's last state, the log-likelihood, the
    smoothed states, and a `Gaussian` of the smoothed means and variances (T, m) of H x + offset.
    """
    variances = jnp.where(w > 0, reciprocal(w), 1)
    gaussian = _with_noise(track, jnp.where(w > 0, y, jnp.nan), variances)
    state, total, fields = rts.smooth(faults, gaussian, lambda *_: {}, False)
    return state, total, fields["smoothed"], _signal(track, fields["smoothed"])


def _means(track: Track, faults: Faults, y: Array, w: Array) -> tuple[Array, Array]:
    """Return the smoothed means of x (T, n) and of H x + offset (T, m), for the problem `track`.

    Its measurements are replaced by y (T, m), with the variances 1 / w. Where w = 0, y is missing.
    """
    _, _, states, signal = _smoothed(track, faults, y, w)
    return states.mean, signal.mean


def _prior(track: Track, faults: Faults) -> Estimate:
    """Return the prior means of x (T, n) and H x + offset (T, m), for the problem `track`.

    They come from predictions alone, with diffuse states starting at 0. The result's third field,
    the gradient of the negative log prior, is zero.
    """

    def step(faults: Faults, state: Any, given: Any) -> tuple[Any, Gaussian]:
        state, _ = track._predict(faults, state, given[0], track.dynamics(*given))
        return state, track.method._estimate(state, None)

    firsts = jnp.arange(track.z.shape[0]) == 0
    _, states = faults.over_time(step, track.start, (firsts, track.schedule.sequences()))
    return Estimate(states.mean, _signal(track, states).mean, jnp.zeros_like(track.z))


def _signal(track: Track, states: Gaussian) -> Gaussian:
    """Return the means and variances, both (T, m), of H x + offset for x distributed as `states`.

    H and the offset are each step's, from the model of the filtering problem `track`. The results
    are finite even where its z is missing.
    """
    track = _with_noise(track, track.z, jnp.ones_like(track.z))

    def step(_: None, given: Any) -> tuple[None, Gaussian]:
        (x, P), z, row = given
        model: Any = track.sensor(row, x, z)[0]
        entry_checks = equations.entry_checks(Faults(), model, z)
        equation: Any = equations.measurement(entry_checks, model, x, len(z))
        H = equation.matrix
        return None, Gaussian(equation.function(x), (matmul(H, P) * H).sum(1))

    return scan(step, None, (states, track.z, track.schedule.sequences()))[1]
