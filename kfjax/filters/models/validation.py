"""Validating a measurement's model entry by entry, so that missing entries raise no fault."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._calls.faults import (
    INDEFINITE,
    NEGATIVE_DIAGONAL,
    NEGATIVE_VARIANCE,
    NOT_FINITE,
    NOT_SYMMETRIC,
    Faults,
)
from kfjax._calls.types import Diagonal, Gaussian, matrix_of, variances_of
from kfjax._compiler import rarely_changing
from kfjax._linalg import diagonal, semidefinite

INFINITE_Z = "z must not be infinite (NaN marks a missing measurement)"


class EntryChecks:
    """Value checks of a measurement equation's H, R and results that ignore missing entries of z.

    Its checks note failures for each entry of z, and return their inputs with NaN and inf zeroed.
    `close` then passes the failures of the observed entries on to `faults`.

    Args:
        faults: The call's record of failed checks. An infinite z is recorded there at once.
        z: The measurement (m,), with NaN in its missing entries.
        size: The length of the innovation. If z is longer, one NaN makes all of z missing.
        remainder: The exact measurement minus the rounded z, or None if that is unknown.

    Attributes:
        present: A mask of the entries of z that aren't marked as missing by NaN.
    """

    def __init__(self, faults: Faults, z: Array, size: int, remainder: Array | None) -> None:
        faults.require(~jnp.isinf(z), INFINITE_Z)
        self.faults, self.present = faults, rarely_changing(~jnp.isnan(z))
        if size != len(z):
            self.present = jnp.broadcast_to(self.present.all(), z.shape)
        self._observed, self._remainder = self.present[:size], remainder
        self._rows, self._pairs = jnp.zeros(size, "int32"), cast(Any, None)
        self._voids: list[Array] = []  # NaN for each entry whose row and column of S are invalid
        self._noise_void: Array | Diagonal | None = None
        self._filled = jnp.ones(size, bool)  # False for an entry whose model isn't finite

    def finite(self, name: str, x: Array) -> Array:
        """Return x with 0 in place of NaN and inf, and note a failed check for each such row.

        x, such as H or h(x), has a row for each entry of z, and `name` is its name in the message.
        A failure counts only if that entry turns out to be observed. If x has more rows than the
        innovation has entries, one bad row fails them all.
        """
        sound = jnp.isfinite(x).reshape(len(x), -1).all(1)
        if len(x) != len(self._rows):
            sound = jnp.broadcast_to(sound.all(), self._rows.shape)
        self._rows |= self.faults.code(sound, NOT_FINITE.format(name))
        self._filled &= sound
        if x.ndim == 2:
            self._voids.append(jnp.where(sound, 0, x.dtype.type(jnp.nan)))
        return jnp.where(jnp.isfinite(x), x, 0)

    def shared_covariance(self, name: str, R: Any) -> Any:
        """Return the covariance R of the noise r in z = h(x, r), symmetrized, and check its values.

        A failed check, whose message calls R `name`, is recorded in `self.faults`. Such noise
        belongs to no single entry of z, so R may be non-finite only if all of z is missing. It is
        then returned as zero.
        """
        unused = ~self._observed.any() & ~jnp.isfinite(*jax.tree.leaves(R)).all()
        self._voids.append(jnp.full(self._rows.shape, jnp.where(unused, np.float32(np.nan), 0)))
        return self.faults.covariance(name, jax.tree.map(lambda x: jnp.where(unused, 0, x), R))

    def covariance(self, name: str, R: Any) -> Any:
        """Check that R is a covariance, and return it symmetrized, with 0 in place of NaN and inf.

        An infinite variance marks its entry of z as missing. `name` is for error messages.
        """
        if isinstance(R, Diagonal):
            r = self._variances(name, R.variances)
            self._rows |= self.faults.code(r >= 0, NEGATIVE_VARIANCE.format(name))
            return Diagonal(r)
        self._variances(name, diagonal(R := rarely_changing(R)))
        sound, code = jnp.isfinite(R), self.faults.code
        self._noise_void = lax.stop_gradient(jnp.where(sound, 0, R))
        R = jnp.where(sound, R, 0)
        self._pairs = code(sound & sound.T, NOT_FINITE.format(name))
        self._pairs |= code(semidefinite.symmetric_entries(R), NOT_SYMMETRIC.format(name))
        R = semidefinite.symmetrize(R)
        negative = diagonal(R) < -semidefinite.underflow(R)
        self._rows |= code(~negative, NEGATIVE_DIAGONAL.format(name))
        self._pairs |= code(semidefinite.possible_pairs(R), INDEFINITE.format(name))
        if len(R) > 2:  # R can be indefinite although each 2×2 block is semidefinite.
            possible = semidefinite.has_semidefinite_block(R, self._observed)
            self.faults.require(possible, INDEFINITE.format(name))
        return R

    def _variances(self, name: str, r: Array) -> Array:
        self._observed &= r != jnp.inf
        self._filled &= jnp.isfinite(r)
        self._noise_void = Diagonal(lax.stop_gradient(jnp.where(jnp.isfinite(r), 0, r)))
        self._rows |= self.faults.code(jnp.isfinite(r), NOT_FINITE.format(name))
        return jnp.where(jnp.isfinite(r), r, 0)

    def close(self) -> Array:
        """Return the mask of z's observed entries, and record their failed checks in `self.faults`.

        An entry is observed unless it is NaN in z or has an infinite variance in R. The failures
        that were noted for the other entries are ignored.
        """
        observed = self._observed
        self.faults.bits |= jnp.where(observed, self._rows, 0).max()
        if self._pairs is not None:
            both = jnp.tril(observed & observed[:, None], -1)
            self.faults.bits |= jnp.where(both, self._pairs, 0).max()
        return observed

    def predicted(self, z: Gaussian) -> Gaussian:
        """Return the predicted measurement `z`, with NaN in the entries that are undefined.

        Those are the entries for which an earlier check met NaN or inf, as in a row of H or a
        variance in R. Their means and their rows and columns of the covariance become NaN, and only
        the other entries' failed checks are recorded in `self.faults`. If all entries are
        undefined, all their failures are recorded, and `z` is returned as it is.
        """
        filled = self._filled | ~self._filled.any()
        self._observed = filled
        self.close()
        mean = jnp.where(filled, z.mean, jnp.nan) if len(z.mean) == len(filled) else z.mean
        return Gaussian(mean, jnp.where(filled & filled[:, None], z.cov, jnp.nan))

    def voided(self, S: Array) -> Array:
        """Return the innovation covariance S (m, m) or its diagonal (m,) with NaN and inf put back.

        S was computed after these checks had zeroed the non-finite values of H and R. Those of R
        are added back in their places, and a non-finite row i of H makes row and column i of S NaN.
        """
        if self._noise_void is not None:
            S += (variances_of if S.ndim == 1 else matrix_of)(self._noise_void)
        return sum((x if S.ndim == 1 else x + x[:, None] for x in self._voids), S)

    def error(
        self, residual: Callable[[Array, Array], Array], z: Array, expected: Array, bias: Any = None
    ) -> Array:
        """Return the innovation residual(z, expected) − bias, with 0 in the missing entries of z.

        `expected` is the prediction of z, and `bias` is a correction to it in the residual's
        coordinates, or None for 0. If `self` holds the part of z that was lost to rounding, in the
        residual's shape, that is added. A custom residual that isn't finite is a failed check.
        """
        # NaN must go before any arithmetic, or it would reach the gradient.
        error = residual(jnp.where(self.present, z, expected), expected)
        if self._remainder is not None and self._remainder.shape == error.shape:
            error += self._remainder
        error = jnp.where(self._observed, error, 0)
        if residual is not jnp.subtract:
            self.faults.finite("The result of measurement_residual", error)
        return error if bias is None else error - jnp.where(self._observed, bias, 0)
