"""The default search: sweeps of probes, with L-BFGS between them. No unit matters to either.

A probe is a search along one parameter. It measures that one's scale, crosses a plateau, and
slides along an edge of the valid region. So a sweep begins the search, and follows whenever L-BFGS
comes to rest, fails or is slow. The search ends with a sweep that gains nothing.

Many parameters share a few probes. Those measure less well, so they wait until they are needed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler import alone
from kfjax._linalg import epsilon, ratio
from kfjax._search.lbfgs import Curvature, norm
from kfjax._search.line import Line, Outcome, Point, choose

_ALONE = 32  # parameters have a probe each. More share a few, which each move half of them.
_SHARED = 12
_FINER = 1 / 1024  # of the loss's rounding: a gain with which a narrow valley may begin
_CREEPING = 6  # steps in a row that gain less than a rounding show that none has begun
_SLOW = 64  # steps, after which the scales are measured again, and again at each doubling


class Descent(NamedTuple):
    """A machine that is told the loss at each point that it has `wanted`.

    Attributes:
        start: The first point.
        probe: The number of the current one. After the last, it counts on while L-BFGS creeps.
        gain: What this sweep has gained.
        swept: The loss after the last one.
        rested: Whether L-BFGS could gain no more before this one.
        level: Whether none of its probes has been blocked.
        steps: Those of L-BFGS, and the sweeps.
    """

    start: Point
    line: Line
    curvature: Curvature
    probe: Array
    gain: Array
    swept: Array
    rested: Array
    level: Array
    steps: Array
    ended: Array

    @classmethod
    def at(cls, x: Array) -> "Descent":
        zero, none = jnp.zeros_like(x[0]), jnp.zeros_like(x)
        start, no = Point(x, zero, none), zero > 0
        fields = Line.start(start, none), Curvature.of(none), jnp.int32(-1), zero, zero + jnp.inf
        return cls(start, *fields, no, no, jnp.int32(0), no)

    @property
    def point(self) -> Point:
        return self.line.origin

    @property
    def converged(self) -> Array:
        # So far out, a gradient may merely underflow.
        near = abs(self.point.x) < jnp.finfo(self.gain.dtype).max ** 0.9
        return self.ended & self.level & near.all()

    def told(self, tried: Point, tol: Any) -> "Descent":
        """Take the evaluation in. A gain is negligible below any fraction `tol` of the loss."""
        if len(tried.x) > _ALONE:
            return self._advance(tried, tol)
        return alone(lambda own, tried: own._advance(tried, tol), (self, tried), len(tried.x))

    def _advance(self, tried: Point, tol: Any) -> "Descent":
        masks, fresh = _masks(len(tried.x)), self.probe < 0
        start = choose(fresh, tried, self.start)
        size = magnitude(choose(fresh, tried, self.point), start)
        clear = epsilon(size) ** 0.5 * jnp.where(size > 0, size, 1)  # a change far above rounding
        probing = self.probe < len(masks)
        default = epsilon(size) * jnp.where(probing, 1, _FINER)
        negligible = size * (default if tol is None else tol)
        modest = jnp.where(probing, 16 * clear, jnp.inf)
        line, outcome = self.line.advance(tried, negligible, modest)

        # Slopes tell a gain finer than the loss does, but not over the length of a probe.
        old = line.origin
        quiet = jnp.where(probing, (old.loss - line.near.loss) / 4, line.gain) <= negligible
        new = choose(fresh, tried, choose(probing & quiet, old, line.near))
        scales = self.curvature.scales
        measured = jnp.where(self._mask(self.probe), _measured(old, tried, outcome, scales), scales)
        if len(tried.x) > _ALONE:
            measured = jnp.where(fresh, jnp.maximum(norm(tried.gradient), 1) ** -0.5, measured)
        stepped = self.curvature.remember(new.x - old.x, new.gradient - old.gradient)
        curvature = choose(probing, Curvature.of(measured), stepped)

        probe = jnp.where(probing | (line.gain <= epsilon(size) * size), self.probe + 1, len(masks))
        quiet |= probe == len(masks) + _CREEPING
        probe = jnp.where(fresh & (len(tried.x) > _ALONE), len(masks), probe)
        last = probing & ~fresh & (probe == len(masks))
        steps = self.steps + (last | ~probing)
        slow = (steps >= _SLOW) & (steps & (steps - 1) == 0)
        failed = ~(outcome.found | outcome.peak)
        probe = jnp.where(~probing & (quiet | failed | slow), 0, probe)
        gain = jnp.where(probe == 0, 0, self.gain + (old.loss - new.loss))
        level = (probe == 0) | (self.level & ~outcome.blocked)
        rests = (gain == 0) & self.rested
        ended = (last & (rests | (new.loss >= self.swept))) | ~new.is_finite()
        level &= new.is_finite() & (rests | ~ended)

        along = jnp.where(self._mask(probe), _probe(new, start, curvature.scales, clear), 0)
        direction = jnp.where(probe < len(masks), along, curvature.descent(new.gradient))
        swept = jnp.where(last, new.loss, self.swept)
        rested = jnp.where(probing, self.rested, quiet | failed)
        after = (
            Line.start(new, direction),
            curvature,
            probe,
            gain,
            swept,
            rested,
            level,
            steps,
            ended,
        )
        return choose(outcome.ended | fresh, Descent(start, *after), self._replace(line=line))

    def _mask(self, probe: Array) -> Array:
        masks = _masks(len(self.start.x))
        return (masks & (np.arange(len(masks)) == probe)[:, None]).any(0)


def magnitude(point: Point, start: Point) -> Array:
    """What a gain is relative to. A loss that tends to zero has only its descent to go by."""
    return jnp.maximum(abs(point.loss), jnp.minimum(1, abs(start.loss - point.loss)))


def _masks(count: int) -> np.ndarray:
    """The parameters that each probe moves."""
    if count <= _ALONE:
        return np.eye(count, dtype=bool)
    halves = np.random.default_rng(0).random((_SHARED // 2, 1, count)) < 0.5
    return np.concatenate([halves, ~halves], 1).reshape(_SHARED, count)


def _probe(point: Point, start: Point, scales: Array, clear: Array) -> Array:
    """For each parameter a step that changes the loss clearly: downhill, or else to the start."""
    x, slopes = point.x, abs(point.gradient)
    guess = jnp.fmin(256 * clear / slopes, jnp.where(x == 0, jnp.inf, abs(x) / 2))
    length = jnp.where(scales > 0, scales * jnp.sqrt(clear), guess)
    length = jnp.maximum(jnp.where(length < jnp.inf, length, 1), 4 * epsilon(x) * abs(x))
    return jnp.where(jnp.where(slopes > 0, point.gradient > 0, x > start.x), -length, length)


def _measured(origin: Point, tried: Point, outcome: Outcome, scales: Array) -> Array:
    """Each parameter's scale by a probe's last point: 1 over the root of its curvature."""
    s, y = abs(tried.x - origin.x), abs(tried.gradient - origin.gradient)
    found = ratio(jnp.sqrt(s), jnp.sqrt(y))
    sound = (outcome.found | outcome.peak) & jnp.isfinite(found)
    if len(s) <= _ALONE:
        return jnp.where(sound, found, 0)
    return jnp.where(
        sound & (s > 0), jnp.fmin(jnp.where(y > 0, found, jnp.inf), 16 * scales), scales
    )
