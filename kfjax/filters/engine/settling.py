"""A fixed model's covariance stops changing, and is then held, so that its work can be skipped.

Rounding keeps it trembling. It has settled once it has stayed within k roundings of one value for
2 k steps. Whatever creeps more slowly than that, each step's own rounding would lose as well. k
grows with the time since the gaps last changed, so a covariance that trembles more settles later.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import can_skip, seldom
from kfjax._linalg import epsilon, is_differentiated

_FEWEST, _MOST = 4, 128  # roundings


class Settling(NamedTuple):
    """The outline has been near `reference` for `calm` steps, of `age` with these gaps."""

    reference: Array
    calm: Array
    age: Array
    observed: Array

    @classmethod
    def start(cls, state: Any, z: Array) -> "Settling":
        outline = jnp.zeros_like(state.belief.stored.outline()[0])
        return cls(outline, jnp.int32(0), jnp.int32(0), jnp.zeros(z.shape[1], bool))

    def marked(self, state: Any, first: Array) -> tuple["Settling", Any, Array]:
        """All that a covariance's step depends on but the gaps, marked as rarely changing."""
        own, lasting, first = _seldom((self, state.belief.lasting(), first))
        return own, replace(state, belief=state.belief.with_lasting(lasting)), first

    def after(self, before: Any, state: Any, observed: Array) -> tuple["Settling", Any]:
        """The state to go on from. A derivative may not have settled, so then nothing is held."""
        new, same = state.belief.stored, (observed == self.observed).all()
        roundings = jnp.clip(self.age >> 3, _FEWEST, _MOST)
        tolerance = roundings.astype(state.mean.dtype) * epsilon(state.mean)
        outline, scales = lax.stop_gradient(new).outline()
        near = same & (abs(outline - self.reference) <= tolerance * scales).all()
        held = near & (self.calm >= 2 * roundings) & can_skip() & ~is_differentiated(new)
        reference = jnp.where(near, self.reference, outline)
        calm, age = (jnp.where(ok, x + ~held, 0) for ok, x in [(near, self.calm), (same, self.age)])
        lasting = before.belief.lasting(), state.belief.lasting()
        belief = state.belief.with_lasting(jax.tree.map(partial(jnp.where, held), *lasting))
        return Settling(reference, calm, age, observed), replace(state, belief=belief)


# Under a derivative nothing is held, so the mark is left out there.
_seldom = jax.custom_jvp(seldom)
_seldom.defjvp(lambda primals, tangents: (*primals, *tangents))
