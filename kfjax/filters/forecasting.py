"""Forecasting states and measurements from a filter's last state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import standard_promotion
from kfjax.filters.methods.ensemble import Ensemble, EnsembleState
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.imm import IMM, IMMState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.method import Method
from kfjax.filters.methods.particle import Particle, ParticleState
from kfjax.filters.methods.state import State, with_record
from kfjax.filters.models import AnyModel
from kfjax.filters.models.equations import measurement_size
from kfjax.filters.problem import as_method, solve
from kfjax.filters.runs.loop import Track
from kfjax.filters.runs.schedule import inspect_model, schedule_operands

_NO_DRAWS = (
    "A Particle's log_density doesn't tell how z is distributed. To forecast the states, and z as "
    "h(x) + N(0, R), give method=Particle(num) without one."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forecast:
    """The Gaussians of the states `x` and of the measurements `z`, with the axes (..., steps).

    Example:
        >>> forecast(LinearModel(2.0, 1.0, 1.0, 1.0), Gaussian(1.0, 0.0), 3).x.mean.tolist()
        [[2.0], [4.0], [8.0]]
    """

    x: Gaussian
    z: Gaussian


@standard_promotion
def forecast(
    model: AnyModel | Callable[[Any], AnyModel],
    state: Gaussian | Any,
    steps: int,
    inputs: Any = None,
    *,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
) -> Forecast:
    """Predict the next `steps` states and measurements. The measurements include their noise.

    Args:
        model: As for `run_filter`.
        state: A result's `.state`, or a `Gaussian` of the present state.
        inputs: For a model function: the inputs of the future steps, with the axes (..., steps).
        method: The filter method, by default the one that made the state. It is required if that
            one had a user-defined space, which a state doesn't store. A `Particle` with a
            `log_density` is refused, since a density can't be drawn from.
        key: For `Particle` and `Ensemble`, if `state` is a `Gaussian`.

    Example:
        >>> walk = LinearModel(F=1.0, Q=1.0, H=1.0, R=2.0)
        >>> state = run_filter(walk, diffuse(1), [5.0]).state
        >>> forecast(walk, state, 2).z.cov.ravel().tolist()
        [5.0, 6.0]
    """
    steps, method = checks.count("steps", steps, least=0), as_method(method) or _owner(state)
    if getattr(method, "log_density", None) is not None:
        raise ValueError(_NO_DRAWS)
    start, n = (method or Kalman())._initial(state)
    batch = start.batch("state")
    operands = schedule_operands(model, inputs, (*batch, steps), "the state's batch and steps")
    batch = checks.broadcast({"state": batch, "model": operands["model"].batch("model")})
    x = jax.ShapeDtypeStruct((n,), np.float32)
    m = inspect_model(model, operands, lambda model: measurement_size(model, x)) or 1
    nothing = np.full((1,) * len(batch) + (steps, m), np.nan, np.float32)
    return solve(_forecast, model, state, nothing, inputs, method, key, True, False)


def _owner(state: Any) -> Method | None:
    """Return the method to forecast from `state` with, or None if that is no filter's state.

    Raise if `state` is a run's whole result, or if its method held a space or a `log_density` of
    the user's own, which a state doesn't store.
    """
    if isinstance(state, State) and state.origin and (own := state.origin.method):
        if isinstance(own, Method):
            return own
        if own == Particle.__name__:
            raise ValueError(f"{_NO_DRAWS} With a space of your own, give that to it too.")
        raise ValueError(f"state comes from {own} with a space of your own. Give that method.")
    if isinstance(state, GaussianState):
        return (Extended if state.belief.diffuse is None else Kalman)(form=state.form)
    if isinstance(state, IMMState):
        return IMM(Extended(form=state.filters[0].form))
    if isinstance(state, ParticleState):
        chosen = state.draws is not None and state.draws.root.shape[-3] > 1
        return Particle(state.particles.shape[-2], proposal=Extended() if chosen else "auto")
    if isinstance(state, EnsembleState):
        return Ensemble(state.particles.shape[-2])
    if hasattr(state, "state"):
        raise ValueError(f"state is a {type(state).__name__}. Give its .state.")
    return None


def _forecast(faults: Faults, track: Track, parallel: bool) -> Forecast:
    method = track.method

    def advance(faults: Faults, state: Any, given: Any) -> tuple[Any, Forecast]:
        model, m = track.schedule.at(given[1]), len(given[0])
        state = with_record(method._predict(faults, state, model))[0]
        return state, Forecast(
            method._estimate(state, model), method._expect(faults, state, model, m)
        )

    last, result = faults.over_time(advance, track.start, (track.z, track.schedule.sequences()))
    last._check(faults)
    return result
