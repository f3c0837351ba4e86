"""Drawing states and measurements from a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.convert import as_key
from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._compiler import normal, standard_promotion
from kfjax._linalg import matvec
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.methods.state import checked_initial, gaussian_operand
from kfjax.filters.models import AnyModel, Model, SwitchingModel, equations
from kfjax.filters.problem import evaluate_schedule
from kfjax.filters.runs.schedule import Schedule, inspect_model, schedule_operands
from kfjax.mixtures import checked_probabilities
from kfjax.spaces import Space, Vector, as_space

_MOST_NUMBERS = 2**35  # 128 GB in float32, and as much again for their noise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """True states `x` (..., T, n) and their measurements `z` (..., T, m).

    For a `SwitchingModel`, `modes` (..., T) has each step's mode, as int32.

    Example:
        >>> doubling = LinearModel(2.0, 0.0, 1.0, 0.0)
        >>> simulate(jax.random.key(0), doubling, Gaussian(1.0, 0.0), 2).x.tolist()
        [[2.0], [4.0]]
    """

    x: Float[Array, "*batch T n"]
    z: Float[Array, "*batch T m"]
    modes: Int[Array, "*batch T"] | None = None


@standard_promotion
def simulate(
    key: PRNGKeyArray,
    model: AnyModel | Callable[[Any], AnyModel],
    initial: Gaussian,
    steps: int,
    inputs: Any = None,
    *,
    batch_shape: int | Sequence[int] = (),
    space: Any = None,
    probabilities: Float[ArrayLike, "*batch K"] | None = None,
) -> Simulation:
    """Draw independent tracks of true states and their measurements, each of `steps` steps.

    Each track starts at a draw from `initial`. In each step its state moves and is then measured,
    as `run_filter` expects by default.
    The batch is `batch_shape` broadcast with the batch axes of `model` and `initial`. The leaves of
    `inputs` begin with those axes and then a time axis. `space` is as for `Extended`, and
    `probabilities` as for `IMM`.

    Example:
        >>> walk = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> simulate(jax.random.key(0), walk, Gaussian(0.0, 1.0), 50, batch_shape=8).z.shape
        (8, 50, 1)
    """
    key, steps = as_key(key), checks.count("steps", steps, least=0)
    space = None if space is None else as_space(space)
    start = gaussian_operand("initial", initial, space)
    wanted = {
        "initial": start.batch("initial"),
        "batch_shape": checks.shape("batch_shape", batch_shape),
    }
    if probabilities is not None:
        probabilities = checks.vector("probabilities", probabilities)
        wanted["probabilities"] = probabilities.shape[:-1]
    operands = schedule_operands(
        model, inputs, (*checks.broadcast(wanted), steps), "batch_shape and steps"
    )
    batch = checks.broadcast(wanted | {name: x.batch(name) for name, x in operands.items()})

    n = start.value.mean.shape[-1]
    dtype = jnp.result_type(float, *jax.tree.leaves((start.value, operands["model"].value)))
    state = jax.ShapeDtypeStruct((n,), dtype)
    m, q, r, count = inspect_model(model, operands, partial(_sizes, state, space))
    dim = start.value.cov.shape[-1]
    if not jax.export.is_symbolic_dim(numbers := math.prod((*batch, steps, n + m))):
        checks.count("The number of simulated values", numbers, 0, _MOST_NUMBERS)
    first, noise = _draw_noise(key, (*batch, dim), (*batch, steps, q + r), dtype)
    operands["initial"] = start
    operands["first"] = Operand(first, 1)
    operands["noise"] = Operand(noise, 2)
    operands["probabilities"] = Operand(_first_modes(probabilities, count), 1)
    operands["uniforms"] = Operand(count and _draw_uniforms(key, (*batch, steps + 1), dtype), 1)
    options = {"space": space, "m": m, "q": q}
    return evaluate_schedule(_simulate, model, max(n, m, q, r), operands, False, options)


def _sizes(x: Any, space: Space | None, model: AnyModel) -> tuple[int, int, int, int | None]:
    """Return the sizes of z, of the process and measurement noises, and the number of modes.

    A noise size is the largest over the modes. The last result is None unless the model switches.
    """
    m = equations.measurement_size(model, x) or 1
    q, r = map(max, zip(*(_noise_sizes(mode, x, m, space) for mode in model._modes)))
    return m, q, r, len(model.models) if isinstance(model, SwitchingModel) else None


def _noise_sizes(model: Model, x: Any, m: int, space: Space | None) -> tuple[int, int]:
    q = equations.taken_noise(model, "f", x) or (space or Vector(len(x))).dim
    return q, equations.taken_noise(model, "h", x) or equations.error_size(model, m, x.dtype)


def _first_modes(probabilities: Any, count: int | None) -> Array | None:
    """Return the initial probabilities of `count` modes, equal by default, or None if no modes."""
    if count is None:
        if probabilities is not None:
            raise ValueError("probabilities were given, but model is no SwitchingModel.")
        return None
    given = [1 / count] * count if probabilities is None else probabilities
    return checks.vector("probabilities", given, count, f"the {count} modes")


@partial(jax.jit, static_argnums=(1, 2))
def _draw_uniforms(key: Array, shape: Any, dtype: Any) -> Array:
    """Return the uniform draws that pick the modes."""
    return jax.random.uniform(jax.random.fold_in(key, 2), shape, dtype)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _draw_noise(key: Array, first: Any, later: Any, dtype: Any) -> list[Array]:
    """Return two independent arrays of standard normal draws, of shapes `first` and `later`."""
    return [normal(own, shape, dtype) for own, shape in zip(jax.random.split(key), (first, later))]


def _simulate(
    faults: Faults,
    model: Any,
    inputs: Any,
    initial: Gaussian,
    first: Array,
    noise: Array,
    probabilities: Array | None,
    uniforms: Array | None,
    function: Any,
    space: Space | None,
    m: int,
    q: int,
) -> Simulation:
    """Simulate one track, with m entries in z, from random numbers that are already drawn.

    The standard normal `first` gives the initial state. In each step's row of the standard normal
    `noise`, the first q numbers drive the dynamics and the rest the measurement. For a
    `SwitchingModel`, `uniforms[0]` picks the mode before the first step by `probabilities`, and
    each later one picks a step's transition. Unless it is None, `function` makes each step's model
    from that step's `inputs`, and `model` is its base model or None.
    """
    schedule = Schedule(model, function, inputs)

    def draw(faults: Faults, model: Model, x: Array, noise: Array) -> tuple[Array, Array]:
        own_q, own_r = _noise_sizes(model, x, m, space)
        x = equations.dynamics(faults, model, x, space).draw(faults, x, noise[:own_q])
        z = equations.measurement(faults, model, x, m, space).draw(faults, x, noise[q : q + own_r])
        return x, z

    def advance(faults: Faults, carry: Any, given: Any) -> tuple[Any, Simulation]:
        (x, mode), (noise, uniforms, row) = carry, given
        if not isinstance(model := schedule.at(row), SwitchingModel):
            x, z = draw(faults, model, x, noise)
            return (x, None), Simulation(x, z)
        transition = checked_probabilities(faults, "transition", model.transition)
        mode, each = _pick(lax.select_n(mode, *transition), uniforms), []
        for one in model.models:  # Only the faults of the chosen mode count.
            each.append((*draw(own := faults.nested(), one, x, noise), jnp.asarray(own.bits)))
        x, z, own_bits = (lax.select_n(mode, *parts) for parts in zip(*each))
        faults.bits |= own_bits
        return (x, mode), Simulation(x, z, mode)

    mean, P = checked_initial(faults, initial, space)
    x, mode = (space or Vector(len(P)))._add(mean, matvec(cholesky(P), first)), None
    if probabilities is not None and uniforms is not None:
        mode = _pick(checked_probabilities(faults, "probabilities", probabilities), uniforms[0])
        uniforms = uniforms[1:]
    return faults.over_time(advance, (x, mode), (noise, uniforms, schedule.sequences()))[1]


def _pick(probabilities: Array, uniforms: Array) -> Array:
    """Return an index drawn from `probabilities`, by inverting their CDF at the scalar `uniforms`.

    An index of probability zero is never returned.
    """
    starts = jnp.cumsum(probabilities) - probabilities
    index = jnp.arange(len(starts), dtype=jnp.int32)
    return jnp.where((starts <= uniforms) & (probabilities > 0), index, 0).max()
