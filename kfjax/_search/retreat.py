"""A last look back from a plateau, before a search counts as converged.

A parameter that has run far out along a logarithm or a tanh has no slope left to bring it back,
although the loss may be lower further in. So each parameter that hardly matters is tried at a
quarter of its distance from the start, then at a sixteenth, and so on, until the loss clearly
rises. If the loss falls instead, the descent begins again from there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import subprogram
from kfjax._linalg import epsilon
from kfjax._search.descent import ALONE, Descent, magnitude
from kfjax._search.line import Point, choose

_TRIES = 12  # for each parameter, which bring it back from 10⁷ times its proper distance
_ROUNDINGS = 256  # A gain must be four times the noise that the line search allows for.


class Search(NamedTuple):
    """An optimizer that checks for plateaus: evaluate the loss at `wanted`, and pass it to `told`.

    Once the descent has converged, each parameter that hardly affects the loss retreats: it is
    tried ever nearer its start. If the loss falls, the descent begins again from there.

    Attributes:
        descent: The state of the underlying optimizer, which holds the current point.
        start: The first vector of parameters.
        pending: A mask of the parameters that have yet to retreat. The first is being tried.
        share: The part of its distance from the start that this parameter keeps in the next try.
        correction: A Newton step for the other parameters, if the last try showed that they must
            follow along a ridge. Otherwise zero.
    """

    descent: Descent
    start: Array
    pending: Array
    share: Array
    correction: Array

    @classmethod
    def at(cls, x: Array) -> "Search":
        return cls(
            Descent.at(x), x, jnp.zeros(x.shape, bool), jnp.ones_like(x[0]) / 4, jnp.zeros_like(x)
        )

    @property
    def ended(self) -> Array:
        return self.descent.ended & ~self.pending.any()

    @property
    def wanted(self) -> Array:
        x = self.descent.point.x
        back = jnp.where(
            self._current, self.start + self.share * (x - self.start), x + self.correction
        )
        return jnp.where(self.pending.any(), back, self.descent.line.wanted)

    def told(self, tried: Point, tol: Any) -> "Search":
        """Return the optimizer's next state, given its latest evaluation of the loss, `tried`.

        `tried` holds the parameters `self.wanted`, and the loss and gradient there. A decrease
        under the fraction `tol` of the loss counts as none, so it neither prolongs nor restarts the
        descent. If `tol` is None, the limit is near the loss's rounding error.
        """
        if len(tried.x) > ALONE:  # Shared probes don't measure each parameter's own scale.
            return self._replace(descent=self.descent.told(tried, tol))
        return subprogram(lambda own, tried: own._advance(tried, tol), (self, tried), len(tried.x))

    @property
    def _current(self) -> Array:
        return self.pending & (jnp.cumsum(self.pending) == 1)

    def _advance(self, tried: Point, tol: Any) -> "Search":
        old, size = self.descent, magnitude(self.descent.point, self.descent.start)
        modest, rise = 16 * epsilon(size) ** 0.5 * size, tried.loss - old.point.loss
        negligible = size * jnp.maximum(_ROUNDINGS * epsilon(size), 0 if tol is None else tol)
        gains = self.pending.any() & tried.is_finite() & (rise < -negligible)

        new = choose(gains, Descent.at(tried.x)._replace(steps=old.steps + 1), old).told(tried, tol)
        distances, scales = abs(new.point.x - self.start), new.curvature.scales
        flat = (distances > 0) & ((scales == 0) | (distances < scales * jnp.sqrt(4 * modest)))
        descended = Search.at(self.start)._replace(descent=new, pending=flat & new.converged)

        slopes = jnp.where(self._current, 0, tried.gradient * old.curvature.scales)
        again = (rise - (slopes**2).sum() / 2 < -negligible) & ~self.correction.any()
        again &= tried.is_finite() & (slopes * old.curvature.scales).any()
        done = ~again & (~(rise <= modest) | (self.share <= 4.0**-_TRIES))
        retreated = self._replace(
            pending=self.pending & ~(done & self._current),
            share=jnp.where(again, self.share, jnp.where(done, 1, self.share) / 4),
            correction=jnp.where(again, -slopes * old.curvature.scales, 0),
        )
        return choose(self.pending.any() & ~gains, retreated, descended)
