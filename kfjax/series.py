"""Ready parts of a time series, to `combine` into a model.

They take variances, each a scalar or a batch (...). Signs and states are those of statsmodels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import BadValueError, Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._linalg.sparse import Pattern
from kfjax.filters.beliefs.diffuse import Diffuse
from kfjax.filters.equilibrium import stationary
from kfjax.filters.models import LinearModel

__all__ = ["Component", "arma", "combine", "seasonal", "trend"]

Variance = Float[ArrayLike, "*batch"] | float
_MOST_STATES = 2**14  # of a season, whose F then takes a gigabyte


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Component:
    """Some states, of which the series holds H x.

    Attributes:
        cov: That of their start, whose mean is zero.
        unknown: The indices of those that start diffuse.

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


def trend(level: Variance, slope: Variance | None = None) -> Component:
    """A level that walks at random, and if `slope` is given, a slope that does too.

    Example:
        >>> kfjax.series.trend(2.0).Q.tolist()
        [[2.0]]
    """
    given = {"level": level} if slope is None else {"level": level, "slope": slope}
    n = len(given)
    variances = jnp.stack(jnp.broadcast_arrays(*_variances(**given)), -1)
    return _fixed(np.tri(n).T, variances, np.eye(1, n), range(n))


def seasonal(period: float, variance: Variance, *, harmonics: int | None = None) -> Component:
    """A pattern that repeats every `period` steps, and changes slowly.

    It has period − 1 states, the latest effects. With `harmonics`, it has two for each of that many
    waves, and the period may be fractional.

    Example:
        >>> kfjax.series.seasonal(3, 0.0).F.tolist()
        [[-1.0, -1.0], [1.0, 0.0]]
    """
    period, (checked,) = checks.number("period", period), _variances(variance=variance)
    if period < 2 or (harmonics is None and period % 1):
        raise ValueError(
            f"period must be at least 2, and whole without harmonics, but is {period}."
        )
    if (
        period - 1 if harmonics is None else 2 * checks.count("harmonics", harmonics)
    ) > _MOST_STATES:
        raise ValueError(
            f"A season may have at most {_MOST_STATES} states: period − 1, or two for each wave. "
            f"For a period of {period:g}, give a few waves, as in harmonics=10."
        )
    if harmonics is None:
        n = int(period) - 1
        F, first = np.eye(n, k=-1) - np.eye(n, 1), np.eye(1, n)
        return _fixed(F, checked[..., None] * first[0].astype(bool), first, range(n))

    if (count := checks.count("harmonics", harmonics)) > period / 2:
        raise ValueError(f"harmonics must be at most half of the period {period}, but is {count}.")
    angles = 2 * math.pi / period * np.arange(1, count + 1)
    F = np.kron(np.diag(np.cos(angles)), np.eye(2)) + np.kron(
        np.diag(np.sin(angles)), [[0, 1], [-1, 0]]
    )
    F = np.where(abs(F) < 1e-15, 0, F)
    # The second state of a wave of two steps never shows, so it can't start unknown.
    unknown = range(2 * count - (2 * count == period))
    return _fixed(F, checked[..., None] * np.ones(len(F), bool), np.tile([[1, 0]], count), unknown)


def arma(
    ar: Float[ArrayLike, "*batch p"] | Sequence[Any] = (),
    ma: Float[ArrayLike, "*batch q"] | Sequence[Any] = (),
    *,
    variance: Variance,
) -> Component:
    """y[t] = Σ ar[i] y[t − 1 − i] + e[t] + Σ ma[j] e[t − 1 − j], where e has that variance.

    It has max(p, q + 1) states, of which y is the first, and starts stationary.

    Example:
        >>> round(float(kfjax.series.arma([0.5], variance=3.0).cov[0, 0]), 4)
        4.0
    """
    phi, theta = jnp.atleast_1d(as_array("ar", ar)), jnp.atleast_1d(as_array("ma", ma))
    n = max(phi.shape[-1], theta.shape[-1] + 1)
    (checked,) = _variances(phi, theta, variance=variance)
    Q = evaluate(_shock, None, {"ma": (theta, 1), "variance": (checked, 0)}, n=n)
    column = evaluate(_first_column, None, {"ar": (phi.astype(Q.dtype), 1)}, n=n)
    F = jnp.where(np.arange(n) == 0, column[..., None], np.eye(n, k=1, dtype=bool))
    try:
        cov = stationary(LinearModel(F, Q)).cov
    except BadValueError as error:
        raise BadValueError(f"ar must describe a stationary process. {error}") from None
    used = np.eye(n, k=1, dtype=bool) | np.outer(np.arange(n) < phi.shape[-1], np.arange(n) == 0)
    return Component(F, Q, jnp.eye(1, n, dtype=Q.dtype), cov, (), _as_pattern(used))


def combine(*components: Component, noise: Variance = 0.0) -> tuple[LinearModel, Any]:
    """The model of the components' sum plus white noise, and its start for `predict_first=False`.

    The states are in the order of the components. The zeros of F are part of the model's structure:
    the filter skips them, and they have no gradient.

    Example:
        >>> parts = kfjax.series.trend(1.0), kfjax.series.seasonal(4, 0.1)
        >>> model, initial = kfjax.series.combine(*parts, noise=2.0)
        >>> model.H.tolist()
        [[1.0, 1.0, 0.0, 0.0]]
    """
    if not (components and all(isinstance(each, Component) for each in components)):
        got = ", ".join(type(each).__name__ for each in components) or "none"
        raise ValueError(f"components must be results of trend, seasonal or arma, but got {got}.")
    (R,) = _variances(*(each.Q for each in components), noise=noise)
    starts = np.cumsum([0, *(len(x._pattern) for x in components)])
    checks.broadcast(
        {f"components[{k}]": x.Q.shape[:-2] for k, x in enumerate(components)} | {"noise": R.shape}
    )
    F, Q, cov = (_blocks([getattr(x, name) for x in components]) for name in ("F", "Q", "cov"))
    H = jnp.concatenate([each.H for each in components], -1)
    used = np.zeros((starts[-1], starts[-1]), bool)
    for each, start, stop in zip(components, starts, starts[1:]):
        used[start:stop, start:stop] = each._pattern
    unknown = tuple(int(start) + k for x, start in zip(components, starts) for k in x.unknown)
    F, Q, H, R, cov = (x.astype(R.dtype) for x in (F, Q, H, R[..., None, None], cov))
    start = Gaussian(jnp.zeros(starts[-1], R.dtype), cov)
    model = LinearModel(F, Q, H, R)._with_pattern(_as_pattern(used))
    return model, Diffuse(*start, unknown) if unknown else start


def _variances(*peers: Array, **given: Any) -> list[Array]:
    """Checked, and in the precision that they have together with their `peers`."""
    arrays = {name: as_array(name, x) for name, x in given.items()}
    dtype = jnp.result_type(*peers, *arrays.values())
    return [
        evaluate(_variance, None, {name: (x.astype(dtype), 0)}, name=name)
        for name, x in arrays.items()
    ]


def _variance(faults: Faults, x: Array, name: str) -> Array:
    return faults.nonnegative(f"The variance {name}" if name != "variance" else name, x)


def _shock(faults: Faults, ma: Array, variance: Array, n: int) -> Array:
    effect = jnp.pad(jnp.append(1, faults.finite("ma", ma)), (0, n - 1 - len(ma)))
    return variance * jnp.outer(effect, effect)


def _first_column(faults: Faults, ar: Array, n: int) -> Array:
    return jnp.pad(faults.finite("ar", ar), (0, n - len(ar)))


def _fixed(F: np.ndarray, variances: Array, H: np.ndarray, unknown: range) -> Component:
    """A component with a constant F and independent shocks."""
    Q = jnp.where(np.eye(len(F), dtype=bool), variances[..., None], 0)
    constant = partial(jnp.asarray, dtype=Q.dtype)
    cov = constant(np.zeros_like(F))
    return Component(constant(F), Q, constant(H), cov, tuple(unknown), _as_pattern(F != 0))


def _as_pattern(used: np.ndarray) -> Pattern:
    return tuple(map(tuple, used.tolist()))


def _blocks(blocks: list[Array]) -> Array:
    """The block diagonal matrix. It has batch axes only if a block does."""
    size, start, placed = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        around = start, size - start - block.shape[-1]
        placed.append(jnp.pad(block, [(0, 0)] * (block.ndim - 2) + [around] * 2))
        start += block.shape[-1]
    return sum(placed[1:], placed[0])
