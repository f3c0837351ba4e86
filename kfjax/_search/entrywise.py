"""Newton's method for a sum of log-densities, each of one entry of s, plus a Gaussian prior.

The search uses only derivatives, since for large counts the changes of a log-density's value are
mostly rounding error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import epsilon, ratio, underflow_limit

_TRIES = 100  # the most iterations of an inner loop, none of which calls `newton`


class Slopes(NamedTuple):
    """The derivatives of the measurements' log-densities log p(zᵢ | sᵢ), all shaped like `s`.

    Attributes:
        s: The signal H x + offset at which they are taken.
        g: The first derivatives by sᵢ.
        curvature: The second derivatives by sᵢ, negated.
    """

    s: Array
    g: Array
    curvature: Array

    @property
    def w(self) -> Array:
        """The precisions max(|curvature|, (ε g)²) of a Newton step's Gaussian pseudo-measurements.

        g and −curvature are each log-density's first and second derivative, and ε is the machine
        epsilon. A precision that underflows or isn't finite is 0.
        """
        w = jnp.maximum(abs(self.curvature), lax.stop_gradient(epsilon(self.g) * self.g) ** 2)
        return jnp.where((w > underflow_limit(w)) & (w < jnp.inf), w, 0)


class Density(NamedTuple):
    """The measurements' log-densities as a function of the signal s = H x + offset.

    `terms(s)` is shaped like s. Its entry i is log p(zᵢ | sᵢ), or 0 if zᵢ is missing.
    """

    terms: Callable[[Array], Array]

    def slope(self, s: Array) -> Array:
        return jax.grad(lambda s: self.terms(s).sum())(s)

    def at(self, s: Array) -> Slopes:
        return Slopes(s, *jax.jvp(self.slope, (s,), (-jnp.ones_like(s),)))

    def is_entrywise(self, at: Slopes) -> Array:
        """Return whether each log-density seems to depend only on its own entry of s, at `at.s`.

        The Hessian H of their sum is then diagonal. So −(H v) / v, for one vector v that varies
        along axis 1 of s, must match `at.curvature`, which is −H 1, to about 1%.
        """
        uneven = 2 + jnp.cos(lax.broadcasted_iota(at.s.dtype, at.s.shape, 1))
        found = jax.jvp(self.slope, (at.s,), (-uneven,))[1] / uneven
        sizes = abs(found) + abs(at.g) ** 2 + abs(at.curvature).max(initial=0)
        return ~(abs(found - at.curvature) > 0.01 * sizes).any()


class Estimate(NamedTuple):
    """An iterate of the search for the posterior mode.

    Attributes:
        x: The states.
        s: The signal H x + offset, on which the measurements' log-densities depend.
        pull: The gradient of the negative log prior with respect to s.
    """

    x: Array
    s: Array
    pull: Array


class Mode(NamedTuple):
    """The state of Newton's search for the posterior mode.

    Attributes:
        estimate: The current states x and their signal s = H x + offset.
        slopes: The measurement log-densities' derivatives by s, from which the next step starts.
        unsettled: The absolute change of each curvature `slopes.w` over the last undamped step, or
            0 where that is at most √(200 ε) of the curvature. Convergence requires about 0.
        found: Whether the search has converged.
        steps: The number of Newton steps taken.
    """

    estimate: Estimate
    slopes: Slopes
    unsettled: Array
    found: Array
    steps: Array


def find_mode(density: Density, prior: Estimate, newton: Callable[..., Any], most: int) -> Mode:
    """Search for the posterior mode of states x by damped Newton steps, and return the last state.

    The result holds the estimate, whether it converged, and the number of steps. It has converged
    once a full step ends where the log posterior's gradient by s is within about √(200 ε w) of 0,
    and leaves the curvatures w nearly unchanged.

    Args:
        density: The measurements' log-densities, one for each entry of the signal s = H x + offset.
        prior: The mean of the Gaussian prior, as x and s, at which the search starts.
        newton: `newton(y, w)` returns the most likely (x, s) under the prior, given independent
            Gaussian measurements y of s with the precisions w.
        most: The largest number of steps.
    """
    # A step of this size leaves an error of about half its square, which is a hundred roundings.
    tolerance = (200 * epsilon(prior.s)) ** 0.5

    def advance(mode: Mode) -> Mode:
        (s, g, _), w = mode.slopes, mode.slopes.w
        x, new = newton(s + ratio(g, w), w)
        full, after = Estimate(x, new, jnp.where(w > 0, g, 0) - w * (new - s)), density.at(new)
        rounding = 16 * epsilon(s) * (w * abs(new) + abs(g))
        level = (
            abs(after.g - full.pull)
            <= tolerance * jnp.sqrt(w) + rounding + underflow_limit(w) ** 0.5
        )
        change = jnp.where(abs(after.w - w) <= tolerance * w, 0, abs(after.w - w))
        found = (level & (change <= epsilon(w) * (w.max(initial=0) + 16 * g**2))).all()
        estimate, after = _damped(density, mode.estimate, full, after, found)
        return Mode(estimate, after, change, found, mode.steps + 1)

    start = Mode(prior, _near_peaks(density, prior.s), prior.pull, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda mode: ~mode.found & (mode.steps < most), advance, start)


def _near_peaks(density: Density, s: Array) -> Slopes:
    """Return the log-densities' derivatives at a point near their peaks, found by starting at s.

    Each entry moves, if possible, to within about a standard deviation of its log-density's peak.
    Each step assumes that the curvature changes exponentially, as it does for a log rate or a log
    variance. A plain Newton step would overshoot a count of a million by about a million.
    """

    def distance(at: Slopes) -> Array:
        return jnp.where(at.curvature > 0, abs(at.g) / jnp.sqrt(at.curvature), jnp.nan)

    def advance(carry: tuple[Slopes, Array, Array]) -> tuple[Slopes, Array, Array]:
        at, moves, tries = carry
        growth = jax.jvp(density.at, (at.s,), (jnp.ones_like(s),))[1].curvature / at.curvature
        newton = at.g / at.curvature
        bend = jnp.maximum(growth * newton, -0.95)  # Beyond −1 there is no peak, as for a zero.
        tried = density.at(at.s + newton * jnp.where(bend == 0, 1, jnp.log1p(bend) / bend))
        moves &= (distance(tried) < 0.9 * distance(at)) & (tried.curvature < jnp.inf)
        at = Slopes(*(jnp.where(moves, *pair) for pair in zip(tried, at)))
        return at, moves & (distance(at) > 1), tries + 1

    start = (first := density.at(s)), distance(first) > 1, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1].any() & (carry[2] < _TRIES), advance, start)[0]


def _damped(
    density: Density, old: Estimate, full: Estimate, slopes: Slopes, trusted: Array
) -> tuple[Estimate, Slopes]:
    """Shorten the Newton step from `old` to `full` by halving, until the log posterior rises.

    Return the estimate at the step's end, and the derivatives of the measurements' log-densities,
    `density`, there. `slopes` holds those at `full`. If `trusted` is true, the whole step is taken.

    A step is accepted if the log posterior's derivatives along it, at its middle and its end, have
    a sum ≥ 0, and the curvature at its end is finite. For a concave log-density those are the least
    slopes of the two halves. After 100 halvings it is accepted anyway.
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
