"""Drawing a particle given the measurement, with a Gaussian method's update as the proposal.

The update acts on the standard normal noise u that moves a particle from its centre, the noiseless
prediction. In terms of u, the prediction has a density in any space and even for a singular Q.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._linalg import epsilon, identity, matmul
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import FORMS
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.methods.sampling import Sensor
from kfjax.filters.models import LinearModel, Model, equations
from kfjax.spaces import Space

# The share of its particles under which the bootstrap is worse than a proposal that costs about
# three times as much, by a margin that leaves mildly curved sensors with several peaks to it.
_LEAST_KEPT = 0.1


class Draw(NamedTuple):
    """The record of a particle's draw: `centre` moved by root · standard, where root rootᵀ = Q.

    `centre` is the noiseless prediction. `standard` holds standard normal numbers on which no
    weight depends yet, so they can be reused. A filter's state stacks all three fields over its
    particles, except that with `proposal="auto"` they share one root, with a leading axis of 1.
    A root is zero if its particles can't be drawn again.
    """

    centre: Array
    root: Array
    standard: Array

    @classmethod
    def final(cls, particles: Array, dim: int, roots: int) -> "Draw":
        """Return a `Draw` centred on `particles` (num, n), with no noise for a redraw to use.

        `dim` is the length of the process noise, and `roots` the number of square roots of Q to
        store: 1 or num. Those are zeros (roots, dim, dim), and the standard normal numbers are
        zeros (num, dim).
        """
        zeros = partial(jnp.zeros, dtype=particles.dtype)
        return cls(particles, zeros((roots, dim, dim)), zeros((len(particles), dim)))

    def at(self, space: Space, u: Array) -> Array:
        """Return the particle centre + root · u, by the addition of the state's manifold `space`.

        `centre` is its noiseless prediction, root rootᵀ = Q, and u is a standard normal vector.
        """
        return space._add(self.centre, matmul(self.root, u))


def is_precise(space: Space, sensor: Sensor, draws: Draw) -> Array:
    """Return whether a bootstrap filter's update would keep under a tenth of its particles.

    That share is estimated as 1 / √Π(1 + Sᵢᵢ / Rᵢᵢ) over the observed entries i of z. Sᵢᵢ ≈ (H Q
    Hᵀ)ᵢᵢ comes from differences of h along the columns of √Q, at the first particle's noiseless
    prediction. No random number of this step is read, so the choice leaves the likelihood unbiased.

    Args:
        space: The state's manifold or vector space.
        sensor: Supplies h, R and the mask of observed entries.
        draws: Supplies the particles' noiseless predictions and √Q.
    """
    centre, root, h = draws.centre[0], draws.root[0], sensor.equation.function
    moved = jax.vmap(lambda step: sensor.equation.residual(h(space._add(centre, step)), h(centre)))
    ratios = (moved(root.T) ** 2).sum(0) / Noise(sensor.noise(Faults(), centre)).variances()
    return lax.stop_gradient(jnp.where(sensor.observed, 1 + ratios, 1).prod()) > _LEAST_KEPT**-2


def guided(
    method: GaussianMethod, space: Space, model: Model, z: Array, draw: Draw
) -> tuple[Array, Array]:
    """Return one particle redrawn given z, and log(transition density / proposal density) at it.

    `draw` describes the particle as centre + root · u, by the addition of `space`, with u ~
    N(0, I). The proposal is `method`'s Gaussian update of u by the measurement z under `model`, and
    is sampled with the normal numbers `draw.standard`. Any proposal is valid, so if the update
    fails, the particle stays as the prediction drew it, and the log ratio is 0.
    """
    zeros, faults = jnp.zeros_like(draw.standard), Faults()
    prior = GaussianState(zeros, zeros, Belief(FORMS[method.form].of(identity(zeros))))
    method = replace(method, space=None) if method._space else method  # type: ignore[call-arg]
    updated = method._update(faults, prior, _of_noise(space, model, draw, z), z)[0]
    L, d = updated.belief.covariance.factor()
    deviations = jnp.sqrt(jnp.maximum(d, epsilon(d) ** 2))
    u = updated.mean + matmul(L, deviations * draw.standard)
    log_ratio = (jnp.log(deviations) + (draw.standard - u) * (draw.standard + u) / 2).sum()
    valid = (faults.bits == 0) & jnp.isfinite(log_ratio)
    return draw.at(space, jnp.where(valid, u, draw.standard)), jnp.where(valid, log_ratio, 0)


def _of_noise(space: Space, model: Model, draw: Draw, z: Array) -> Model:
    """Return a model that measures a particle's standard normal process noise u, not its state.

    Its h(u) is the h of `model` at x = draw.centre + draw.root · u, by the addition of `space`, and
    an R that depends on the state is taken at x too. A linear model stays linear. The measurement z
    matters only by its length and dtype.
    """
    if isinstance(model, LinearModel):
        equation = equations.measurement(
            equations.entry_checks(Faults(), model, z), model, draw[0], len(z)
        )
        H, offset = matmul(equation.matrix, draw.root), equation.function(draw.centre)
        return LinearModel(H=H, R=model.R, measurement_offset=offset)
    h: Any = model.h
    R = model.R
    return replace(
        model,
        h=lambda u, *noise: h(draw.at(space, u), *noise),
        R=(lambda u: R(draw.at(space, u))) if callable(R) else R,
    )
