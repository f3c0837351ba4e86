"""The E-step of EM for one track of a linear model.

Each equation is a regression on x and a constant. Its statistic is the sum over the steps of
E[w wᵀ] for w = (residual, x, 1), given all of z. Residuals are formed from factors before they are
squared, so a small noise isn't the difference of large covariances.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._linalg import Factor, diagonal, gram, identity, joined, matmul
from kfjax._linalg.floats import Sum
from kfjax.filters.beliefs import rounding
from kfjax.filters.beliefs.conditioning import in_turn
from kfjax.filters.beliefs.forms import ud
from kfjax.filters.beliefs.records import Measurement
from kfjax.filters.engine import smoother
from kfjax.filters.engine.backward import Posterior, walk_back
from kfjax.filters.engine.loop import Track
from kfjax.filters.models import equations
from kfjax.filters.noise import Noise


class Expectations(NamedTuple):
    log_likelihood: Array
    dynamics: Array
    sensor: Array


def expect(faults: Faults, track: Track, parallel: bool) -> Expectations:
    state, total, firsts, links, walk = smoother.forward(faults, track, lambda x: x.first, True)
    rounding.conclude(faults, state, estimates=False)
    model = track.schedule.fixed

    def visit(sums: list[Sum], _: Any, before: Any, after: Any, given: Any) -> tuple[Any, None]:
        first, z = given
        moved = jnp.where(first & (not track.predict_first), 0, _dynamics(model, before, after))
        return [each.add(term) for each, term in zip(sums, (moved, _sensor(model, after, z)))], None

    n, m = len(state.mean), track.z.shape[1]
    sums = [Sum(*jnp.zeros((2, size + n + 1, size + n + 1), total.dtype)) for size in (n, m)]
    sums, _ = walk_back(walk, links, visit, sums, (firsts, track.z))
    return Expectations(total, *(each.total for each in sums))


def _dynamics(model: Any, before: Posterior, after: Posterior) -> Array:
    equation, (columns, weights) = equations.dynamics(Faults(), model, before.mean), before.spread
    later = jnp.pad(after.spread.columns, [(0, 0), (0, len(weights) - len(after.spread.weights))])
    spread = Factor(later - matmul(equation.matrix, columns), weights)
    return _moment(Posterior(after.mean - equation.function(before.mean), spread), before, model.Q)


def _sensor(model: Any, x: Posterior, z: Array) -> Array:
    """The noise of missing entries is regressed on the others'. An empty row adds nothing."""
    screen = equations.screen(Faults(), model, z)
    equation = equations.measurement(screen, model, x.mean, len(z))
    R, observed = equation.noise(screen, x.mean), screen.close()
    error = screen.error(jnp.subtract, z, equation.function(x.mean))
    exactly = Measurement(identity(R), Noise(jnp.zeros_like(R)), error, observed, 0 * error)
    done = in_turn.condition(ud, ud.store(R), exactly.independent()._replace(L=None))
    seen = jnp.where(observed[:, None], -matmul(equation.matrix, x.spread.columns), 0)
    spread = joined(Factor(done.response(seen), x.spread.weights), done.belief)
    return jnp.where(observed.any(), _moment(Posterior(done.shift, spread), x, R), 0)


def _moment(residual: Posterior, x: Posterior, noise: Array) -> Array:
    """The residual's factor begins with the columns of x's. A zero variance leaves no residual."""
    mean, own = Factor(residual.mean[:, None], jnp.ones(1, noise.dtype)), x.spread.columns
    columns, weights = joined(mean, residual.spread)
    columns = jnp.where((diagonal(noise) > 0)[:, None], columns, 0)
    regressors = jnp.block(
        [[x.mean[:, None], own], [jnp.eye(1, 1 + own.shape[1], dtype=own.dtype)]]
    )
    regressors = jnp.pad(regressors, [(0, 0), (0, len(weights) - regressors.shape[1])])
    return gram(Factor(jnp.vstack([columns, regressors]), weights))
