"""The covariance of a measurement's errors, and the way to make them independent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import (
    Factor,
    diagonal,
    flush,
    from_inside,
    gram,
    ldl,
    mirror,
    semidefinite,
    solve_unit_lower,
)
from kfjax.likelihood import observed_block


class Whitening(NamedTuple):
    """`apply` takes from each entry of an error, or of its columns, what earlier entries explain.

    Attributes:
        variances: Those of the results.
        L: The unit lower triangle that `apply` solves with.
    """

    apply: Callable[[Array], Array]
    variances: Array
    L: Array | None = None


class Noise(NamedTuple):
    """A sensor's `own` covariance plus any `more`, such as what a linearization misses."""

    own: Array
    more: Factor | Array | None = None

    def cov(self) -> Array:
        if self.more is None:
            return self.own
        return self.own + (gram(self.more) if isinstance(self.more, Factor) else self.more)

    def variances(self) -> Array:
        return diagonal(self.cov())

    def from_inside(self) -> "Noise":
        """For derivatives. One by an exact entry's covariance with a later one is all rounding."""
        R = self.cov()
        return Noise(from_inside(mirror(jnp.where(diagonal(R) == 0, jnp.diag(diagonal(R)), R))))

    def whitening(self, observed: Array) -> Whitening:
        """For the observed entries. The others are left uncorrelated with the rest."""
        whole = self.cov()
        inflation = semidefinite.needed_inflation(whole)
        _, R = observed_block(whole[0], semidefinite.inflate(whole, inflation), observed)
        floors = 4 * inflation * diagonal(whole)
        L, r = ldl(R, floors)
        return Whitening(partial(solve_unit_lower, L), flush(r, floors), L)
