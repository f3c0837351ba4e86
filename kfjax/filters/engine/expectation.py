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


def expect(faults: Faults, track: Track, parallel: bool) -> Expectations:
    state, total, given, links, walk = smoother.forward(
        faults, track, lambda step: (step.first, step.innovation.observed), True
    )
    rounding.conclude(faults, state, estimates=False)
    model = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), track.schedule.fixed)
    noises, n = (model.Q, model.R), len(state.mean)

    def visit(sums: Any, _: Any, before: Posterior, x: Posterior, given: Any) -> tuple[Any, Any]:
        (first, observed), z = given
        moved = jnp.full(n, ~first | track.predict_first)
        later = jnp.pad(x.spread.columns, [(0, 0), (0, 2 * n)])
        means, terms = zip(
            _step(model.F, model.Q, model.state_offset, before, x.mean, later, moved),
            _step(model.H, model.R, model.measurement_offset, x, z, 0, observed),
        )
        return [each.add(term) for each, term in zip(sums, terms)], means

    sums = [Sum.of(_shape(noise, n), total.dtype) for noise in noises]
    sums, means = walk_back(walk, links, visit, sums, (given, track.z))
    return Expectations(
        total, *(s.total + _of_means(r, *x) for s, r, x in zip(sums, noises, means))
    )


def _shape(noise: Any, n: int) -> tuple[int, ...]:
    if isinstance(noise, Diagonal):
        return len(noise.variances), n + 2, n + 2
    return 2 * (len(noise) + n + 1,)


def _step(A: Array, noise: Any, offset: Any, x: Posterior, y: Array, own: Any, seen: Array) -> Any:
    """For y = A x + offset + noise, where y has `own` columns: the means, and the spread's term."""
    (columns, weights), offset = x.spread, 0 if offset is None else offset
    mean = jnp.where(seen, y - matmul(A, x.mean) - offset, 0)
    spread, rest = jnp.where(seen[:, None], own - matmul(A, columns), 0), None
    if not isinstance(noise, Diagonal):
        alike, rest = seen.all() | ~seen.any(), jnp.zeros_like(noise)
        mean, spread, rest = unless(alike, (mean, spread, rest), _filled, noise, seen, mean, spread)
    noisy = Noise(noise).variances() > 0  # A zero variance leaves no residual.
    spread, regressors = jnp.where(noisy[:, None], spread, 0), jnp.pad(columns, [(0, 1), (0, 0)])
    means = jnp.where(noisy, mean, 0), jnp.append(x.mean, 1), seen
    if rest is not None:
        term = gram(Factor(jnp.vstack([spread, regressors]), weights * seen.any()))
        return means, term + jnp.pad(rest, (0, len(regressors)))
    squares = jnp.where(seen[:, None, None], gram(Factor(regressors, weights)), 0)
    return means, _each(matmul(spread**2, weights), matmul(spread * weights, regressors.T), squares)


def _filled(R: Array, observed: Array, mean: Array, spread: Array) -> tuple[Array, Array, Array]:
    """The noise of missing entries is regressed on the others'. Also returns what that leaves."""
    observed = seldom(observed)
    apply, variances, _ = Noise(R).whitening(observed)
    cross = apply(jnp.where(observed[:, None] & ~observed, R, 0))
    gains = cross.T * reciprocal(variances)
    left = jnp.where(observed[:, None] | observed, 0, R - mirror(matmul(gains, cross)))
    return mean + matmul(gains, apply(mean)), spread + matmul(gains, apply(spread)), left


def _of_means(noise: Any, residuals: Array, regressors: Array, seen: Array) -> Array:
    """An empty row adds nothing."""
    if not isinstance(noise, Diagonal):
        w = jnp.hstack([residuals, jnp.where(seen.any(1, keepdims=True), regressors, 0)])
        return mirror(long_product(w, w))
    squares = long_product(
        seen.astype(regressors.dtype), regressors[:, None] * regressors[..., None]
    )
    own = long_product(jnp.ones_like(residuals[:, :1]), residuals**2)[0]
    return _each(own, long_product(residuals, regressors), squares)


def _each(own: Array, cross: Array, squares: Array) -> Array:
    """Each entry's statistic, from its three blocks."""
    return jnp.block([[own[:, None, None], cross[:, None]], [cross[..., None], squares]])
