"""Trends, seasons and regressors: components with a constant F and independent shocks."""

import math
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from kfjax._calls import checks
from kfjax._compiler import standard_promotion
from kfjax.series.component import MOST_STATES, Component, Variance, as_pattern, variances
from kfjax.series.continuous import LevelAndSlope, Rotations, Walks
from kfjax.series.waves import Waves, harmonics_of


@standard_promotion
def trend(level: Variance, slope: Variance | None = None) -> Component:
    """Return a local level, or with `slope` a local linear trend. Its states start diffuse.

    In each step the level moves by the slope plus a shock of variance `level`, and the slope by a
    shock of variance `slope`. Combined with a `matern`, they run in continuous time, and the
    variances are per unit of time.

    Example:
        >>> kfjax.series.trend(2.0).Q.tolist()
        [[2.0]]
    """
    given = {"level": level} if slope is None else {"level": level, "slope": slope}
    n = len(given)
    each = jnp.stack(jnp.broadcast_arrays(*variances(**given)), -1)
    part = _fixed(np.tri(n).T, each, np.eye(1, n), n, [0] * n)
    return replace(part, _flow=Walks() if slope is None else LevelAndSlope())


@standard_promotion
def seasonal(period: float, variance: Variance, *, harmonics: int | None = None) -> Component:
    """Return a seasonal pattern that repeats every `period` steps, and starts diffuse.

    Its period − 1 states are the latest seasonal effects, and any `period` effects in a row sum to
    a shock of the given `variance`. With `harmonics`, the pattern is a sum of that many sinusoids
    with two states each. Every state then gets such a shock, and the period may be fractional.

    Example:
        >>> kfjax.series.seasonal(3, 0.0).F.tolist()
        [[-1.0, -1.0], [1.0, 0.0]]
    """
    period, (checked,) = checks.number("period", period), variances(variance=variance)
    if period < 2 or (harmonics is None and period % 1):
        raise ValueError(
            f"period must be at least 2, and whole without harmonics, but is {period}."
        )
    if (
        period - 1 if harmonics is None else 2 * checks.count("harmonics", harmonics)
    ) > MOST_STATES:
        raise ValueError(
            f"A season may have at most {MOST_STATES} states: period − 1, or two for each wave. "
            f"For a period of {period:g}, give a few waves, as in harmonics=10."
        )
    if harmonics is None:
        n = int(period) - 1
        F, first = np.eye(n, k=-1) - np.eye(n, 1), np.eye(1, n)
        shocks = checked[..., None] * first[0].astype(bool)
        return _fixed(F, shocks, first, n, harmonics_of(period, int(period) // 2))

    if (count := checks.count("harmonics", harmonics)) > period / 2:
        raise ValueError(f"harmonics must be at most half of the period {period}, but is {count}.")
    angles = 2 * math.pi / period * np.arange(1, count + 1)
    F = np.kron(np.diag(np.cos(angles)), np.eye(2)) + np.kron(
        np.diag(np.sin(angles)), [[0, 1], [-1, 0]]
    )
    F = np.where(abs(F) < 1e-15, 0, F)
    # The second state of a harmonic of period 2 is unobservable, so it must not start diffuse.
    unknown, shocks = 2 * count - (2 * count == period), checked[..., None] * np.ones(len(F), bool)
    part = _fixed(F, shocks, np.tile([[1, 0]], count), unknown, harmonics_of(period, count))
    return replace(part, _flow=Rotations(period) if 2 * count < period else None)


@standard_promotion
def regression(count: int, variance: Variance = 0.0) -> Component:
    """Return the effect of `count` regressors, with their coefficients as diffuse states.

    Given this component, `combine` returns a model function, whose `inputs` are the regressors
    (..., T, count). The regressors may be NaN only where y is missing.

    Args:
        count: The number of regressors.
        variance: The variance of each coefficient's change in a step. 0 keeps them constant.

    Example:
        >>> model, initial = kfjax.series.combine(kfjax.series.regression(1), noise=1.0)
        >>> result = run_filter(model, initial, [2.0, 6.0], [1.0, 3.0])
        >>> result.filtered.mean[-1].round(4).tolist()
        [2.0]
    """
    n, (checked,) = checks.count("count", count, most=MOST_STATES), variances(variance=variance)
    part = _fixed(np.eye(n), checked[..., None] * np.ones(n, bool), np.zeros((1, n)), n, [])
    return replace(part, regressors=n, _waves=None, _flow=Walks())


def _fixed(
    F: np.ndarray, shocks: Array, H: np.ndarray, unknown: int, frequencies: list[float]
) -> Component:
    """Return a component with the given F and H, Q = diag(shocks), and an initial `cov` of zero.

    Its first `unknown` states start diffuse. `frequencies` are the angles of the eigenvalues of
    their block of F, in cycles a step, from 0 to ½.
    """
    Q = jnp.where(np.eye(len(F), dtype=bool), shocks[..., None], 0)
    constant = partial(jnp.asarray, dtype=Q.dtype)
    cov = constant(np.zeros_like(F))
    static, waves = (
        (tuple(range(unknown)), as_pattern(F != 0)),
        Waves.of(F, H, unknown, frequencies),
    )
    return Component(constant(F), Q, constant(H), cov, *static, _waves=waves)
