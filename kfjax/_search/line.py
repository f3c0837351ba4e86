"""A line search, written as a state machine that asks for one evaluation at a time.

In a loop of its own, the line search would make every batch element wait for the slowest at every
step. The first step length may be far off: lengths grow or shrink ever faster until they bracket a
minimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._linalg import epsilon, ratio

_TRIES = 30
_DECREASE, _CURVATURE = 0.1, 0.9  # Wolfe's constants. The first keeps a step off a plateau.
_NOISE = 64  # the number of roundings by which a long sum of log-likelihoods may be off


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
    """The status of a line search after an evaluation.

    Attributes:
        ended: Whether the search is over, for one of the reasons below or because it gave up. It
            gives up after 30 tries, once its bracket has closed, on a plateau, or if the slope at
            its origin isn't finite.
        found: Whether the search ended at a point that meets the Wolfe conditions.
        peak: Whether the search ended because a fitted parabola promises only a negligible gain.
        blocked: Whether the search ended at the edge of the valid region, while still descending.
    """

    ended: Array
    found: Array
    peak: Array
    blocked: Array


class Line(NamedTuple):
    """The state of a line search for a lower loss along origin.x + t · direction, for t > 0.

    Attributes:
        origin: The parameters, loss and gradient at t = 0.
        near: The farthest point with a sufficient (Armijo) decrease so far, or else the origin.
        gain: The decrease of the loss from the origin to `near`.
        low: The t of `near`.
        high: The smallest t tried that gave no sufficient decrease, or inf.
        edge: Whether `high` seems to lie beyond the valid region: the loss or gradient there isn't
            finite, or the slope is still clearly negative, which suggests a jump of the loss.
        t: The step length to try next.
        tries: The number of evaluations so far.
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
        """The point at which to evaluate the loss next."""
        return self.origin.x + self.t * self.direction

    def advance(self, tried: Point, negligible: Array, modest: Array) -> tuple["Line", Outcome]:
        """Return the line search's next state, and whether and why the search has ended.

        Args:
            tried: The parameters `self.wanted`, with the loss and gradient there.
            negligible: The search ends if a fitted parabola, or the slope across a narrow bracket,
                promises no greater decrease of the loss than this.
            modest: The most by which the loss at `tried` may exceed that at the best point so far,
                for a parabola fitted between them to end the search. A steeper rise may hide a
                minimum that the parabola misses.
        """
        origin, t, finite = self.origin, self.t, tried.is_finite()
        first, last, slope = (dot(x.gradient, self.direction) for x in (origin, self.near, tried))
        noise, rise = _NOISE * epsilon(t) * abs(origin.loss), tried.loss - origin.loss
        # Where rounding hides the loss's change, integrate the slopes (Hager and Zhang, 2005).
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
        jumps = slope < -modest / 16  # The loss is no lower, although it clearly still falls.
        high, edge = choose(lower, (self.high, self.edge), (t, ~finite | jumps))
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
