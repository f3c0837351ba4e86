"""What a Gaussian filter holds about the state's deviation from its mean."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.types import Gaussian
from kfjax._compiler import fast_path
from kfjax._linalg import Matrix, diagonal, identity
from kfjax.filters.kalman.diffuse.part import DiffusePart
from kfjax.filters.kalman.diffuse.start import spare_variances
from kfjax.filters.kalman.forms import Form
from kfjax.filters.kalman.forms.adaptive import could_be_matrix
from kfjax.filters.kalman.mean import Mean


class Belief(NamedTuple):
    """A Gaussian filter's uncertainty about the state's deviation from its mean.

    Attributes:
        covariance: The covariance P, without what any diffuse states add to it.
        diffuse: After a start with states of infinite variance, what z has said of those so far.
    """

    covariance: Form
    diffuse: DiffusePart | None = None

    def predict(self, F: Matrix, Q: Array) -> "Belief":
        """Return the belief about F x + N(0, Q)."""
        diffuse = None if self.diffuse is None else self.diffuse.predict(F)
        return Belief(self.covariance.predict(F, Q), diffuse)

    def with_spare_variances(self, F: Matrix, Q: Array) -> "Belief":
        """Return an equivalent belief, with finite variance added to P in diffuse directions.

        Each direction that z hasn't determined gets about what the process noise Q gives the
        states, directly or through F. That keeps P from staying 0 under a noise-free sensor. The
        belief must have a diffuse part.
        """
        P, diffuse = self
        assert diffuse is not None

        def widened() -> Form:
            return P.predict(identity(Q), diffuse.within(spare_variances(F, Q)))

        return Belief(fast_path(diffuse.is_fixed(), P, widened), diffuse)

    def absorbing(self, mean: Mean) -> tuple[Mean, "Belief"]:
        """Fold as much of the diffuse states' estimate into the mean and covariance as is safe.

        Return the filter's new `mean` and belief. The mean takes any part of the estimate that
        is many deviations from 0. All the rest is folded in once: when z has determined all diffuse
        states beyond doubt from rounding, and the summed covariance is well conditioned. That never
        happens if `diffuse.absorbed` is None.
        """
        assert self.diffuse is not None
        diffuse, nearer, _ = self.diffuse.recentred()
        mean = mean.plus_precisely(nearer)
        if diffuse.absorbed is None:
            return mean, Belief(self.covariance, diffuse)

        def attempt() -> tuple[Array, Form, Array]:
            shift, more = diffuse.fixed_moments()
            P = self.covariance.matrix() + more
            safe = diffuse.is_rank_certain() & could_be_matrix(self.covariance, P)
            return jax.tree.map(
                partial(jnp.where, safe), (shift, self.covariance.replaced_by(P), safe), unchanged
            )

        unchanged = jnp.zeros_like(diffuse.wear), self.covariance, diffuse.absorbed
        idle = diffuse.absorbed | ~diffuse.is_fixed()
        shift, covariance, absorbed = fast_path(idle, unchanged, attempt)
        return mean.plus(shift), Belief(covariance, diffuse._replace(absorbed=absorbed))

    def transform_block(self, start: int, J: Array) -> "Belief":
        """Return the belief after x[start : start + len(J)] is multiplied by the square matrix J.

        Raise a ValueError if the belief has a diffuse part.
        """
        if self.diffuse is not None:
            raise ValueError("A space doesn't work with a diffuse start.")
        return Belief(self.covariance.transform_block(start, J))

    def moments(self, H: Array | None = None) -> Gaussian:
        """Return the mean and covariance of e = x − (the filter's mean), or of H e.

        The returned mean is zero, except for what the estimate of any diffuse states adds.
        """
        P = self.covariance.matrix() if H is None else self.covariance.project(H)
        if self.diffuse is None:
            return Gaussian(jnp.zeros(len(P), P.dtype), P)
        none = Gaussian(jnp.zeros(len(P), P.dtype), jnp.zeros_like(P))
        shift, more = self.diffuse.unless_absorbed(none, self.diffuse.moments, H)
        # Two unknown entries whose infinite parts are uncorrelated have a correlation of 0.
        unknown = diagonal(more) == jnp.inf
        both = unknown & unknown[:, None] & jnp.isfinite(more)
        return Gaussian(shift, jnp.where(both, 0, P + more))

    def marginals(self, H: Array) -> tuple[Array, Array]:
        """Return the mean and variance of each entry of H (x − the filter's mean), both (m,).

        The means are zero, except for what the estimate of any diffuse states adds.
        """
        means, variances = jax.vmap(self.moments)(H[:, None])
        return means.ravel(), variances.ravel()
