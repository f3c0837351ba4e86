"""Newton's method for a sum of log-densities, each of one entry of s, plus a Gaussian prior.

It goes by slopes alone. The values of a density of large counts are mostly rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import epsilon, faint, ratio

_TRIES = 100  # of a length, none of which needs a Newton step


class Slopes(NamedTuple):
    """At s the log-densities have the slopes g, and minus the second derivatives `curvature`."""

    s: Array
    g: Array
    curvature: Array

    @property
    def w(self) -> Array:
        """A curvature for a step: positive, so that it leads uphill, or else 0 with no slope."""
        w = jnp.maximum(abs(self.curvature), lax.stop_gradient(epsilon(self.g) * self.g) ** 2)
        return jnp.where((w > faint(w)) & (w < jnp.inf), w, 0)


class Density(NamedTuple):
    """`terms(s)` are the log-densities, which are 0 for the entries that aren't observed."""

    terms: Callable[[Array], Array]

    def slope(self, s: Array) -> Array:
        return jax.grad(lambda s: self.terms(s).sum())(s)

    def at(self, s: Array) -> Slopes:
        return Slopes(s, *jax.jvp(self.slope, (s,), (-jnp.ones_like(s),)))

    def is_entrywise(self, at: Slopes) -> Array:
        """Whether the curvature along uneven changes is that of each entry by itself."""
        uneven = jnp.broadcast_to(
            2 + jnp.cos(jnp.arange(at.s.shape[1], dtype=at.s.dtype)), at.s.shape
        )
        found = jax.jvp(self.slope, (at.s,), (-uneven,))[1] / uneven
        sizes = abs(found) + abs(at.g) ** 2 + abs(at.curvature).max(initial=0)
        return ~(abs(found - at.curvature) > 0.01 * sizes).any()


class Estimate(NamedTuple):
    """States x, their signal s, and the `pull` of the prior on s: minus its log-density's slope."""

    x: Array
    s: Array
    pull: Array


class Mode(NamedTuple):
    """Where a search is.

    Attributes:
        slopes: Those for the next step.
        unsettled: How much the last step has changed each curvature, if it has much.
    """

    estimate: Estimate
    slopes: Slopes
    unsettled: Array
    found: Array
    steps: Array


class _Climb(NamedTuple):
    """Each entry's way to its own peak, and whether a step has `passed` one."""

    at: Slopes
    step: Array
    passed: Array
    tries: Array


def find_mode(density: Density, prior: Estimate, newton: Callable[..., Any], most: int) -> Mode:
    """`newton(y, w)` gives the best x and s for measurements y of s with the precisions w."""
    tolerance = epsilon(prior.s) ** (1 / 3)  # of a step, which leaves an error of its square

    def advance(mode: Mode) -> Mode:
        (s, g, _), w = mode.slopes, mode.slopes.w
        x, new = newton(s + ratio(g, w), w)
        full, after = Estimate(x, new, jnp.where(w > 0, g, 0) - w * (new - s)), density.at(new)
        rounding = 16 * epsilon(s) * (w * abs(new) + abs(g))
        level = abs(after.g - full.pull) <= tolerance * jnp.sqrt(w) + rounding + faint(w) ** 0.5
        change = jnp.where(abs(after.w - w) <= tolerance * w, 0, abs(after.w - w))
        found = (level & (change <= epsilon(w) * (w.max(initial=0) + 16 * g**2))).all()
        estimate, after = _damped(density, mode.estimate, full, after, found)
        return Mode(estimate, after, change, found, mode.steps + 1)

    start = Mode(prior, _near_peaks(density, prior.s), prior.pull, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda mode: ~mode.found & (mode.steps < most), advance, start)


def _near_peaks(density: Density, s: Array) -> Slopes:
    """Each entry goes uphill by itself to about its own peak, or stays if it finds none."""

    def is_far(at: Slopes) -> Array:
        return (at.g**2 > abs(at.curvature)) & (at.curvature != 0)

    def moves(climb: _Climb) -> Array:
        return is_far(climb.at) & (abs(climb.step) > abs(climb.at.s - s) / 100)

    def advance(climb: _Climb) -> _Climb:
        at, step, passed, tries = climb
        tried = density.at(at.s + step)
        beyond, sound = (
            tried.g * step < 0,
            moves(climb) & jnp.isfinite(tried.g**2 + tried.curvature),
        )
        better = sound & (~beyond | (tried.g**2 <= tried.curvature))
        step = jnp.where(better, 2 * step, step / 3)
        return _Climb(_where(better, tried, at), step, passed | (sound & beyond), tries + 1)

    first = density.at(s)
    start = _Climb(first, ratio(first.g, first.w), jnp.zeros(s.shape, bool), jnp.int32(0))
    last = lax.while_loop(lambda climb: moves(climb).any() & (climb.tries < _TRIES), advance, start)
    return _where(last.passed | ~is_far(last.at), last.at, first)


def _where(chosen: Array, a: Slopes, b: Slopes) -> Slopes:
    return Slopes(*(jnp.where(chosen, *pair) for pair in zip(a, b)))


def _damped(
    density: Density, old: Estimate, full: Estimate, slopes: Slopes, trusted: Array
) -> tuple[Estimate, Slopes]:
    """The step is halved until its slopes halfway and at the end add up to a gain.

    For a concave density they are the least that each half can have.
    """

    def halfway(end: Estimate) -> Estimate:
        return jax.tree.map(lambda a, b: a + (b - a) / 2, old, end)

    def overshoots(carry: tuple[Estimate, Slopes, Array]) -> Array:
        end, at, tries = carry
        middle = halfway(end)
        uphill = (at.g - end.pull) + (density.slope(middle.s) - middle.pull)
        gains = (uphill * (end.s - old.s)).sum() >= 0
        return ~trusted & ~(gains & jnp.isfinite(at.curvature).all()) & (tries < _TRIES)

    def halve(carry: tuple[Estimate, Slopes, Array]) -> tuple[Estimate, Slopes, Array]:
        return (middle := halfway(carry[0])), density.at(middle.s), carry[2] + 1

    return lax.while_loop(overshoots, halve, (full, slopes, jnp.int32(0)))[:2]
