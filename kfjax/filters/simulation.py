"""Drawing states and measurements from a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.convert import as_key
from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import normal, scan
from kfjax._linalg import matvec
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.engine.schedule import Schedule, inspect_model, schedule_operands
from kfjax.filters.methods import equations
from kfjax.filters.methods.method import checked_initial, gaussian_operand
from kfjax.filters.models import Model
from kfjax.filters.problem import evaluate_schedule
from kfjax.spaces import Space, Vector, as_space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simulation:
    """True states `x` (..., T, n) and their measurements `z` (..., T, m).

    Example:
        >>> doubling = LinearModel(2.0, 0.0, 1.0, 0.0)
        >>> simulate(jax.random.key(0), doubling, Gaussian(1.0, 0.0), 2).x.tolist()
        [[2.0], [4.0]]
    """

    x: Float[Array, "*batch T n"]
    z: Float[Array, "*batch T m"]


def simulate(
    key: PRNGKeyArray,
    model: Model | Callable[[Any], Model],
    initial: Gaussian,
    steps: int,
    inputs: Any = None,
    *,
    batch_shape: int | Sequence[int] = (),
    space: Any = None,
) -> Simulation:
    """Draw independent tracks of `steps` steps, timed as `run_filter` expects them.

    Each draws a state from `initial`, and then in each step moves and is measured. The batch is
    `batch_shape` broadcast with the batch axes of `model` and `initial`, and the leaves of `inputs`
    begin with those axes and then one for time. `space` is as for `Extended`.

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
    operands = schedule_operands(
        model, inputs, (*checks.broadcast(wanted), steps), "batch_shape and steps"
    )
    batch = checks.broadcast(wanted | {name: x.batch(name) for name, x in operands.items()})

    n = start.value.mean.shape[-1]
    dtype = jnp.result_type(float, *jax.tree.leaves((start.value, operands["model"].value)))
    state = jax.ShapeDtypeStruct((n,), dtype)
    m, q, r = inspect_model(model, operands, partial(_sizes, state, space))
    dim = start.value.cov.shape[-1]
    first, noise = _draw_noise(key, (*batch, dim), (*batch, steps, q + r), dtype)
    operands["initial"] = start
    operands["first"] = Operand(first, 1)
    operands["noise"] = Operand(noise, 2)
    options = {"space": space, "m": m, "q": q}
    return evaluate_schedule(_simulate, model, max(n, m, q, r), operands, False, options)


def _sizes(x: Any, space: Space | None, model: Model) -> tuple[int, int, int]:
    """The sizes of z, and of the noise of the two equations."""
    m = equations.measurement_size(model, x) or 1
    q = equations.taken_noise(model, "f", x) or (space or Vector(len(x))).dim
    r = equations.taken_noise(model, "h", x) or equations.error_size(model, m, x.dtype)
    return m, q, r


@partial(jax.jit, static_argnums=(1, 2, 3))
def _draw_noise(key: Array, first: Any, later: Any, dtype: Any) -> list[Array]:
    return [normal(own, shape, dtype) for own, shape in zip(jax.random.split(key), (first, later))]


def _simulate(
    faults: Faults,
    model: Any,
    inputs: Any,
    initial: Gaussian,
    first: Array,
    noise: Array,
    function: Any,
    space: Space | None,
    m: int,
    q: int,
) -> Simulation:
    schedule = Schedule(model, function, inputs)

    def advance(carry: Any, given: Any) -> tuple[Any, Simulation]:
        (x, bits), (noise, row) = carry, given
        model, inner = schedule.at(row), faults.nested()
        x = equations.dynamics(inner, model, x, space).draw(inner, x, noise[:q])
        z = equations.measurement(inner, model, x, m, space).draw(inner, x, noise[q:])
        return (x, inner.after(bits)), Simulation(x, z)

    mean, P = checked_initial(faults, initial, space)
    start = (space or Vector(len(P)))._add(mean, matvec(cholesky(P), first)), faults.bits
    (_, faults.bits), result = scan(advance, start, (noise, schedule.sequences()))
    return result
