"""A search along one line, as a machine that asks for one evaluation at a time.

In a loop of its own it would make every member of a batch wait for the slowest one at every step.
It assumes nothing of the first length: lengths grow and shrink ever faster until they bracket.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._linalg import epsilon, ratio

_TRIES = 30
_DECREASE, _CURVATURE = 0.1, 0.9  # Wolfe's constants. The first keeps a step off a plateau.
_NOISE = 64  # roundings, which a long sum of log-likelihoods may be off by


class Point(NamedTuple):
    """A vector, and the loss and its gradient there."""

    x: Array
    loss: Array
    gradient: Array

    def is_finite(self) -> Array:
        return (
            jnp.isfinite(self.loss) & jnp.isfinite(self.x).all() & jnp.isfinite(self.gradient).all()
        )


class Outcome(NamedTuple):
    """What a line has come to.

    Attributes:
        found: Whether it has ended at a lower point, where the slope has eased.
        peak: Whether it has ended on a parabola that leaves nothing to gain.
        blocked: Whether it has ended at the edge of the valid region, while still descending.
    """

    ended: Array
    found: Array
    peak: Array
    blocked: Array


class Line(NamedTuple):
    """The search along origin.x + t direction.

    Attributes:
        near: The farthest point that was lower, at `low`, or else the origin.
        gain: How much lower it is.
        high: The nearest t that was too far.
        edge: Whether there was no value there.
    """

    origin: Point
    direction: Array
    near: Point
    gain: Array
    low: Array
    high: Array
    edge: Array
    t: Array
    tries: Array

    @classmethod
    def start(cls, origin: Point, direction: Array) -> "Line":
        zero = jnp.zeros_like(origin.loss)
        return cls(origin, direction, origin, zero, zero, zero + jnp.inf, zero > 0, zero + 1, zero)

    @property
    def wanted(self) -> Array:
        """Where to evaluate next."""
        return self.origin.x + self.t * self.direction

    def advance(self, tried: Point, negligible: Array, modest: Array) -> tuple["Line", Outcome]:
        """Take the evaluation in.

        Args:
            negligible: A gain that isn't searched for.
            modest: A rise so small that it can't be a wall beyond a plateau and its valley.
        """
        origin, t, finite = self.origin, self.t, tried.is_finite()
        first, last, slope = (dot(x.gradient, self.direction) for x in (origin, self.near, tried))
        noise, rise = _NOISE * epsilon(t) * abs(origin.loss), tried.loss - origin.loss
        # Where rounding hides the change, the slopes tell it (Hager and Zhang, 2005).
        by_slopes = (t - self.low) * (last + slope) / 2 - self.gain
        hidden = abs(rise) <= noise
        flat = hidden & (by_slopes < -4 * noise) & (abs(slope) <= _DECREASE * -first)
        rise = jnp.where(hidden & (abs(by_slopes) <= 4 * noise), by_slopes, rise)
        lower = finite & (rise <= _DECREASE * t * first) & (rise <= noise - self.gain)
        found = lower & (slope > _CURVATURE * first)

        width, climb = t - self.low, rise + self.gain
        drop = -last * width
        lowest = ratio(drop, 2 * (climb + drop))  # on a parabola, as a fraction of the width
        rounded = (climb <= modest) & (slope > 0) & (slope * width <= 3 * climb + drop)
        peak = finite & ~lower & rounded & (drop * lowest <= 2 * negligible)

        near, gain, low = choose(lower, (tried, -rise, t), (self.near, self.gain, self.low))
        high, edge = choose(lower, (self.high, self.edge), (t, ~finite))
        secant = jnp.where(slope > first, first / (first - slope), jnp.inf)
        longer = t * jnp.fmin(secant, 4 * 2**self.tries)
        shorter = t * jnp.fmin(jnp.fmax(lowest * finite, 0.1 / 8**self.tries), 0.5)
        between = jnp.where(high > 8 * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        t = jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, longer, between))
        line = Line(origin, self.direction, near, gain, low, high, edge, t, self.tries + 1)

        steep = -dot(near.gradient, self.direction) * (high - low) > negligible
        same = (line.wanted == near.x).all() & (high < jnp.inf)
        closed = same | ((high - low < high / 64) & ~steep)
        spent = ~(found | peak) & (flat | closed | (line.tries == _TRIES) | ~jnp.isfinite(first))
        return line, Outcome(found | peak | spent, found, peak, spent & edge & (first < 0) & ~flat)


def choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)
