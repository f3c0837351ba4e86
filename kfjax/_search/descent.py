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
        """Return the optimizer's next state, given its latest evaluation of the loss, `tried`.

        `tried` holds the parameters `self.line.wanted`, and the loss and gradient there. A decrease
        under the fraction `tol` of the loss is negligible: a coordinate search then discards its
        move, and L-BFGS gives way to coordinate searches. If `tol` is None, that fraction is the
        machine epsilon ε in a coordinate search, and ε / 1024 in L-BFGS.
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
        gain = jnp.where(fresh | (probe == 0), 0, self.gain + (old.loss - new.loss))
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
    """Return max(|point.loss|, min(1, |start.loss − point.loss|)), the scale of the loss.

    Relative tolerances are multiplied by it. The second term serves a loss that tends to zero.
    """
    return jnp.maximum(abs(point.loss), jnp.minimum(1, abs(start.loss - point.loss)))


def _masks(count: int) -> np.ndarray:
    """Return a boolean matrix (searches, count) whose row k marks what line search k moves.

    `count` is the number of parameters. Up to 32 get a search each, so the matrix is the identity.
    More share 12 searches: 6 fixed random halves, each followed by its complement.
    """
    if count <= ALONE:
        return np.eye(count, dtype=bool)
    halves = np.random.default_rng(0).random((_SHARED // 2, 1, count)) < 0.5
    return np.concatenate([halves, ~halves], 1).reshape(_SHARED, count)


def _probe(point: Point, start: Point, scales: Array, clear: Array) -> Array:
    """Return for each parameter the signed first step of a line search along it from `point`.

    `clear` is a change of the loss that is well above its rounding error, and the step is meant to
    cause at least about that much. `scales` holds each parameter's 1 / √curvature, or 0 if unknown.

    With x = `point.x`, the length is scales · √clear, or for an unknown scale min(256 clear /
    |gradient|, |x| / 2), without the second term if x is 0. An infinite length becomes 1, and the
    least is 4 ε |x|. The step points downhill. Where the gradient is zero, it is negative if x >
    `start.x`, the optimizer's first point, and otherwise positive.
    """
    x, slopes = point.x, abs(point.gradient)
    guess = jnp.fmin(256 * clear / slopes, jnp.where(x == 0, jnp.inf, abs(x) / 2))
    length = jnp.where(scales > 0, scales * jnp.sqrt(clear), guess)
    length = jnp.maximum(jnp.where(length < jnp.inf, length, 1), 4 * epsilon(x) * abs(x))
    return jnp.where(jnp.where(slopes > 0, point.gradient > 0, x > start.x), -length, length)


def _measured(origin: Point, tried: Point, outcome: Outcome, scales: Array) -> Array:
    """Return each parameter's scale, 1 / √curvature, as measured by one coordinate line search.

    The scale is √(|Δx| / |Δgradient|) between the search's `origin` and its last point, `tried`. It
    is 0 if it isn't finite, or if the search failed: neither `outcome.found` nor `outcome.peak`.

    More than 32 parameters are searched in groups. Then a failure, or a parameter that didn't move,
    keeps its previous scale from `scales`, and a new scale is at most 16 times the previous one.
    """
    s, y = abs(tried.x - origin.x), abs(tried.gradient - origin.gradient)
    found = ratio(jnp.sqrt(s), jnp.sqrt(y))
    sound = (outcome.found | outcome.peak) & jnp.isfinite(found)
    if len(s) <= ALONE:
        return jnp.where(sound, found, 0)
    return jnp.where(
        sound & (s > 0), jnp.fmin(jnp.where(y > 0, found, jnp.inf), 16 * scales), scales
    )
