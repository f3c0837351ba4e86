"""The E-step of EM for one track of a linear model.

Each equation of the model is a regression on x and a constant. Its sufficient statistic is the sum
over the steps of E[w wᵀ] for w = (residual, x − centre, 1), given all of z. The centre keeps
the digits of states far from zero. If the noise is a `Diagonal`, each entry is a regression of its
own.

E[w wᵀ] is computed as Σ r rᵀ over rows r: one for the mean of w, and one for each column of its
factor. The residuals are thus formed before they are squared, so a small noise isn't the difference
of large covariances. The means' rows are summed separately, so that tracks can share the other sum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._compiler import fast_path, rarely_changing, scan, split
from kfjax._linalg import matmul, mirror, reciprocal, root
from kfjax._linalg.sums import Sum, long_product
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.runs.loop import Track
from kfjax.filters.smoothers.forward import forward, precisely_if_diffuse
from kfjax.filters.smoothers.refinement import refined
from kfjax.filters.smoothers.rts import Posterior, backward

_Rows = tuple[Array, ...]  # the rows for the means, and the rows for the factors' columns


class Expectations(NamedTuple):
    """The result of EM's E-step for one track.

    Attributes:
        dynamics: The sum over the steps of E[w wᵀ] given all of z, for w = (e, x − centre, 1) and
            e = next x − F x − offset. A `Diagonal` noise has one such matrix for each entry of e.
        sensor: The same for e = z − H x − offset.
        centre: The last filtered mean, which is subtracted from x to limit rounding errors.
        smoothed: The smoothed states, or None if they weren't asked for.
    """

    log_likelihood: Array
    dynamics: Array
    sensor: Array
    centre: Array
    smoothed: Gaussian | None


def expect(faults: Faults, track: Track, parallel: bool, smooth: bool = False) -> Expectations:
    """Return EM's E-step statistics for one track, and the smoothed states if `smooth` is set.

    `parallel` is ignored.
    """
    return precisely_if_diffuse(faults, track, lambda faults: _expect(faults, track, smooth))


def _expect(faults: Faults, track: Track, smooth: bool) -> Expectations:
    state, total, (first, observed, error), links, end = forward(
        faults,
        track,
        lambda step: (step.first, step.innovation.observed, step.measurement.error),
        True,
    )
    model = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), track.schedule.fixed)
    n, (centre, _) = len(state.mean), split(track.method._estimate(state, None).mean)
    moved = jnp.broadcast_to((~first | track.predict_first)[:, None], (first.shape[0], n))

    def visit(before: Any, x: Any, given: tuple[Array, ...]) -> Any:
        """Return one step's `_rows` for each equation, and its smoothed moments if asked for.

        `before` and `x` are the smoothed states before and after the step. Residuals are formed
        relative to the filter's means, to avoid cancellation.
        """
        moved, observed, error, shift = given
        from_prediction = shift + x.offset
        process = from_prediction - matmul(model.F, before.offset)
        later = jnp.pad(x.factor.columns.T, [(0, 2 * n), (0, 0)])
        moments = x.moments() if smooth else None
        before, x = (each._replace(mean=each.mean - centre) for each in (before, x))
        return (
            _rows(model.F, model.Q, before, process, later, moved),
            _rows(model.H, model.R, x, error - matmul(model.H, from_prediction), 0, observed),
            moments,
        )

    dynamics, sensor, smoothed = backward(end, links, visit, (moved, observed, error, links.moved))
    state._check(faults)
    smoothed = smoothed and smoothed._replace(mean=refined(track, links, smoothed.mean))
    measured = _statistic(model.R, sensor, observed)
    if not isinstance(model.R, Diagonal):
        alike = (observed.all(1) | ~observed.any(1)).all()
        measured = fast_path(alike, measured, _with_gaps, model.R, sensor, observed)
    return Expectations(total, _statistic(model.Q, dynamics, moved), measured, centre, smoothed)


def expect_and_smooth(faults: Faults, track: Track, parallel: bool) -> Expectations:
    return expect(faults, track, parallel, smooth=True)


def _rows(A: Array, noise: Any, x: Posterior, residual: Array, later: Any, seen: Array) -> _Rows:
    """Return row vectors r with Σ r rᵀ = E[w wᵀ] for one step, where w = (y − A x − offset, x, 1).

    The first result is one row, the mean of w. The second has a row for each column of the smoothed
    x's covariance factor, and gives Cov(w).

    Args:
        noise: The covariance of y − A x − offset. Entries of zero variance are set to 0 in w.
        residual: The smoothed mean of y − A x − offset.
        later: Row j is y's coefficient on the random variable of x's factor column j. It is 0 if y
            is a measurement.
        seen: Which entries of y count. The others are 0 in w. If none counts, all rows are zero.
    """
    columns, counts = x.factor.columns.T, seen & (Noise(noise).variances() > 0)

    def rows(residuals: Array, regressors: Array, weights: Any) -> Array:
        scales = root(jnp.where(seen.any(), weights, 0))[:, None]
        return jnp.hstack([jnp.where(counts, residuals, 0) * scales, regressors * scales])

    return (
        rows(residual[None], jnp.append(x.mean, 1)[None], jnp.ones(1, residual.dtype)),
        rows(later - matmul(columns, A.T), jnp.pad(columns, [(0, 0), (0, 1)]), x.factor.weights),
    )


def _with_gaps(R: Array, rows: _Rows, observed: Array) -> Array:
    """Return Σ E[w wᵀ] for w = (z − H x − offset, x, 1), when R is full and z is partly missing.

    `rows` holds each step's row vectors r with Σ r rᵀ = E[w wᵀ], but with 0 for the noise of the
    entries that aren't `observed` (T, m). That noise is filled in by its regression on the observed
    entries' noise, and its conditional covariance is added to the sum. A step with no observed
    entry adds nothing.
    """
    m = len(R)

    def fill(unseen: Sum, given: tuple[_Rows, Array]) -> tuple[Sum, _Rows]:
        rows, observed = given[0], rarely_changing(given[1] | ~given[1].any())
        apply, variances, _ = Noise(R).whitening(observed)
        cross = apply(jnp.where(observed[:, None] & ~observed, R, 0))
        gains = cross.T * reciprocal(variances)
        left = jnp.where(observed[:, None] | observed, 0, R - mirror(matmul(gains, cross)))
        filled = (w.at[:, :m].add(matmul(gains, apply(w[:, :m].T)).T) for w in rows)
        return unseen.add(left), tuple(filled)

    unseen, rows = scan(fill, Sum.of(R.shape, R.dtype), (rows, observed))
    return _statistic(R, rows, observed) + jnp.pad(unseen.total, (0, rows[0].shape[-1] - m))


def _statistic(noise: Any, rows: _Rows, seen: Array) -> Array:
    """Return an equation's sufficient statistic for EM: Σ r rᵀ over all steps' `rows` r.

    Each row is laid out as (residual, x, 1). A `Diagonal` noise gets one matrix for each entry of
    the residual, summed over the steps at which `seen` marks that entry.
    """
    m = seen.shape[1]

    def squared(w: Array) -> Any:
        flat = w.reshape(w.shape[0] * w.shape[1], w.shape[2])
        if not isinstance(noise, Diagonal):
            return mirror(long_product(flat, flat))
        cross = long_product(flat[:, m:], flat[:, :m])
        own = long_product(jnp.ones_like(flat[:, :1]), flat[:, :m] ** 2)
        each = jax.vmap(lambda x: matmul(x.T, x))(w[..., m:])
        return own, cross, long_product(each, seen.astype(w.dtype))

    total = jax.tree.map(jnp.add, *map(squared, rows))
    if not isinstance(noise, Diagonal):
        return total
    own, cross, squares = (x.T for x in total)
    return jnp.block([[own[:, None], cross[:, None]], [cross[..., None], squares]])
