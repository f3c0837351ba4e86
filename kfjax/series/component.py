"""The type of a time series component, and the validation of its variances."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._linalg.sparse import Pattern
from kfjax.series.waves import Waves

Variance = Float[ArrayLike, "*batch"] | float
MOST_STATES = 2**14  # F then takes a gigabyte in float32


class Flow(Protocol):
    """A rule that gives a component's F and Q for a step of any length.

    It is a static field of a pytree, so equal rules must compare equal.
    """

    def over(self, F: Array, Q: Array, dt: Array) -> tuple[Array, Array]:
        """Return F and Q for a step of length dt, given the F and Q that the component stores."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Component:
    """A block of k states with the dynamics x ← F x + N(0, Q), which adds H x to the series.

    A `matern` is in continuous time: its F is that of ẋ = F x + noise, and its Q equals `cov`.

    Attributes:
        cov: The initial covariance of the states. Their initial mean is zero.
        unknown: The indices of the states that start diffuse.
        regressors: The number of leading entries of H that come from `inputs` at each step.
        _pattern: A mask of the entries of F that may be nonzero.
        _waves: The exact dynamics and the frequencies of the diffuse states, if they are known.
        _flow: Gives F and Q for a step of any length, or is None if there are only whole steps.

    Example:
        >>> kfjax.series.trend(1.0, 0.1).F.tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """

    F: Float[Array, "*batch k k"]
    Q: Float[Array, "*batch k k"]
    H: Float[Array, "1 k"]
    cov: Float[Array, "*batch k k"]
    unknown: tuple[int, ...] = field(metadata={"static": True})
    _pattern: Pattern = field(metadata={"static": True}, repr=False)
    regressors: int = field(default=0, kw_only=True, metadata={"static": True})
    _waves: Waves | None = field(default=None, kw_only=True, metadata={"static": True}, repr=False)
    _flow: Flow | None = field(default=None, kw_only=True, metadata={"static": True}, repr=False)

    @property
    def _lags(self) -> tuple[int, ...] | None:
        """The lags of the differences that make an `arima` stationary, or None for other kinds.

        They aren't a dataclass field, so a copy with a replaced F, Q or `cov` loses them.
        """
        return vars(self).get("lags")


def variances(*peers: Array, **given: Any) -> list[Array]:
    """Return the `given` variances as arrays, in order, in the dtype they promote to with `peers`.

    One that is negative or not finite raises under its keyword's name, or gives NaN under `jit`.
    """
    arrays = {name: as_array(name, x) for name, x in given.items()}
    dtype = jnp.result_type(*peers, *arrays.values())
    return [
        evaluate(_variance, None, {name: (x.astype(dtype), 0)}, name=name)
        for name, x in arrays.items()
    ]


def _variance(faults: Faults, x: Array, name: str) -> Array:
    return faults.nonnegative(f"The variance {name}" if name != "variance" else name, x)


def as_pattern(used: np.ndarray) -> Pattern:
    """Convert a boolean mask of the entries of F that may be nonzero to a hashable `Pattern`."""
    return tuple(map(tuple, used.tolist()))
