"""Iterative refinement of a linear model's smoothed means in the first steps after a vague prior.

Under a prior mean of 0, the filter shares a first z of 10⁵ out between a level and its slope. The
smoother takes it back from the slope, and leaves a rounding error that can be many of the slope's
smoothed deviations. But with the filtered mean m and covariance P, and the smoother gain G,

    x̂ = x + G (next x̂ − F x − offset) − Cov(x | next x) P⁻¹ (x − m)

holds for any x. If x is near x̂, large terms cancel only in the first bracket, which is computed in
float64. G can magnify errors, so each entry is corrected only where that can be trusted.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._compiler import fast_path, in_double_precision
from kfjax._linalg import divide_by_unit_lower, epsilon, matmul, ratio, solve_unit_lower
from kfjax._linalg.derivatives import without_derivative
from kfjax.filters.models import LinearModel, equations
from kfjax.filters.runs.loop import Track
from kfjax.filters.runs.schedule import Row
from kfjax.filters.smoothers.forward import Link

# A state is refined if smoothing moves it by this many times its largest smoothed value.
_CANCELLATION = 16
# A correction of more roundings of that move doesn't undo rounding, and is dropped.
_MOST_ROUNDINGS = 16


class _Smoothed(NamedTuple):
    """A step's smoothed mean, its `Link` to the step before, and its inputs to a model function."""

    mean: Array
    link: Link
    row: Row


def refined(track: Track, links: Link, means: Array) -> Array:
    """Return the smoothed `means` (T, n), from the backward pass over `links`, with more digits.

    They stay as they are for a nonlinear model, and after a diffuse start, which has float64.
    """
    if links.diffuse is not None or means.shape[0] in (0, 1) or not _is_linear(track):
        return means

    def corrections() -> Array:
        moves, limits = abs(means - links.after.mean).max(0), _CANCELLATION * abs(means).max(0)
        errors = jnp.where(moves > limits, epsilon(means) * moves, 0)
        steps = _Smoothed(means, links, track.schedule.sequences())
        precisely = partial(
            in_double_precision, partial(_corrections, track), steps, limits, errors
        )
        return fast_path((errors == 0).all(), jnp.zeros_like(means), precisely)

    return means + without_derivative(corrections)


def _is_linear(track: Track) -> bool:
    return not track.method._space and isinstance(
        track.schedule.at(track.schedule.row(-1)), LinearModel
    )


def _corrections(track: Track, steps: _Smoothed, limits: Array, errors: Array) -> Array:
    """Return what to add to each step's mean, from the last that moved by over `limits` backwards.

    `errors` holds the size of each state's rounding error there, or 0 for a state to leave alone.
    """

    def step(
        carry: tuple[_Smoothed, Array], now: _Smoothed
    ) -> tuple[tuple[_Smoothed, Array], Array]:
        later, begun = carry
        begun |= (abs(now.mean - now.link.after.mean) > limits).any()
        change = fast_path(
            ~begun, jnp.zeros_like(errors), partial(_correction, track), now, later, errors
        )
        return (now._replace(mean=now.mean + change), begun), change

    last = jax.tree.map(lambda x: x[-1], steps)
    return lax.scan(step, (last, jnp.bool_(False)), steps, reverse=True)[1]


def _correction(track: Track, now: _Smoothed, later: _Smoothed, errors: Array) -> Array:
    """Return x̂ − x for the mean x of the step `now`, in the entries where it beats x's `errors`."""
    x, (m, _, L, d), link = now.mean, now.link.after, later.link
    W, weights = link.rest
    f = equations.dynamics(Faults(), track.schedule.at(later.row), x).function  # type: ignore[arg-type]
    # In the coordinates u = L⁻¹ (x − m), P is diag(d), and Cov(u | next x) is W diag(weights) Wᵀ.
    G = matmul(L, divide_by_unit_lower(link.gain, link.after.L))
    pull = matmul(W, weights * matmul(ratio(solve_unit_lower(L, x - m), d), W))
    change = matmul(G, later.mean - f(x)) - matmul(L, pull)
    own_errors = epsilon(x) * matmul(abs(G), abs(later.mean))
    return jnp.where((own_errors < errors) & (abs(change) <= _MOST_ROUNDINGS * errors), change, 0)
