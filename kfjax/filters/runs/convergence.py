"""Freezing the converged covariance of a fixed model, so that its computation can be skipped.

Rounding keeps a covariance from becoming exactly constant. It counts as converged once it has
stayed within k rounding errors of one value for 2 k steps. k grows with the time since the pattern
of missing entries last changed, so a covariance that fluctuates more is frozen later.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import can_skip, rarely_changing
from kfjax._linalg import epsilon, is_differentiated
from kfjax.filters.kalman.forms import Form

_FEWEST, _MOST = 4, 128  # the limits of k


class Convergence(NamedTuple):
    """The state of the test for whether a filter's covariance has stopped changing.

    Attributes:
        reference: A few numbers computed from an earlier covariance by its `summary` method.
        calm: For how many steps those numbers have stayed within rounding of `reference`.
        age: For how many steps `observed` has stayed the same. Like `calm`, it stops counting once
            the covariance has converged.
        observed: Which entries of z the last step observed.
    """

    reference: Array
    calm: Array
    age: Array
    observed: Array

    @classmethod
    def start(cls, covariance: Form, m: int) -> "Convergence":
        summary = jnp.zeros_like(covariance.summary()[0])
        return cls(summary, jnp.int32(0), jnp.int32(0), jnp.zeros(m, bool))

    def after(self, old: Form, new: Form, observed: Array) -> tuple["Convergence", Form]:
        """Return the updated convergence test, and the covariance to carry to the next step.

        That is `new`, the covariance after this step, or `old` once it has converged. `observed`
        marks this step's observed entries of z. Under differentiation the result is always `new`,
        since the derivative may not have converged.
        """
        same = (observed == self.observed).all()
        summary, scales = lax.stop_gradient(new).summary()
        roundings = jnp.clip(self.age >> 3, _FEWEST, _MOST)
        tolerance = roundings.astype(summary.dtype) * epsilon(summary)
        near = same & (abs(summary - self.reference) <= tolerance * scales).all()
        held = near & (self.calm >= 2 * roundings) & can_skip() & ~is_differentiated(new)
        reference = jnp.where(near, self.reference, summary)
        calm, age = (jnp.where(ok, x + ~held, 0) for ok, x in [(near, self.calm), (same, self.age)])
        covariance = jax.tree.map(partial(jnp.where, held), old, new)
        return Convergence(reference, calm, age, observed), covariance


# This marks the inputs of a covariance's step as rarely changing. Under a derivative nothing is
# frozen, so the mark is left out there.
marked = jax.custom_jvp(rarely_changing)
marked.defjvp(lambda primals, tangents: (*primals, *tangents))
