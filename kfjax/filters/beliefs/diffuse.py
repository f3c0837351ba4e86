"""A start with states δ that nothing is known of (de Jong, 1991).

The filter runs as if δ were 0, and so stays finite. Its errors are affine in δ, which makes them
the rows of a least squares problem. Solving that beside the filter, and never adding its variances
to P, keeps the digits when early rows are all but dependent, as those of slow waves are.

The coordinates of δ turn as z comes in, so that each is either fixed, or free and never seen yet.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.types import Gaussian
from kfjax._compiler import sweep
from kfjax._linalg import (
    Factor,
    cancel,
    epsilon,
    flush,
    gram,
    identity,
    matmul,
    mirror,
    ratio,
    reciprocal,
    root,
)
from kfjax._linalg.floats import without_rounding
from kfjax._linalg.least_squares import Triangle
from kfjax.filters.beliefs.belief import Belief, Wrapper
from kfjax.filters.beliefs.records import Correction, Entries, Taken, Way
from kfjax.likelihood import LOG_TWO_PI

_DUST = 1e-14  # Such a share of a direction is what float64 leaves of a zero, as of cos(π / 2).
_TOO_SHORT = "z has too few measurements to fix the diffuse states, or the model hides one of them"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffuse:
    """A Gaussian, but with infinite variances for the states whose indices are in `unknown`."""

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]
    unknown: tuple[int, ...] = field(metadata={"static": True})


def diffuse(n: int, rest: Gaussian | None = None) -> Diffuse:
    """An `initial` for `Kalman` with n unknown states: the exact limit of a vague prior.

    While a state is unknown, its variance is `inf`. An entry of z that fixes a direction adds
    −log(2π F∞) / 2 to the log-likelihood, where F∞ is its variance under a prior variance of 1.

    Args:
        n: The number of unknown states. They come first.
        rest: The mean (..., k) and covariance (..., k, k) of any further states.

    Example:
        >>> level = LinearModel(F=1.0, Q=0.0, H=1.0, R=4.0)
        >>> run_filter(level, diffuse(1), [np.nan, 1.0, 3.0]).filtered.cov.ravel().tolist()
        [inf, 4.0, 2.0]
    """
    n = checks.count("n", n, least=int(rest is None))
    if rest is None:  # These zeros take the precision of the arrays that they meet.
        return Diffuse(jnp.full(n, 0.0), jnp.full((n, n), 0.0), tuple(range(n)))
    mean, cov = checks.pair("rest", rest)
    cov = checks.covariance("rest.cov", cov)
    mean = checks.vector("rest.mean", mean, cov.shape[-1], checks.sized("rest.cov", cov))
    mean = jnp.pad(mean, [(0, 0)] * (mean.ndim - 1) + [(n, 0)])
    return Diffuse(mean, jnp.pad(cov, [(0, 0)] * (cov.ndim - 2) + [(n, 0)] * 2), tuple(range(n)))


class Unknown(NamedTuple):
    """x is the filter's estimate plus (free + fixed) δ.

    Attributes:
        free: Shape (n, d): the columns of the free coordinates. Its square is the infinite part of
            the covariance. It doesn't depend on the noises, so tracks without gaps share it.
        fixed: The other columns.
        triangle: What is known of their coordinates.
        basis: The orthogonal matrix that takes δ to the first states.
        left: 1 for a free coordinate, and 0 for a fixed one.
    """

    free: Array
    fixed: Array
    triangle: Triangle
    basis: Array
    left: Array

    def follow(self, entries: Entries, taken: Taken, shift: Array) -> tuple["Unknown", Any]:
        """After the filter's update. Also returns each entry's error, weight and log_peak."""

        def take(unknown: Unknown, j: Any) -> tuple[Unknown, tuple[Array, ...]]:
            # The earlier entries, which the independent row holds parts of, see no free column.
            observed, h = entries.given.observed[j], entries.rows[j]
            unknown, new, length = unknown._fix(jnp.where(observed, entries.given.H[j], 0))
            variance = reciprocal(taken.weight[j])
            terms = jnp.where(variance > 0, 0, matmul(abs(h), abs(unknown.fixed)))
            f = jnp.where(new, length, without_rounding(matmul(h, unknown.fixed), terms))
            row = jnp.where(observed, jnp.append(f, taken.error[j]), 0)
            triangle, error, variance = unknown.triangle.include(row, variance, new)
            fixed = cancel(unknown.fixed, jnp.outer(taken.gain[j], f))

            exact = (variance == 0) & ~new.any()
            slack = taken.slack[j] + 16 * epsilon(h) * matmul(abs(h), abs(shift))
            error = flush(error, jnp.where(exact, slack, 0))
            scale = jnp.where(new.any(), length * length, jnp.where(exact, 1, variance))
            possible = jnp.where(error == 0, 0, -jnp.inf)
            log_peak = jnp.where(exact, possible, -(jnp.log(scale) + LOG_TWO_PI) / 2)
            weight = jnp.where(new.any(), 0, reciprocal(variance))
            return unknown._replace(fixed=fixed, triangle=triangle), (error, weight, log_peak)

        return sweep(take, self, len(entries.rows))

    def _fix(self, h: Array) -> tuple["Unknown", Array, Array]:
        """Reflect all that h sees of the free columns into one, which becomes fixed.

        Also returns that one's mark, and h times it. Choosing the one that h sees most of keeps
        every entry accurate, whatever the units.
        """
        A, f, index = self.free, _seen(h, self.free), jnp.arange(len(self.left))
        new = (f != 0) & (index == jnp.where(abs(f) == abs(f).max(), index, 0).max())
        length = jnp.where(jnp.where(new, f, 0).sum() < 0, 1, -1) * root(matmul(f, f))
        v = f - jnp.where(new, length, 0)
        A, basis = (_reflected(x, v) for x in (A, self.basis))
        free, fixed = jnp.where(new, 0, A), jnp.where(new, A, self.fixed)
        return Unknown(free, fixed, self.triangle, basis, jnp.where(new, 0, self.left)), new, length


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithUnknown(Wrapper):
    """The belief after a diffuse start. Its parameters are the unknown first states."""

    unknown: Unknown

    @classmethod
    def of(cls, inner: Belief, indices: tuple[int, ...]) -> Self:
        free = identity(inner.stored.variances())[:, indices]
        ones = jnp.ones_like(free[0])
        triangle = Triangle.empty(len(ones), ones.dtype)
        return cls(inner, Unknown(free, jnp.zeros_like(free), triangle, identity(ones), ones))

    @property
    def proper(self) -> bool:
        return False

    def predict(self, F: Any, Q: Array) -> Self:
        free, fixed = product(F, self.unknown.free), matmul(F, self.unknown.fixed)
        return type(self)(self.inner.predict(F, Q), self.unknown._replace(free=free, fixed=fixed))

    def condition(self, entries: Entries, way: Way) -> Correction:
        done = self.inner.condition(entries, way)
        unknown, (errors, weights, log_peaks) = self.unknown.follow(entries, done.taken, done.shift)
        scores = (errors * weights * errors).sum(), log_peaks.sum(), (weights > 0).sum()
        taken = done.taken._replace(error=errors, weight=weights)
        belief = WithUnknown(done.belief, unknown)
        return Correction(done.shift, belief, *scores, done.sound, taken, done.stages)

    def turn(self, start: int, J: Array) -> Self:
        raise ValueError("A space doesn't work with a diffuse start.")

    def mix(self, beliefs: Sequence[Self], weights: Array, more: Factor) -> Self:
        raise ValueError("update_mixture doesn't work with a diffuse start.")

    def moments(self, H: Array | None = None) -> Gaussian:
        (free, fixed, triangle, *_), known = self.unknown, self.inner.moments(H)
        shift, spread = triangle.of(fixed if H is None else matmul(H, fixed))
        rows = lax.stop_gradient(_seen(identity(free) if H is None else H, free))
        rows = ratio(rows, abs(rows).max(1, keepdims=True))
        signs = mirror(product(rows, rows.T))
        more = jnp.where(signs == 0, gram(spread), jnp.where(signs < 0, -jnp.inf, jnp.inf))
        return Gaussian(known.mean + shift, known.cov + more)

    def loads(self) -> Array:
        return matmul(self.unknown.free + self.unknown.fixed, self.unknown.basis.T)

    def parameters(self, faults: Any, used: Array) -> tuple[Array, Factor]:
        *_, triangle, basis, left = self.unknown
        faults.require(product(used, basis * left) == 0, _TOO_SHORT)
        return triangle.of(basis)

    def admit(self, new: Belief) -> Belief:
        if isinstance(new, WithUnknown):
            return super().admit(new)
        return WithUnknown(new, jax.tree.map(jnp.zeros_like, self.unknown))


def product(a: Array, b: Array) -> Array:
    """A product whose entries are exactly zero where their terms cancel: a decision of rank."""
    return without_rounding(matmul(a, b), matmul(abs(a), abs(b)))


def _seen(H: Array, A: Array) -> Array:
    return flush(product(H, A), _DUST * abs(H).max(-1, keepdims=True) * abs(A).max(0))


def _reflected(A: Array, v: Array) -> Array:
    return without_rounding(A - jnp.outer(product(A, v), ratio(2 * v, matmul(v, v))), abs(A))
