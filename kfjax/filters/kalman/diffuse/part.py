"""What a filter knows of its diffuse states: a least squares problem beside its own steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import fast_path, has_extra_digits, sweep
from kfjax._linalg import (
    Factor,
    Matrix,
    cancel,
    derivative_only,
    epsilon,
    gram,
    identity,
    matmul,
    mirror,
    ratio,
    reciprocal,
    root,
)
from kfjax._linalg.double_word import DoubleWord, precise_product, rounding_error
from kfjax._linalg.floats import without_rounding, worn
from kfjax._linalg.least_squares import LeastSquares, Row
from kfjax._linalg.sparse import dense
from kfjax.filters.kalman.diffuse.rank import DUST, FreeDirections, product
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.kalman.mean import Mean
from kfjax.filters.kalman.records import Entries, Innovations, Score
from kfjax.filters.kalman.sequential import slack_of
from kfjax.likelihood import LOG_TWO_PI

_TOO_SHORT = "z has too few measurements to fix the diffuse states, or the model hides one of them"
_DOUBTFUL = (
    "Rounding leaves in doubt how many of the diffuse states z has fixed. Centre any regressors, "
    "drop states that z can't tell from others, or use float64"
)
# Information on a coordinate is real if it is this many times what rounding could have given. A
# coordinate's variance is then right to a few percent at the worst.
_REAL = 16

Tree = TypeVar("Tree")


class DiffusePart(NamedTuple):
    """What a filter knows of the d initial states δ that began with infinite variance.

    δ = basis · c, where each coordinate in c is either fixed (z has determined it) or free (its
    variance is still infinite). x is the estimate of a filter that takes δ as 0, plus (free +
    fixed) c.

    Attributes:
        free: Shape (n, d): ∂x/∂c for the free coordinates, and 0 for the others. free freeᵀ is the
            infinite part of the covariance. It doesn't depend on the noises, so tracks without gaps
            share it.
        fixed: Shape (n, d): ∂x/∂c for the fixed coordinates. For the others it holds the entries
            of ∂x/∂c that were removed from `free` as too small to tell from rounding.
        triangle: The triangular least squares equations for the coordinates, from z so far.
        basis: The orthogonal matrix that takes the coordinates to the unknown initial states.
        left: 1 for a free coordinate, and 0 for a fixed one. The fixed ones come first.
        wear: For each state, the number of predictions in which its row of F wasn't the identity's,
            and so added rounding errors.
        hidden: 1 for a coordinate that the model is known never to observe. Those come last.
        noise: The information (1 / variance) that rounding alone could have given each coordinate.
        absorbed: Whether δ's estimate has been merged into the filter's mean and covariance, which
            ends this part's work. It is None in a stored state, and in a smoother, which needs δ
            to the end.
    """

    free: Array
    fixed: Array
    triangle: LeastSquares
    basis: Array
    left: Array
    wear: Array
    hidden: Array
    noise: Array
    absorbed: Array | None = None

    @classmethod
    def of(cls, start: Diffuse, dtype: np.dtype) -> "DiffusePart":
        """Return the `DiffusePart` before any measurement, with all diffuse states undetermined."""
        n, d, count = len(start.mean), len(start.unknown), len(start.hidden)
        complete = np.linalg.qr(np.reshape(start.hidden, (count, d)).T, "complete").Q
        basis = np.roll(np.where(abs(complete) < DUST, 0, complete), -count, 1)
        return cls(
            free=jnp.asarray(np.eye(n)[:, start.unknown] @ basis, dtype),
            fixed=jnp.zeros((n, d), dtype),
            triangle=LeastSquares.empty(d, dtype),
            basis=jnp.asarray(basis, dtype),
            left=jnp.ones(d, dtype),
            wear=jnp.zeros(n, dtype),
            hidden=jnp.asarray(np.arange(d) >= d - count, dtype),
            noise=jnp.zeros(d, dtype),
        )

    def predict(self, F: Matrix) -> "DiffusePart":
        """Return a copy with the dependence of x on the diffuse states multiplied by F."""
        free = fast_path(self.is_fixed(), self.free, product, F, self.free)
        mixes = lax.stop_gradient(abs(dense(F) - identity(self.wear)).sum(1)) > 0
        fixed = self.unless_absorbed(self.fixed, matmul, F, self.fixed)
        # While a direction is free, the rounding of F's own entries can make it seem to be seen.
        wears = mixes & ~(has_extra_digits(fixed) & self.is_fixed())
        return self._replace(free=free, fixed=fixed, wear=self.wear + wears)

    def unless_absorbed(self, unchanged: Tree, work: Callable[..., Tree], *args: Any) -> Tree:
        """Return `work(*args)`, or `unchanged` once the mean and P include the diffuse states."""
        if self.absorbed is None:
            return work(*args)
        return fast_path(self.absorbed, unchanged, work, *args)

    def update(
        self, entries: Entries, each: Innovations, shift: Array
    ) -> tuple["DiffusePart", Score]:
        """Add a measurement to the least squares problem for the diffuse initial states δ.

        `each` and `shift` are the innovations and the change of the mean from the ordinary update,
        which takes δ as 0. Return the updated `DiffusePart`, and the measurement's NIS and
        log-likelihood with δ estimated, as a `Score`.
        """
        told, each = each.told(entries.rows, self.loadings()), each._replace(coupling=None)

        def take(part: DiffusePart, j: Array) -> tuple[DiffusePart, Score]:
            measurement, own = entries.measurement, jax.tree.map(lambda x: x[j], each)
            # The earlier entries, which the independent row holds parts of, see no free column.
            given, h = jnp.where(
                measurement.observed[j], jnp.stack([measurement.H[j], entries.rows[j]]), 0
            )
            slack = own.slack + slack_of(matmul(abs(h), abs(shift)))
            error = jnp.where(measurement.observed[j], own.error, 0)
            return part._take_entry(given, h, told[j], own._replace(error=error, slack=slack))

        updated, scores = sweep(take, self, len(entries.rows))
        return updated, jax.tree.map(jnp.sum, scores)

    def _take_entry(
        self, given: Array, h: Array, told: Array, innovation: Innovations
    ) -> tuple["DiffusePart", Score]:
        """Add one entry of z to the least squares problem for the diffuse initial states.

        `given` is the entry's row of H, and h is that row after the noises are decorrelated.
        `innovation` is the entry's in the ordinary update, which takes those states as 0, and
        `told` is its row of `Innovations.told`. Return the updated `DiffusePart`, and the entry's
        NIS and log-likelihood as a `Score`.
        """
        idle, free, zeros = self.is_fixed(), self.left > 0, jnp.zeros_like(self.left)
        part, new, f, terms = fast_path(idle, (self, zeros > 0, zeros, zeros), self._turn, given, h)
        f += precise_product(h, part.fixed) - derivative_only(f, matmul, told, part.basis)
        terms += matmul(abs(h) * (2 + part.wear), abs(part.fixed))
        is_exact = (innovation.variance == 0) & ~new
        sizes = matmul(abs(h), abs(part.fixed) + abs(part.free))
        f = without_rounding(f, jnp.where(is_exact, sizes, 0))

        row = Row(f, innovation.error, innovation.variance)
        triangle, left = part.triangle.include(row, free)
        error, weight = left.value, jnp.where(new.any(), 0, reciprocal(left.variance))
        distance = error * weight * error
        triangle, variance, squares = fast_path(
            idle, (triangle, left.variance, distance), triangle.gather, left, free, new
        )

        precision = jnp.where(
            free & (weight > 0), jnp.maximum(innovation.precision, weight), weight
        )
        noise = part.noise + lax.stop_gradient((epsilon(h) * terms * root(precision)) ** 2)
        fixed = cancel(part.fixed, jnp.outer(innovation.gain, f))
        part = part._replace(fixed=fixed, triangle=triangle, noise=noise)

        exact = (variance == 0) & ~new.any()
        logarithm = jnp.log(jnp.where(exact, 1, variance)) + jnp.where(new.any(), squares, 0)
        possible = jnp.where(abs(error) <= innovation.slack, 0, h.dtype.type(-jnp.inf))
        log_normalizer = jnp.where(exact, possible, -(logarithm + LOG_TWO_PI) / 2)
        return part, Score(distance, log_normalizer, weight > 0)

    def moments(self, H: Array | None) -> Gaussian:
        """Return what the diffuse initial states add to the mean and covariance of H x.

        H = None stands for the identity. A covariance entry is ±inf where directions that z has not
        yet determined contribute to it.
        """
        shift, spread = self._estimate(self.fixed if H is None else matmul(H, self.fixed))
        rows = lax.stop_gradient(
            self._directions.above_rounding(identity(self.free))
            if H is None
            else self._directions.seen(H)
        )
        rows = ratio(rows, abs(rows).max(1, keepdims=True))
        signs = mirror(product(rows, rows.T))
        infinite = jnp.where(signs < 0, -jnp.inf, signs.dtype.type(jnp.inf))
        return Gaussian(shift, jnp.where(signs == 0, gram(spread), infinite))

    def within(self, variances: Array) -> Array:
        """Return the covariance Σ cⱼ aⱼ aⱼᵀ over the directions aⱼ of x that are still diffuse.

        aⱼ is column j of `self.free`, and cⱼ is the largest number with cⱼ aⱼ² ≤ `variances` in
        every state, or 0 if aⱼ is 0.
        """
        free = lax.stop_gradient(self.free)
        limits = ratio(jnp.broadcast_to(variances[:, None], free.shape), free**2)
        most = jnp.where(free == 0, jnp.inf, limits).min(0)
        return gram(Factor(free, jnp.where(most < jnp.inf, most, 0)))

    def recentred(self) -> tuple["DiffusePart", Mean, Array]:
        """Move the origin of the diffuse states δ toward their estimate, to limit rounding.

        Return the `DiffusePart` for δ − c, the change (∂x/∂δ) c to add to the filter's mean, and c.
        c cancels only those least squares equations whose value is over 8 standard deviations from
        0. It is 0 once δ is `absorbed` into the mean and P.
        """

        def moved() -> tuple[Array, Mean, Array]:
            triangle, centre = self.triangle.recentred(self.left > 0)
            shift = matmul(self.fixed, centre)
            lost = lax.stop_gradient(rounding_error(self.fixed, DoubleWord.of(centre), 0, shift))
            return triangle.values, Mean(shift, lost), matmul(self.basis, centre)

        near, zeros = ~self.triangle.distant(self.left > 0).any(), jnp.zeros_like(self.wear)
        near |= False if self.absorbed is None else self.absorbed
        unmoved = self.triangle.values, Mean(zeros, zeros), jnp.zeros_like(self.left)
        values, shift, origin = fast_path(near, unmoved, moved)
        return self._replace(triangle=self.triangle._replace(values=values)), shift, origin

    def absorbable(self) -> "DiffusePart":
        """Return a copy with a boolean `absorbed`, which allows merging it into the mean and P.

        It is true if all diffuse states are determined, with an estimate and a variance of 0.
        """
        spent = (self.triangle.variances == 0).all() & (self.triangle.values == 0).all()
        return self._replace(absorbed=self.is_fixed() & spent)

    def at_rest(self) -> "DiffusePart":
        """Return a copy to store in a filter's state, with the boolean `absorbed` set to None.

        If it was true, so that the mean and P already include the diffuse states, all arrays are 0.
        """
        part = self._replace(absorbed=None)
        assert self.absorbed is not None
        return jax.tree.map(partial(jnp.where, self.absorbed, 0), part)

    def loadings(self) -> Array:
        """Return the derivative (n, d) of the present state by the d unknown initial states."""
        return matmul(self.free + self.fixed, self.basis.T)

    def first_states(self, faults: Faults, used: Array) -> tuple[Array, Factor]:
        """Return the mean and covariance factor of the unknown initial states δ, given z so far.

        Directions that z hasn't determined count as exactly 0. If `used` @ δ depends on one, an
        error is recorded in `faults`, the collector of failed run-time checks.
        """
        faults.require(product(used, self.basis * self.left) == 0, _TOO_SHORT)
        return self._estimate(self.basis)

    def check_rank(self, faults: Faults) -> None:
        faults.require(self.is_rank_certain() | (faults.bits != 0), _DOUBTFUL)

    def is_rank_certain(self) -> Array:
        """Whether rounding leaves no doubt about which diffuse coordinates z has determined.

        Each determined one must have more information than rounding could give, and no other may.
        """
        by_rounding = _REAL * self.noise * self.triangle.variances > 1
        overlooked = (self.left > 0) & (self.triangle.information() > _REAL**2 * self.noise)
        return ~(by_rounding | overlooked).any()

    def fixed_moments(self) -> Gaussian:
        """Return what the diffuse coordinates that z has determined add to x's mean and P."""
        shift, spread = self._estimate(self.fixed)
        return Gaussian(shift, gram(spread))

    def _estimate(self, loads: Array) -> tuple[Array, Factor]:
        return self.triangle.of(loads, self.left > 0)

    def is_seen(self, H: Array) -> Array:
        """Whether each entry of H x depends on a diffuse direction that z hasn't determined yet."""
        none = jnp.zeros(len(H), bool)
        return fast_path(self.is_fixed(), none, lambda: (self._directions.seen(H) != 0).any(1))

    def is_fixed(self) -> Array:
        """Whether z has determined all of the diffuse initial states δ."""
        return (self.left == 0).all()

    @property
    def _directions(self) -> FreeDirections:
        return FreeDirections(self.free, self.left, self.wear, self.hidden)

    def _turn(self, given: Array, h: Array) -> tuple["DiffusePart", Array, Array, Array]:
        """Reflect the undetermined diffuse coordinates so that an entry of z depends on only one.

        `given` is the entry's row of H, and h is that row after the noises are decorrelated. That
        coordinate then counts as determined, unless the entry depends on none.

        Return the new `DiffusePart`, a mask of the newly determined coordinate, h times the new
        `free`, and the sizes of that product's terms, which bound its rounding error.
        """
        _, new, v, u, _ = reflection = self._directions.reflection(given)
        whole, noise = reflection.turn(self.free), reflection.swapped(self.noise)
        free = jnp.where(new, 0, reflection.cleaned(whole, self._directions.errors()))
        part = self._replace(
            free=free,
            fixed=reflection.turn(self.fixed) + (whole - free),
            triangle=self.triangle.turned(reflection.turn),
            basis=reflection.cleaned(reflection.turn(self.basis), worn(h) * abs(self.basis)),
            left=jnp.where(new, 0, self.left),
            noise=lax.stop_gradient(noise + u * u * matmul(v * v, noise)),
        )
        return part, new, precise_product(h, free), matmul(abs(h) * (2 + self.wear), abs(free))
