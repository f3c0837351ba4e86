"""The default optimizer: coordinate search alternating with L-BFGS, both invariant to units.

A probe is a line search along one parameter, and a sweep runs every probe once. A probe measures
its parameter's scale, crosses plateaus, and slides along an edge of the valid region. So a sweep
begins the search, and follows whenever L-BFGS stalls, fails or is slow. The search ends with a
sweep that gains nothing.

With many parameters, each of a few shared probes moves about half of them. Shared probes measure
scales less well, so the search then begins with L-BFGS.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._linalg import epsilon, ratio
from kfjax._search.lbfgs import Curvature, norm
from kfjax._search.line import Line, Outcome, Point, choose

ALONE = 32  # the most parameters that get a probe each
_SHARED = 12  # the number of probes that more parameters share
_FINER = 1 / 1024  # L-BFGS pursues gains this far below rounding, in case of a narrow valley.
_CREEPING = 6  # L-BFGS has stalled after this many steps in a row that gain less than a rounding.
_SLOW = 64  # steps, after which the scales are measured again, and again at each doubling


class Descent(NamedTuple):
    """The optimizer as a state machine: evaluate the loss at `line.wanted`, and pass it to `told`.

    It alternates L-BFGS with sweeps. A sweep runs every probe once, and a probe is a line search
    along one parameter, or along a group if there are many.

    Attributes:
        start: The first point.
        line: The current line search, whose origin is the current point.
        curvature: The L-BFGS estimate of the inverse Hessian.
        probe: The index of the current probe, or −1 before the first evaluation. During L-BFGS it
            is the number of probes, plus the number of steps in a row that lowered the loss by no
            more than its rounding error.
        gain: The decrease of the loss since the latest sweep began.
        swept: The loss after the last complete sweep.
        rested: Whether L-BFGS had stalled or failed before the current sweep.
        level: Whether no line search has been blocked by an edge of the valid region since the
            latest sweep began. Once the search has `ended`, it also requires a stop at a finite
            point where L-BFGS had stalled.
        steps: The number of L-BFGS steps plus the number of sweeps.
        ended: Whether the search is over, since a sweep gained nothing or the point isn't finite.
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
        # Where one rounding of a parameter changes the whole loss, a search stalls anywhere.
        jumps = abs(self.point.gradient * self.point.x) * epsilon(self.gain)
        smooth = jumps <= jnp.maximum(abs(self.point.loss), 1)
        return self.ended & self.level & (near & smooth).all()

    def told(self, tried: Point, tol: Any) -> "Descent":
        """Return the optimizer's next state, given the loss and gradient at `line.wanted`.

        A decrease of the loss is negligible below the fraction `tol` of the loss, or near the
        rounding error if `tol` is None.
        """
        masks, fresh = _masks(len(tried.x)), self.probe < 0
        start = choose(fresh, tried, self.start)
        size = magnitude(choose(fresh, tried, self.point), start)
        clear = epsilon(size) ** 0.5 * jnp.where(size > 0, size, 1)  # a change far above rounding
        probing = self.probe < len(masks)
        default = epsilon(size) * jnp.where(probing, 1, _FINER)
        negligible = size * (default if tol is None else tol)
        modest = jnp.where(probing, 16 * clear, jnp.inf)
        line, outcome = self.line.advance(tried, negligible, modest)

        # Slopes resolve smaller gains than the loss does, but not over the length of a probe.
        old = line.origin
        quiet = jnp.where(probing, (old.loss - line.near.loss) / 4, line.gain) <= negligible
        new = choose(fresh, tried, choose(probing & quiet, old, line.near))
        scales = self.curvature.scales
        measured = jnp.where(self._mask(self.probe), _measured(old, tried, outcome, scales), scales)
        if len(tried.x) > ALONE:
            measured = jnp.where(fresh, jnp.maximum(norm(tried.gradient), 1) ** -0.5, measured)
        stepped = self.curvature.remember(new.x - old.x, new.gradient - old.gradient)
        curvature = choose(probing, Curvature.of(measured), stepped)

        probe = jnp.where(probing | (line.gain <= epsilon(size) * size), self.probe + 1, len(masks))
        quiet |= probe == len(masks) + _CREEPING
        probe = jnp.where(fresh & (len(tried.x) > ALONE), len(masks), probe)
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
        """Return a mask of the parameters that the coordinate line search number `probe` moves.

        It is all False for a number out of range, as during L-BFGS.
        """
        masks = _masks(len(self.start.x))
        return (masks & (np.arange(len(masks)) == probe)[:, None]).any(0)


def magnitude(point: Point, start: Point) -> Array:
    """Return the scale of the loss, by which relative tolerances are multiplied.

    It is |loss|, but at least min(1, decrease since `start`), because a loss may tend to zero.
    """
    return jnp.maximum(abs(point.loss), jnp.minimum(1, abs(start.loss - point.loss)))


def _masks(count: int) -> np.ndarray:
    """Return a mask (searches, count) of the parameters that each coordinate line search moves.

    Up to `ALONE` parameters get a search each. More share `_SHARED` searches, of random halves.
    """
    if count <= ALONE:
        return np.eye(count, dtype=bool)
    halves = np.random.default_rng(0).random((_SHARED // 2, 1, count)) < 0.5
    return np.concatenate([halves, ~halves], 1).reshape(_SHARED, count)


def _probe(point: Point, start: Point, scales: Array, clear: Array) -> Array:
    """Return for each parameter a trial step that should change the loss by about `clear` or more.

    `scales` holds 1 / √curvature, or 0 where unknown. The step's length is scales · √clear or, if
    the scale is unknown, the lesser of 256 clear / |gradient| and a nonzero |x| / 2, or else 1. It
    is at least 4 ε |x|. The step points downhill, or toward `start` where the gradient is zero.
    """
    x, slopes = point.x, abs(point.gradient)
    guess = jnp.fmin(256 * clear / slopes, jnp.where(x == 0, jnp.inf, abs(x) / 2))
    length = jnp.where(scales > 0, scales * jnp.sqrt(clear), guess)
    length = jnp.maximum(jnp.where(length < jnp.inf, length, 1), 4 * epsilon(x) * abs(x))
    return jnp.where(jnp.where(slopes > 0, point.gradient > 0, x > start.x), -length, length)


def _measured(origin: Point, tried: Point, outcome: Outcome, scales: Array) -> Array:
    """Estimate each parameter's scale, 1 / √curvature, from a coordinate line search.

    The curvature is the gradient's secant from `origin` to `tried`, the search's last point. If the
    search failed, the scale is 0. With more than `ALONE` parameters, which are searched in groups,
    a failure keeps the old `scales` instead, and a scale grows at most 16-fold.
    """
    s, y = abs(tried.x - origin.x), abs(tried.gradient - origin.gradient)
    found = ratio(jnp.sqrt(s), jnp.sqrt(y))
    sound = (outcome.found | outcome.peak) & jnp.isfinite(found)
    if len(s) <= ALONE:
        return jnp.where(sound, found, 0)
    return jnp.where(
        sound & (s > 0), jnp.fmin(jnp.where(y > 0, found, jnp.inf), 16 * scales), scales
    )
