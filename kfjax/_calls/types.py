"""Types that the toolbox and the filters share."""

from typing import Any, NamedTuple, TypeAlias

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
