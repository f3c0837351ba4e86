"""Types that the toolbox and the filters share."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._linalg import diagonal

# In an annotation, `ArrayLike` is anything that `convert.as_array` accepts: JAX and NumPy arrays,
# nested lists, pandas objects and masked arrays.
ArrayLike: TypeAlias = Any


class Gaussian(NamedTuple):
    """A normal distribution, or a batch of them: `mean` is (..., n) and `cov` is (..., n, n).

    Example:
        >>> mean, cov = Gaussian(jnp.zeros(2), jnp.eye(2))
    """

    mean: Float[Array, "*batch n"]
    cov: Float[Array, "*batch n n"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagonal:
    """The covariance of independent errors, given by its `variances` (..., m).

    It serves wherever a covariance does. Choose it for the R of many sensors, since time and memory
    then grow in proportion to m. A variance of 0 makes an entry exact. In R, a variance of `inf`
    marks an entry as missing.

    Example:
        >>> float(mahalanobis_squared([2.0, 3.0], Diagonal([4.0, 1.0])))
        10.0
    """

    variances: Float[ArrayLike, "*batch m"]


def variances_of(cov: Array | Diagonal) -> Array:
    """Return the variances (..., m) of a covariance matrix (..., m, m) or of a `Diagonal`."""
    if isinstance(cov, Diagonal):
        return cov.variances
    return jnp.vectorize(diagonal, signature="(m,m)->(m)")(cov)


def matrix_of(cov: Array | Diagonal) -> Array:
    """Return a `Diagonal` expanded to a matrix (..., m, m), and a covariance matrix as it is."""
    if not isinstance(cov, Diagonal):
        return cov
    # A product with the identity would turn an infinite variance's row into NaN.
    return jnp.where(jnp.eye(cov.variances.shape[-1], dtype=bool), cov.variances[..., None], 0)
