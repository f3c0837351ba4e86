"""The E-step of EM for one track of a linear model.

Each equation is a regression on x and a constant. Its statistic is the sum over the steps of
E[w wᵀ] for w = (residual, x, 1), given all of z. With a `Diagonal`, each entry is an equation.
Residuals are formed from factors before they are squared, so a small noise isn't the difference of
large covariances. The means' part is summed apart, so that tracks can share the covariances'.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal
from kfjax._compiler import seldom, unless
from kfjax._linalg import Factor, gram, matmul, mirror, reciprocal
from kfjax._linalg.sums import Sum, long_product
from kfjax.filters.beliefs import rounding
from kfjax.filters.beliefs.noise import Noise
from kfjax.filters.engine import smoother
from kfjax.filters.engine.backward import Posterior, walk_back
from kfjax.filters.engine.loop import Track


class Expectations(NamedTuple):
    log_likelihood: Array
    dynamics: Array
    sensor: Array


class _Terms(NamedTuple):
    """Values of w as rows, with their weights. `seen` says for which entries they count."""

    residuals: Array
    regressors: Array
    weights: Array
    seen: Array


def expect(faults: Faults, track: Track, parallel: bool) -> Expectations:
    state, total, given, links, walk = smoother.forward(
        faults, track, lambda step: (step.first, step.innovation.observed), True
    )
    rounding.conclude(faults, state, estimates=False)
    model = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), track.schedule.fixed)
    n = len(state.mean)

    def visit(unseen: Any, _: Any, before: Posterior, x: Posterior, given: Any) -> tuple[Any, Any]:
        (first, observed), z = given
        moved = jnp.full(n, ~first | track.predict_first)
        later = x.mean, jnp.pad(x.spread.columns, [(0, 0), (0, 2 * n)])
        measured = _residuals(model.H, model.measurement_offset, x, (z, 0), observed)
        if unseen is not None:
            alike = observed.all() | ~observed.any()
            as_is = measured, unseen
            measured, unseen = unless(alike, as_is, _filled, model.R, observed, *as_is)
        noise = _residuals(model.F, model.state_offset, before, later, moved)
        return unseen, (
            _terms(model.Q, noise, before, moved),
            _terms(model.R, measured, x, observed),
        )

    unseen = None if isinstance(model.R, Diagonal) else Sum.of(model.R.shape, total.dtype)
    unseen, terms = walk_back(walk, links, visit, unseen, (given, track.z))
    dynamics, sensor = (
        _statistic(noise, means) + _statistic(noise, spreads)
        for noise, (means, spreads) in zip((model.Q, model.R), terms)
    )
    if unseen is not None:
        sensor += jnp.pad(unseen.total, (0, n + 1))
    return Expectations(total, dynamics, sensor)


def _residuals(A: Array, offset: Any, x: Posterior, y: Any, seen: Array) -> tuple[Array, Array]:
    """The mean and the columns of y − A x − offset, given those of y."""
    mean = y[0] - matmul(A, x.mean) - (0 if offset is None else offset)
    return jnp.where(seen, mean, 0), jnp.where(seen[:, None], y[1] - matmul(A, x.spread.columns), 0)


def _terms(noise: Any, residuals: Any, x: Posterior, seen: Array) -> tuple[_Terms, _Terms]:
    """Those of the means, and those of the columns. A zero variance leaves no residual."""
    mean, columns = (jnp.where(Noise(noise).variances() > 0, each.T, 0) for each in residuals)
    counts, regressors = (
        seen.any().astype(mean.dtype),
        jnp.pad(x.spread.columns.T, [(0, 0), (0, 1)]),
    )
    return (
        _Terms(mean[None], jnp.append(x.mean, 1)[None], counts[None], seen),
        _Terms(columns, regressors, counts * x.spread.weights, seen),
    )


def _filled(R: Array, observed: Array, residuals: Any, unseen: Sum) -> tuple[Any, Sum]:
    """The noise of missing entries is regressed on the others'. What that leaves is `unseen`."""
    observed = seldom(observed)
    apply, variances, _ = Noise(R).whitening(observed)
    cross = apply(jnp.where(observed[:, None] & ~observed, R, 0))
    gains = cross.T * reciprocal(variances)
    left = jnp.where(observed[:, None] | observed, 0, R - mirror(matmul(gains, cross)))
    return tuple(x + matmul(gains, apply(x)) for x in residuals), unseen.add(left)


def _statistic(noise: Any, terms: _Terms) -> Array:
    residuals, regressors, weights = (x.reshape(terms.weights.size, -1) for x in terms[:3])
    if not isinstance(noise, Diagonal):
        w = jnp.hstack([residuals, regressors])
        return mirror(long_product(w * weights, w))
    own = long_product(weights, residuals**2)[0]
    cross = long_product(residuals, regressors * weights)
    each = jax.vmap(gram)(Factor(terms.regressors.mT, terms.weights))
    squares = long_product(terms.seen.astype(each.dtype), each)
    return jnp.block([[own[:, None, None], cross[:, None]], [cross[..., None], squares]])
