"""A start with states δ that nothing is known of (de Jong, 1991).

The filter runs as if δ were 0, and so stays finite. Its errors are affine in δ, which makes them
the rows of a least squares problem. Solving that beside the filter, and never adding its variances
to P, keeps the digits when early rows are all but dependent, as those of slow waves are.

The coordinates of δ turn as z comes in, so that each is either fixed, or free and never seen yet.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import sweep, unless
from kfjax._linalg import (
    Factor,
    Matrix,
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
from kfjax._linalg.double_word import precise_product
from kfjax._linalg.floats import without_rounding, worn
from kfjax._linalg.least_squares import Triangle
from kfjax._linalg.sparse import dense
from kfjax.filters.kalman.records import Entries, Innovations, Score
from kfjax.filters.kalman.sequential import ROUNDINGS_OF_SLACK
from kfjax.likelihood import LOG_TWO_PI

_DUST = 1e-14  # Such a share of a direction is what float64 leaves of a zero, as of cos(π / 2).
_TOO_SHORT = "z has too few measurements to fix the diffuse states, or the model hides one of them"
_DOUBTFUL = (
    "It leaves in doubt how many of the diffuse states z has fixed. Centre any regressors, drop "
    "components that share a frequency or a trend, or use float64."
)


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


class DiffusePart(NamedTuple):
    """x is the filter's estimate plus (free + fixed) δ.

    Attributes:
        free: Shape (n, d): the columns of the free coordinates. Its square is the infinite part of
            the covariance. It doesn't depend on the noises, so tracks without gaps share it.
        fixed: The other columns.
        triangle: What is known of their coordinates.
        basis: The orthogonal matrix that takes δ to the first states.
        left: 1 for a free coordinate, and 0 for a fixed one.
        wear: For each state, how often F has mixed it with others, which rounds it.
        ignored: The sum of what was taken for rounding in the rows, in standard deviations.
        noise: The information that rounding alone could have given of each fixed coordinate.
    """

    free: Array
    fixed: Array
    triangle: Triangle
    basis: Array
    left: Array
    wear: Array
    ignored: Array
    noise: Array

    @classmethod
    def of(cls, P: Array, unknown: tuple[int, ...]) -> "DiffusePart":
        """Return the part before any measurement, for the `unknown` states of a covariance P."""
        free, zeros = identity(P)[:, unknown], jnp.zeros(len(unknown), P.dtype)
        return cls(
            free,
            fixed=jnp.zeros_like(free),
            triangle=Triangle.empty(len(unknown), P.dtype),
            basis=identity(zeros),
            left=jnp.ones_like(zeros),
            wear=jnp.zeros_like(P[0]),
            ignored=zeros,
            noise=zeros,
        )

    def predict(self, F: Matrix) -> "DiffusePart":
        """Move the columns by F, as the mean moves."""
        free = unless(self._is_fixed(), self.free, product, F, self.free)
        mixes = lax.stop_gradient(abs(dense(F) - identity(self.wear)).sum(1)) > 0
        return self._replace(free=free, fixed=matmul(F, self.fixed), wear=self.wear + mixes)

    def update(
        self, entries: Entries, each: Innovations, shift: Array
    ) -> tuple["DiffusePart", Score]:
        """Add the innovations to the least squares problem for δ, and score what is left."""

        def take(unknown: DiffusePart, j: Array) -> tuple[DiffusePart, tuple[Array, ...]]:
            # The earlier entries, which the independent row holds parts of, see no free column.
            observed, h = entries.measurement.observed[j], entries.rows[j]
            given, sharpness = (
                jnp.where(observed, entries.measurement.H[j], 0),
                root(each.precision[j]),
            )
            idle = unknown, unknown.left < 0, jnp.zeros_like(sharpness)
            unknown, new, length = unless(unknown._is_fixed(), idle, unknown._fix, given, sharpness)
            variance, sizes = each.variance[j], abs(unknown.fixed)
            terms = jnp.where(variance > 0, 0, matmul(abs(h), sizes))
            f = jnp.where(new, length, without_rounding(precise_product(h, unknown.fixed), terms))
            noise = epsilon(h) * sharpness * matmul(abs(h) * (2 + unknown.wear), sizes)
            unknown = unknown._replace(noise=unknown.noise + lax.stop_gradient(noise**2))
            row = jnp.where(observed, jnp.append(f, each.error[j]), 0)
            triangle, error, variance = unknown.triangle.include(row, variance, new)
            fixed = cancel(unknown.fixed, jnp.outer(each.gain[j], f))

            exact = (variance == 0) & ~new.any()
            slack = each.slack[j] + ROUNDINGS_OF_SLACK * epsilon(h) * matmul(abs(h), abs(shift))
            error = flush(error, jnp.where(exact, slack, 0))
            scale = jnp.where(new.any(), length * length, jnp.where(exact, 1, variance))
            possible = jnp.where(error == 0, 0, h.dtype.type(-jnp.inf))
            log_normalizer = jnp.where(exact, possible, -(jnp.log(scale) + LOG_TWO_PI) / 2)
            weight = jnp.where(new.any(), 0, reciprocal(variance))
            return unknown._replace(fixed=fixed, triangle=triangle), (error, weight, log_normalizer)

        updated, (errors, weights, normalizers) = sweep(take, self, len(entries.rows))
        distance = (errors * weights * errors).sum()
        return updated, Score(distance, normalizers.sum(), (weights > 0).sum())

    def moments(self, H: Array | None) -> Gaussian:
        """Return what δ adds to the mean and covariance of x, or of H x: inf while δ is unknown."""
        shift, spread = self.triangle.of(self.fixed if H is None else matmul(H, self.fixed))
        rows = lax.stop_gradient(self.seen(identity(self.free) if H is None else H))
        rows = ratio(rows, abs(rows).max(1, keepdims=True))
        signs = mirror(product(rows, rows.T))
        infinite = jnp.where(signs < 0, -jnp.inf, signs.dtype.type(jnp.inf))
        return Gaussian(shift, jnp.where(signs == 0, gram(spread), infinite))

    def loadings(self) -> Array:
        """Return how x moves with the unknown first states: a matrix (n, d)."""
        return matmul(self.free + self.fixed, self.basis.T)

    def first_states(self, faults: Faults, used: Array) -> tuple[Array, Factor]:
        """Return the mean and factor of δ. The data must have fixed `used` times δ."""
        faults.require(product(used, self.basis * self.left) == 0, _TOO_SHORT)
        return self.triangle.of(self.basis)

    def seen(self, H: Array) -> Array:
        """H times the free columns, with zeros for what is only rounding: a decision of rank."""
        dust = _DUST * abs(H).max(-1, keepdims=True) * abs(self.free).max(0)
        return flush(precise_product(H, self.free), dust + matmul(abs(H), self._errors()))

    def warn_of_rank(self, faults: Faults) -> None:
        """Warn if something ignored has turned out to matter, or rounding has fixed a direction."""
        estimate, (columns, variances) = self.triangle.of(identity(self.left))
        by_rounding = 16 * self.noise * matmul(columns**2, variances) > 1
        faults.doubt(by_rounding.any() | (abs(matmul(self.ignored, estimate)) > 0.1), _DOUBTFUL)

    def _errors(self) -> Array:
        """Bounds for those of the free columns. A state that F only copies has few at first."""
        eps, most = epsilon(self.free), worn(self.free)
        reflected = jnp.minimum(3 * eps * 8 ** ((1 - self.left).sum() - 1), most)
        shares = jnp.where(self.wear > 0, jnp.maximum(most, eps * self.wear), reflected)
        return shares[:, None] * abs(self.free)

    def _is_fixed(self) -> Array:
        return (self.left == 0).all()

    def _fix(self, h: Array, sharpness: Array) -> tuple["DiffusePart", Array, Array]:
        """Reflect all that h sees of the free columns into one, which becomes fixed.

        Also returns that one's mark, and h times it. Choosing the one that h sees most of keeps
        every entry accurate, whatever the units.
        """
        f, index = self.seen(h), jnp.arange(len(self.left))
        new = (f != 0) & (index == jnp.where(abs(f) == abs(f).max(), index, 0).max())
        length = jnp.where(jnp.where(new, f, 0).sum() < 0, 1, -1) * root(matmul(f, f))
        v = f - jnp.where(new, length, 0)
        A = flush(_reflected(self.free, v), self._errors())
        ignored = self.ignored + sharpness * (precise_product(h, self.free) - f)
        turned = self._replace(
            free=jnp.where(new, 0, A),
            fixed=jnp.where(new, A, self.fixed),
            basis=without_rounding(_reflected(self.basis, v), abs(self.basis)),
            left=jnp.where(new, 0, self.left),
            ignored=lax.stop_gradient(_reflected(ignored[None], v)[0]),
        )
        return turned, new, length


def product(a: Array, b: Array) -> Array:
    """A product whose entries are exactly zero where their terms cancel: a decision of rank."""
    return without_rounding(matmul(a, b), matmul(abs(a), abs(b)))


def _reflected(A: Array, v: Array) -> Array:
    return A - jnp.outer(product(A, v), ratio(2 * v, matmul(v, v)))
