"""Drawing a particle given the measurement, with a Gaussian method's update as the proposal.

The update acts on the standard normal noise u that moves a particle from its centre, the noiseless
prediction. In terms of u, the prediction has a density in any space and even for a singular Q.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._linalg import epsilon, identity, matmul
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import FORMS
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.models import LinearModel, Model, equations
from kfjax.spaces import Space


class Draw(NamedTuple):
    """How a particle was drawn: `centre` moved by root · standard, where root rootᵀ = Q.

    `standard` holds standard normal numbers on which no weight depends yet, so they can be reused.
    """

    centre: Array
    root: Array
    standard: Array

    @classmethod
    def final(cls, particles: Array, dim: int) -> "Draw":
        """Return draws with a zero root, which leave the particles where they are."""
        zeros = jnp.zeros((len(particles), dim, dim), particles.dtype)
        return cls(particles, zeros, zeros[..., 0])

    def at(self, space: Space, u: Array) -> Array:
        """Return the particle that the standard normal noise u gives."""
        return space._add(self.centre, matmul(self.root, u))


def guided(
    method: GaussianMethod, space: Space, model: Model, z: Array, draw: Draw
) -> tuple[Array, Array]:
    """Redraw a particle given z. Return it and log(prediction density / proposal density).

    Any proposal is valid, so if the update fails, the particle stays as the prediction drew it.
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
    """Return the measurement model as a function of the noise u instead of the state."""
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
