"""Inputs that hold NaN or infinity for the entries of z that are missing.

They don't reach a result. But in reverse mode a model function such as `scale * sigma` multiplies
them by zero, which is NaN. So the update gets its model from finite inputs, wherever that leaves
the equation of the observed entries as it was.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax.filters.engine.schedule import Row, Schedule
from kfjax.filters.methods import equations
from kfjax.filters.methods.screening import Screen
from kfjax.filters.models import Model


def mend(schedule: Schedule, row: Row, x: Array, z: Array) -> tuple[Model, Array, Array]:
    """The model and z for an update of states like x, and what to add to the innovation's cov."""
    model, given = schedule.at(row), schedule.input(row)
    if model.R is None or not any(map(_is_float, jax.tree.leaves(given))):
        return model, z, jnp.zeros((), z.dtype)

    def filled(where: Array | bool) -> Model:
        def fill(u: Array) -> Array:
            return jnp.where(where & ~jnp.isfinite(u), 1, u) if _is_float(u) else u

        return schedule.call(jax.tree.map(fill, given))

    screen = Screen(faults := Faults(), z)
    (rows, R), observed = _parts(screen, model, x, len(z)), screen.close()
    other_rows, other_R = _parts(Screen(Faults(), z), filled(True), x, len(z))
    differs = (rows != other_rows).any(1) | ((other_R != R) & observed).any(1)
    same = (faults.bits == 0) & ~(differs & observed).any()
    return filled(same), jnp.where(same & ~observed, jnp.nan, z), screen.void


def _is_float(u: Array) -> bool:
    return bool(jnp.issubdtype(u.dtype, jnp.floating))


def _parts(screen: Screen, model: Model, x: Array, m: int) -> tuple[Array, Array]:
    """A row of numbers that tell each entry's equation from another, and R."""
    equation = equations.measurement(screen, model, x, m)
    if equation.matrix is None:
        rows = screen.finite("h", equation.function(x)[:, None])
    else:
        rows = jnp.column_stack([equation.matrix, equation.function(jnp.zeros_like(x))])
    return lax.stop_gradient((rows, equation.noise(screen, x)))
