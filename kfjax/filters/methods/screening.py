"""The checks of a measurement, to which the model of a missing entry doesn't matter."""

import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import INDEFINITE, NOT_FINITE, NOT_SYMMETRIC, Faults
from kfjax._linalg import diagonal, identity, semidefinite


class Screen:
    """Takes the place of `Faults` while an equation is checked, and returns its parts finite.

    Each part is judged entry by entry, which a fixed model needs only once. `close` then counts the
    faults of the entries that are observed.

    Attributes:
        void: What to add to a covariance of all of z: NaN or infinity where the model has them.
    """

    def __init__(self, faults: Faults, z: Array) -> None:
        faults.require(~jnp.isinf(z), "z must not be infinite (NaN marks a missing measurement)")
        self._faults, self._observed = faults, ~jnp.isnan(z)
        self._rows, self._pairs = jnp.zeros(len(z), "int32"), jnp.zeros((len(z),) * 2, "int32")
        self.void = jnp.zeros((len(z),) * 2, z.dtype)

    def finite(self, name: str, x: Array) -> Array:
        """For a vector or matrix with a row for each entry of z."""
        sound = jnp.isfinite(x).reshape(len(x), -1).all(1)
        self._rows |= self._faults.code(sound, NOT_FINITE.format(name))
        if x.ndim == 2:
            self.void += jnp.where(sound & sound[:, None], 0, jnp.nan)
        return jnp.where(jnp.isfinite(x), x, 0)

    def covariance(self, name: str, R: Array) -> Array:
        """An infinite variance makes its entry a missing one."""
        sound, code = jnp.isfinite(R), self._faults.code
        self._observed &= diagonal(R) != jnp.inf
        self.void += lax.stop_gradient(jnp.where(sound, 0, R))
        R = jnp.where(sound, R, 0)
        self._rows |= code(diagonal(sound), NOT_FINITE.format(name))
        self._pairs |= code(sound & sound.T, NOT_FINITE.format(name))
        self._pairs |= code(semidefinite.symmetric_entries(R), NOT_SYMMETRIC.format(name))
        R = semidefinite.symmetrize(R)
        self._rows |= code(diagonal(R) >= -semidefinite.underflow(R), INDEFINITE.format(name))
        self._pairs |= code(semidefinite.possible_pairs(R), INDEFINITE.format(name))
        if len(R) > 2:  # Entries can be possible in pairs, and yet not together.
            block = jnp.where(self._observed & self._observed[:, None], R, identity(R))
            self._faults.require(semidefinite.is_semidefinite(block), INDEFINITE.format(name))
        return R

    def close(self) -> Array:
        """Returns which entries are observed."""
        observed = self._observed
        pairs = jnp.where(jnp.tril(observed & observed[:, None], -1), self._pairs, 0)
        self._faults.bits |= jnp.where(observed, self._rows, 0).max() | pairs.max()
        return observed
