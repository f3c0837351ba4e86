"""Freezing the converged covariance of a fixed model, so that its computation can be skipped.

Rounding keeps a covariance from becoming exactly constant. It counts as converged once it has
stayed within k rounding errors of one value for 2 k steps. k grows with the time since the pattern
of missing entries last changed, so a covariance that fluctuates more is frozen later.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import can_skip, rarely_changing
from kfjax._linalg import epsilon, is_differentiated
from kfjax.filters.kalman.forms import Form
from kfjax.filters.methods.gaussian import GaussianState

_FEWEST, _MOST = 4, 128  # the limits of k


class Convergence(NamedTuple):
    """The state of the convergence test, carried from step to step.

    Attributes:
        reference: The covariance's `summary` against which later summaries are compared.
        calm: For how many steps the summary has stayed near `reference`.
        age: For how many steps `observed` has stayed the same.
        observed: Which entries of z the last step observed.
    """

    reference: Array
    calm: Array
    age: Array
    observed: Array

    @classmethod
    def start(cls, state: GaussianState, z: Array) -> "Convergence":
        summary = jnp.zeros_like(state.belief.covariance.summary()[0])
        return cls(summary, jnp.int32(0), jnp.int32(0), jnp.zeros(z.shape[1], bool))

    def marked(
        self, state: GaussianState, first: Array
    ) -> tuple["Convergence", GaussianState, Array]:
        """Return self, the state and `first`, with the covariance's inputs marked rarely changing.

        The only other input of a covariance's step is the pattern of missing entries.
        """
        own, covariance, first = _marked((self, state.belief.covariance, first))
        return own, _with_covariance(state, covariance), first

    def after(
        self, before: GaussianState, state: GaussianState, observed: Array
    ) -> tuple["Convergence", GaussianState]:
        """Return the test and the state after a step. A converged state keeps its old covariance.

        Nothing is frozen under differentiation, since the derivative may not have converged.
        """
        new, same = state.belief.covariance, (observed == self.observed).all()
        roundings = jnp.clip(self.age >> 3, _FEWEST, _MOST)
        tolerance = roundings.astype(state.mean.dtype) * epsilon(state.mean)
        summary, scales = lax.stop_gradient(new).summary()
        near = same & (abs(summary - self.reference) <= tolerance * scales).all()
        held = near & (self.calm >= 2 * roundings) & can_skip() & ~is_differentiated(new)
        reference = jnp.where(near, self.reference, summary)
        calm, age = (jnp.where(ok, x + ~held, 0) for ok, x in [(near, self.calm), (same, self.age)])
        covariance = jax.tree.map(partial(jnp.where, held), before.belief.covariance, new)
        return Convergence(reference, calm, age, observed), _with_covariance(state, covariance)


def _with_covariance(state: GaussianState, covariance: Form) -> GaussianState:
    return replace(state, belief=state.belief._replace(covariance=covariance))


# Under a derivative nothing is frozen, so the mark is left out there.
_marked = jax.custom_jvp(rarely_changing)
_marked.defjvp(lambda primals, tangents: (*primals, *tangents))
