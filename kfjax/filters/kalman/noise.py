"""The covariance of a measurement's errors, and the way to make them independent."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._calls.types import Diagonal, matrix_of, variances_of
from kfjax._compiler import subprogram, sweep
from kfjax._linalg import (
    Factor,
    Matrix,
    diagonal,
    flush,
    gram,
    identity,
    joined,
    ldl,
    matmul,
    reciprocal,
    semidefinite,
    solve_unit_lower,
    with_diagonal,
    zeroed,
)
from kfjax.filters.kalman.forms import ud
from kfjax.likelihood import observed_block


class Whitening(NamedTuple):
    """The map that decorrelates the entries of a measurement's noise: L⁻¹, for R = L D Lᵀ.

    Attributes:
        apply: Takes from each entry of a vector, or row of a matrix, what the earlier ones explain.
        variances: The variances D of the decorrelated entries.
        L: The unit lower triangle that `apply` solves with, if it has been formed.
    """

    apply: Callable[[Array], Array]
    variances: Array
    L: Array | None = None


class Noise(NamedTuple):
    """A measurement's noise covariance: the sensor's R (`own`) plus an optional term (`more`).

    `more` is, for example, the variance that a linearization misses. If `own` is a `Diagonal` and
    `more` is None or a `Factor` with fewer columns than rows, only `cov` forms the m×m matrix.
    """

    own: Array | Diagonal
    more: Factor | Array | None = None

    @property
    def is_diagonal(self) -> bool:
        """Whether the sensor's own covariance is a `Diagonal`, which needs no m×m matrix."""
        return isinstance(self.own, Diagonal)

    def plus(self, factor: Factor) -> "Noise":
        """Return this noise with the covariance that `factor` represents added to it."""
        if isinstance(self.more, Factor | None):
            return self._replace(more=joined(self.more, factor) if self.more else factor)
        return self._replace(more=self.more + gram(factor))

    def scaled(self, factor: Array) -> "Noise":
        """Return the noise with the sensor's variances multiplied by `factor`.

        `factor` is a scalar or has one value per entry. The sensor's correlations and the added
        term `more` are unchanged.
        """
        variances = variances_of(self.own) * factor
        if isinstance(self.own, Diagonal):
            return self._replace(own=Diagonal(variances))
        if not factor.ndim:
            return self._replace(own=self.own * factor)
        roots = jnp.sqrt(factor)
        return self._replace(own=with_diagonal(self.own * jnp.outer(roots, roots), variances))

    def blocks(self, rows: np.ndarray) -> "Noise":
        """Return the covariance's diagonal block for each group of entries, along a leading axis.

        `rows` has the shape (groups, entries per group), and holds each group's indices in z.
        """

        def block(cov: Array) -> Array:
            return cov[rows[:, :, None], rows[:, None]]

        if rows.shape[1] == 1:
            return Noise(Diagonal(self.variances()[rows]))
        own = (
            Diagonal(variances_of(self.own)[rows])
            if self.is_diagonal
            else block(matrix_of(self.own))
        )
        if isinstance(more := self.more, Factor):
            return Noise(own, Factor(more.columns[rows], jnp.tile(more.weights, (len(rows), 1))))
        return Noise(own, None if more is None else block(more))

    def cov(self) -> Array:
        """Return the whole covariance as a matrix."""
        own = matrix_of(self.own)
        if self.more is None:
            return own
        return own + (gram(self.more) if isinstance(self.more, Factor) else self.more)

    def variances(self) -> Array:
        """Return the diagonal of the whole covariance."""
        own, more = variances_of(self.own), self.more
        if more is None:
            return own
        return own + (ud.variances(more) if isinstance(more, Factor) else diagonal(more))

    def whitening(self, observed: Array) -> Whitening:
        """Return the map that decorrelates the observed entries and leaves the others unchanged."""
        if self._is_thin() and self.more is None:
            return Whitening(jnp.asarray, self.variances())
        if self._is_thin():
            columns, weights = self.more  # type: ignore[misc]
            rows, own = jnp.where(observed[:, None], columns, 0), variances_of(self.own)
            m = len(rows)
            gains, variances = subprogram(
                _eliminate, (rows, weights, jnp.where(observed, own, 1)), m
            )
            return Whitening(lambda x: subprogram(_unexplained, (rows, gains, x), m), variances)
        whole = self.cov()
        _, R = observed_block(whole[0], whole, observed)
        floors = 4 * semidefinite.needed_inflation(whole) * diagonal(whole)
        L, r = ldl(R, floors)
        return Whitening(partial(solve_unit_lower, L), zeroed(r, r <= floors), L)

    def distance(self, error: Array, observed: Array) -> Array:
        """Return the squared Mahalanobis distance of the observed entries of `error`."""
        apply, variances, _ = self.whitening(observed)
        independent = apply(jnp.where(observed, error, 0))
        return matmul(independent * reciprocal(variances), independent)

    def is_definite(self, observed: Array) -> Array:
        """Return whether the observed entries' covariance is certain to be positive definite.

        The test factors all entries of positive variance, observed or not, so a constant covariance
        needs only one factorization. It may therefore reject an observed block that is definite.
        """
        noisy = self.variances() > 0
        return (noisy | ~observed).all() & (~noisy | (self.whitening(noisy).variances > 0)).all()

    def _is_thin(self) -> bool:
        narrow = isinstance(self.more, Factor) and len(self.more.weights) < len(self.more.columns)
        return isinstance(self.own, Diagonal) and (self.more is None or narrow)


def mixture(noises: Sequence[Noise], chances: Array) -> Noise:
    """Return the sum of the noise covariances, weighted by the probabilities `chances`.

    Each noise's sensor covariance, `own`, must be a `Diagonal`. Their added terms, `more`, must be
    all `Factor`s or all matrices.
    """
    own = Diagonal(matmul(chances, jnp.stack([variances_of(x.own) for x in noises])))
    factors = [x.more for x in noises if isinstance(x.more, Factor)]
    if len(factors) < len(noises):
        parts = jnp.stack([jnp.asarray(x.more) for x in noises])
        return Noise(own, (chances[:, None, None] * parts).sum(0))
    return Noise(own, joined(*(Factor(L, p * d) for p, (L, d) in zip(chances, factors))))


@jax.jit
def noise_reaching(F: Matrix, Q: Array) -> Array:
    """Return a rough variance that process noise gives each state, directly or through F.

    It is vᵢ = max(Qᵢᵢ, Σⱼ Fᵢⱼ² Qⱼⱼ). Each vᵢ that is still 0 then becomes Σⱼ Fᵢⱼ² vⱼ, n times over.
    """
    squares, own = F**2, diagonal(Q)

    def spread(reached: Array, _: None) -> tuple[Array, None]:
        return jnp.where(reached > 0, reached, matmul(squares, reached)), None

    return lax.scan(spread, jnp.maximum(own, matmul(squares, own)), length=len(Q))[0]


def _eliminate(rows: Array, weights: Array, own: Array) -> tuple[Array, Array]:
    """Return the gains and variances that decorrelate a diagonal plus low-rank noise.

    The noise is rows · u + N(0, diag(own)), with u ~ N(0, diag(weights)). Its entries serve in turn
    as scalar measurements of u, and each yields a Kalman gain and an innovation variance.
    """
    residues = ud.resolution(weights) * matmul(rows**2, weights)

    def take(spread: Factor, j: Array) -> tuple[Factor, tuple[Array, Array]]:
        g, s = ud.along(spread, rows[j])
        weight = reciprocal(variance := flush(s + own[j], residues[j]))
        return ud.update(spread, rows[j], own[j], weight), (g * weight, variance)

    return sweep(take, Factor(identity(weights), weights), len(rows))[1]


def _unexplained(rows: Array, gains: Array, errors: Array) -> Array:
    """Return the `errors` decorrelated: each entry minus what the earlier ones predict of it.

    The noise is rows · u plus independent terms, and `gains` are the entries' Kalman gains for u.
    """

    def take(sources: Array, j: Array) -> tuple[Array, Array]:
        left = errors[j] - matmul(rows[j], sources)
        return sources + jnp.outer(gains[j], left).reshape(sources.shape), left

    return sweep(take, jnp.zeros(rows.shape[1:] + errors.shape[1:], rows.dtype), len(rows))[1]
