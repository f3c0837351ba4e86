"""The Kalman filter as an associative scan, after Särkkä and García-Fernández.

The scan joins the `spans` of single steps, which gives the estimate before each step. All steps of
the ordinary filter then run at once from those estimates. The spans hold P itself, so with the form
"auto" a track that needs factors, or more digits in its mean, is filtered in sequence instead.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._linalg import diagonal, epsilon
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import Adaptive, Full
from kfjax.filters.kalman.forms.conditioning import is_well_conditioned, most_condition
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.runs import loop, spans
from kfjax.filters.runs.loop import Step, Track

Result = TypeVar("Result")


class Scanned(NamedTuple):
    """The results of filtering a track by the associative scan.

    Attributes:
        state: The state after the last step.
        log_likelihood: The total over the steps.
        records: What the caller chose to keep of each step, stacked over time.
        accurate: Whether at every step P is well conditioned, and the scan agrees with an ordinary
            step to about 4 √ε standard deviations.
    """

    state: GaussianState
    log_likelihood: Array
    records: Any
    accurate: Array


def filter_track(
    faults: Faults, track: Track, record: Callable[[Step], Any]
) -> tuple[GaussianState, Array, Any]:
    """Filter a track in parallel over time, or in sequence if `or_in_sequence` falls back.

    Return the last state, the total log-likelihood, and `record(step)` stacked over the steps.
    """

    def in_parallel(faults: Faults) -> tuple[tuple[GaussianState, Array, Any], Array]:
        state, total, records, accurate = scan_track(faults, track, record)
        return (state, total, records), accurate

    def in_sequence(faults: Faults) -> tuple[GaussianState, Array, Any]:
        return loop.filter_track(faults, track, lambda _, step: (None, record(step)))[:3]

    return or_in_sequence(faults, track, in_parallel, in_sequence)


def scan_track(faults: Faults, track: Track, record: Callable[[Step], Any]) -> Scanned:
    """Filter a track by the associative scan, with no fallback if the result is inaccurate.

    Return the last state, the log-likelihood, each step's `record(step)`, and whether they are
    accurate. A diffuse start raises a ValueError.
    """
    if track.start.belief.diffuse is not None:
        raise ValueError("parallel=True doesn't work with a diffuse start.")
    form, track = track.start.form, with_matrix(track)
    joined = lax.associative_scan(jax.vmap(spans.join), each_step(faults, track, spans.one_step))
    after = GaussianState(joined.b, jnp.zeros_like(joined.b), Belief(Full(joined.C)))
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs[:-1]]), track.start, after)

    def run(
        faults: Faults, track: Track, given: loop.Given, before: GaussianState, after: GaussianState
    ) -> Scanned:
        step = track.step(faults, before, given)
        accurate = _keeps_digits(
            *lax.stop_gradient((step.measurement, step.predicted, step.filtered, after))
        )
        return Scanned(step.filtered, step.innovation.log_likelihood, record(step), accurate)

    filtered, log_likelihoods, records, accurate = each_step(faults, track, run, before, after)
    last = jax.tree.map(lambda xs: xs[-1], filtered)._in_form(form)
    return Scanned(last, log_likelihoods.sum(), records, accurate.all())


def or_in_sequence(
    faults: Faults,
    track: Track,
    in_parallel: Callable[[Faults], tuple[Result, Array]],
    in_sequence: Callable[[Faults], Result],
) -> Result:
    """Return the result of `in_parallel`, or that of `in_sequence` as a fallback.

    `in_parallel` returns (result, whether it is accurate). Only a method with `form="auto"` falls
    back: if that result is inaccurate or fails a value check, or if the initial covariance is ill
    conditioned.
    """
    covariance = track.start.belief.covariance
    if not isinstance(covariance, Adaptive):
        return in_parallel(faults)[0]
    result, accurate = in_parallel(trial := faults.nested())
    size = max(len(track.start.mean), track.z.shape[1])
    P = lax.stop_gradient(covariance.matrix())
    accurate &= is_well_conditioned(P, diagonal(P), jnp.zeros_like(P[0])) & (trial.bits == 0)
    return faults.or_rerun(accurate, result, size, in_sequence)


def each_step(faults: Faults, track: Track, function: Callable[..., Result], *more: Any) -> Result:
    """Return `function(faults, track, given, *rows)` for all time steps at once, stacked.

    `given` holds a step's measurement and inputs, and `rows` are its slices of `more`.
    """
    size = max(len(track.start.mean), track.z.shape[1])
    given = track.sequences()._replace(first=jnp.arange(track.z.shape[0]) == 0)
    return faults.vmap(
        size, lambda faults, *rows: function(faults, track, *rows), given, *more, time=True
    )


def with_matrix(track: Track) -> Track:
    """Return the track set to store P as a plain matrix, which the associative scan needs."""
    method = replace(track.method, form=Full.name)  # type: ignore[type-var]
    return track._replace(method=method, start=track.start._in_form(Full.name))


def _keeps_digits(
    measurement: Any, predicted: GaussianState, filtered: GaussianState, scanned: GaussianState
) -> Array:
    """Return whether a step is accurate with P as a plain matrix, and agrees with the scan.

    The `predicted` P must be well conditioned, and stay so in the update by `measurement`. The mean
    and covariance of `filtered`, from an ordinary step, must match the associative scan's `scanned`
    to 4 √ε in units of the standard deviations, counting the mean's own rounding.
    """
    prior, P, other = (x.belief.covariance.matrix() for x in (predicted, filtered, scanned))
    entries = measurement.decorrelated()
    _, holds = Adaptive.of_matrix(prior).before_update(
        entries.rows, entries.variances, measurement.observed
    )
    holds &= is_well_conditioned(prior, diagonal(prior), jnp.zeros_like(prior[0]))
    # An error that the default form allows itself, relative to the standard deviations.
    allowed, sigmas = 4 * most_condition(P) * epsilon(P), jnp.sqrt(abs(diagonal(P)))
    agrees = (abs(P - other) <= allowed * jnp.outer(sigmas, sigmas)).all()
    spacing = epsilon(P) * abs(filtered.mean)
    return holds & agrees & (abs(filtered.mean - scanned.mean) + spacing <= allowed * sigmas).all()
