"""Types that the toolbox and the filters share."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
from jaxtyping import Array, Float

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
