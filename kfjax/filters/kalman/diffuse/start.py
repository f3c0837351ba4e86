"""The initial estimate with diffuse states."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.types import Gaussian
from kfjax._linalg import (
    Matrix,
)
from kfjax.filters.kalman.noise import noise_reaching

Vectors = tuple[tuple[float, ...], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffuse:
    """A Gaussian, but with infinite variances for the states whose indices are in `unknown`.

    Attributes:
        hidden: Orthonormal directions among the unknown states that the model is known never to
            observe.
    """

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]
    unknown: tuple[int, ...] = field(metadata={"static": True})
    hidden: Vectors = field(default=(), metadata={"static": True}, repr=False)


def diffuse(n: int, rest: Gaussian | None = None) -> Diffuse:
    """Return an `initial` for `Kalman` with n unknown states: the limit of a vague prior.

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


def spare_variances(F: Matrix, Q: Array) -> Array:
    """Return a finite variance for each state, to add to P while that state is still diffuse.

    It is roughly what process noise gives the state, directly or through F, or 0 if that isn't
    finite. It changes no result beside an infinite variance, but keeps P from staying 0 under a
    noise-free sensor, which can make the filter unstable.
    """
    variances = noise_reaching(*lax.stop_gradient((F, Q)))
    return jnp.where((variances > 0) & (variances < jnp.inf), variances, 0)
