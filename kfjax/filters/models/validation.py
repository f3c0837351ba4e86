"""The checks of a measurement, to which the model of a missing entry doesn't matter."""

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
from kfjax._calls.types import Diagonal
from kfjax._compiler import seldom
from kfjax._linalg import diagonal, semidefinite

INFINITE_Z = "z must not be infinite (NaN marks a missing measurement)"


class EntryChecks:
    """Takes the place of `Faults` while an equation is checked, and returns its parts finite.

    Each part is judged entry by entry, which a fixed model needs only once. `close` then counts the
    faults of the entries that are observed.

    Args:
        size: That of an error of z. If z has more numbers, it is missing if any of them is.
        remainder: What rounding has taken from z, if that is known.

    Attributes:
        present: Which numbers of z count.
    """

    def __init__(self, faults: Faults, z: Array, size: int, remainder: Array | None) -> None:
        faults.require(~jnp.isinf(z), INFINITE_Z)
        self.faults, self.present = faults, seldom(~jnp.isnan(z))
        if size != len(z):
            self.present = jnp.broadcast_to(self.present.all(), z.shape)
        self._observed, self._remainder = self.present[:size], remainder
        self._rows, self._pairs = jnp.zeros(size, "int32"), cast(Any, None)
        self._voids: list[Array] = []  # for whole rows and columns
        self._noise_void: Any = 0

    def finite(self, name: str, x: Array) -> Array:
        """For an array with a row for each number of z, or of an error."""
        sound = jnp.isfinite(x).reshape(len(x), -1).all(1)
        if len(x) != len(self._rows):
            sound = jnp.broadcast_to(sound.all(), self._rows.shape)
        self._rows |= self.faults.code(sound, NOT_FINITE.format(name))
        if x.ndim == 2:
            self._voids.append(jnp.where(sound, 0, x.dtype.type(jnp.nan)))
        return jnp.where(jnp.isfinite(x), x, 0)

    def shared_covariance(self, name: str, R: Any) -> Any:
        """For noise that belongs to no single entry. It matters if any is observed."""
        unused = ~self._observed.any() & ~jnp.isfinite(*jax.tree.leaves(R)).all()
        self._voids.append(jnp.full(self._rows.shape, jnp.where(unused, np.float32(np.nan), 0)))
        return self.faults.covariance(name, jax.tree.map(lambda x: jnp.where(unused, 0, x), R))

    def covariance(self, name: str, R: Any) -> Any:
        """An infinite variance makes its entry a missing one."""
        if isinstance(R, Diagonal):
            r = self._variances(name, R.variances)
            self._rows |= self.faults.code(r >= 0, NEGATIVE_VARIANCE.format(name))
            return Diagonal(r)
        self._variances(name, diagonal(R := seldom(R)))
        sound, code = jnp.isfinite(R), self.faults.code
        self._noise_void = lax.stop_gradient(jnp.where(sound, 0, R))
        R = jnp.where(sound, R, 0)
        self._pairs = code(sound & sound.T, NOT_FINITE.format(name))
        self._pairs |= code(semidefinite.symmetric_entries(R), NOT_SYMMETRIC.format(name))
        R = semidefinite.symmetrize(R)
        negative = diagonal(R) < -semidefinite.underflow(R)
        self._rows |= code(~negative, NEGATIVE_DIAGONAL.format(name))
        self._pairs |= code(semidefinite.possible_pairs(R), INDEFINITE.format(name))
        if len(R) > 2:  # Entries can be possible in pairs, and yet not together.
            possible = semidefinite.has_semidefinite_block(R, self._observed)
            self.faults.require(possible, INDEFINITE.format(name))
        return R

    def _variances(self, name: str, r: Array) -> Array:
        self._observed &= r != jnp.inf
        self._noise_void = Diagonal(lax.stop_gradient(jnp.where(jnp.isfinite(r), 0, r)))
        self._rows |= self.faults.code(jnp.isfinite(r), NOT_FINITE.format(name))
        return jnp.where(jnp.isfinite(r), r, 0)

    def close(self) -> Array:
        """Count the faults so far. Returns which entries of an error are observed."""
        observed = self._observed
        self.faults.bits |= jnp.where(observed, self._rows, 0).max()
        if self._pairs is not None:
            both = jnp.tril(observed & observed[:, None], -1)
            self.faults.bits |= jnp.where(both, self._pairs, 0).max()
        return observed

    def voided(self, S: Array) -> Array:
        """The errors' covariance or variances, with NaN or infinity where the model has them."""
        own = self._noise_void
        if isinstance(own, Diagonal):
            own = own.variances if S.ndim == 1 else jnp.diag(own.variances)
        elif np.ndim(own) > S.ndim:
            own = diagonal(own)
        return sum((x if S.ndim == 1 else x + x[:, None] for x in self._voids), S + own)

    def error(
        self, residual: Callable[[Array, Array], Array], z: Array, expected: Array, bias: Any = None
    ) -> Array:
        """residual(z, expected), less any bias, where z is observed, and 0 elsewhere."""
        # NaN must go before any arithmetic, or it would reach the gradient.
        error = residual(jnp.where(self.present, z, expected), expected)
        if self._remainder is not None and self._remainder.shape == error.shape:
            error += self._remainder
        error = jnp.where(self._observed, error, 0)
        if residual is not jnp.subtract:
            self.faults.finite("The result of measurement_residual", error)
        return error if bias is None else error - jnp.where(self._observed, bias, 0)
