"""Drawing whole paths of the state, given all measurements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax.filters.methods.gaussian import GaussianMethod
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.particle import Particle
from kfjax.filters.models import Model
from kfjax.filters.problem import solve
from kfjax.filters.runs.loop import Track
from kfjax.filters.smoothers import particles, rts
from kfjax.filters.smoothers.forward import forward, precisely_if_diffuse


def draw_smoothed(
    key: PRNGKeyArray,
    model: Model | Callable[[Any], Model],
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    inputs: Any = None,
    *,
    sample_shape: int | Sequence[int] = (),
    method: Method | None = None,
    predict_first: bool = True,
) -> Float[Array, "..."]:
    """Draw paths (*sample_shape, ..., T, n) of the state, given all measurements.

    The paths follow the distribution that `run_smoother` estimates, and the other arguments are
    as for that function. All draws of a track share one pass of the filter, so with `Particle`
    they all pass through the same `num` particles.

    Example:
        >>> level = LinearModel(F=1.0, Q=1.0, H=1.0, R=0.0)
        >>> z, key = [1.0, np.nan, 3.0], jax.random.key(0)
        >>> paths = draw_smoothed(key, level, diffuse(1), z, sample_shape=2)
        >>> paths.shape, paths[0, ::2, 0].round(4).tolist()
        ((2, 3, 1), [1.0, 3.0])
    """
    shape = checks.shape("sample_shape", sample_shape)
    if isinstance(method, Method):
        _refuse_others(method)
    count = math.prod(shape)
    paths = solve(_draw, model, initial, z, inputs, method, key, predict_first, False, count or 1)
    return jnp.moveaxis(paths, -1, 0)[:count].reshape(*shape, *paths.shape[:-1])


def _refuse_others(method: Method) -> None:
    if not isinstance(method, GaussianMethod | Particle):
        raise ValueError(
            "draw_smoothed needs the method Kalman, Extended, Unscented or Particle, "
            f"but got {type(method).__name__}."
        )


def _draw(faults: Faults, track: Track, parallel: bool) -> Array:
    _refuse_others(track.method)
    if isinstance(track.method, Particle):
        return particles.draw(faults, track, track.noise)

    def both_passes(faults: Faults) -> Array:
        state, _, _, links, end = forward(faults, track, lambda _: None)
        state._check(faults)
        return rts.draw_paths(track, end, links)

    return precisely_if_diffuse(faults, track, both_passes)
