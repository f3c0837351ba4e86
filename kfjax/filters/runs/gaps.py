"""Handling model inputs that hold NaN or infinity where entries of z are missing.

Such inputs don't reach a result. But in reverse mode a model function such as `scale * sigma`
multiplies them by zero, which gives NaN. So the update builds its model with 1 in their place,
provided that this leaves the equation of the observed entries unchanged.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._calls.faults import Faults
from kfjax._compiler.program import is_float
from kfjax._linalg import epsilon
from kfjax.filters.models import AnyModel, Model, equations
from kfjax.filters.models.validation import EntryChecks
from kfjax.filters.runs.schedule import Row, Schedule
from kfjax.spaces import Space


def mend(
    schedule: Schedule, row: Row, x: Array, z: Array, space: Space | None
) -> tuple[AnyModel, Array, Any]:
    """Return one step's model and z, with non-finite inputs replaced where that is harmless.

    NaN and inf in the step's inputs become 1 if that changes no observed entry's equation at the
    state x. An entry that an infinite variance had removed is then set to NaN in z. The third
    result holds the original model's `EntryChecks`, one for each mode, or is empty if there was
    nothing to compare.
    """
    model, given = schedule.at(row), schedule.input(row)
    if any(mode.R is None for mode in model._modes) or not any(
        map(is_float, jax.tree.leaves(given))
    ):
        return model, z, ()

    def filled(where: Array | bool) -> AnyModel:
        return schedule.call(with_ones(given, where))

    pairs = zip(model._modes, filled(True)._modes)
    all_checks, unchanged = zip(*(_compare(mode, other, x, z, space) for mode, other in pairs))
    observed = all_checks[0].close()
    same = jnp.stack(
        [ok & (s.close() == observed).all() for ok, s in zip(unchanged, all_checks)]
    ).all()
    if len(observed) != len(z):  # Then z can't say which entry an infinite variance has removed.
        return filled(same & (observed == all_checks[0].present[0]).all()), z, all_checks
    return filled(same), jnp.where(same & ~observed, jnp.nan, z), all_checks


def with_ones(given: Any, where: Array | bool) -> Any:
    """Return a step's inputs with 1 in place of NaN and inf, if `where` holds."""

    def fill(u: Array) -> Array:
        return jnp.where(where & ~jnp.isfinite(u), 1, u) if is_float(u) else u

    return jax.tree.map(fill, given)


def _compare(
    model: Model, other: Model, x: Array, z: Array, space: Space | None
) -> tuple[EntryChecks, Array]:
    """Return the value checks of `model` for z, and whether it passes and agrees with `other`.

    Two models agree if, for the observed entries of z, they have the same R and the same H and
    offset, or the same h(x) at the state x, to within rounding.
    """
    entry_checks, rows, R = _parts(model, x, z, space)
    _, other_rows, other_R = _parts(other, x, z, space)
    observed, changed = entry_checks.close(), _differ(rows, other_rows).any(1)
    if model._takes_noise("h"):
        differs = _differ(R, other_R).any()
    elif R.ndim == 1:
        differs = _differ(R, other_R)
    else:
        differs = (_differ(R, other_R) & observed).any(1)
    differs |= changed if len(changed) == len(observed) else changed.any()
    return entry_checks, (entry_checks.faults.bits == 0) & ~(differs & observed).any()


def _differ(a: Array, b: Array) -> Array:
    """Return a mask of |a − b| > 8 ε |a|, which is False for NaN."""
    return abs(a - b) > 8 * epsilon(a) * abs(a)


def _parts(
    model: Model, x: Array, z: Array, space: Space | None
) -> tuple[EntryChecks, Array, Array]:
    """Return a model's `EntryChecks`, a matrix that summarizes its measurement equation, and R.

    The matrix has a row for each entry of z: that of H followed by the entry's offset or, for a
    nonlinear model, the entry of h(x).
    """
    entry_checks = equations.entry_checks(Faults(), model, z)
    equation = equations.measurement(entry_checks, model, x, len(z), space)
    if equation.matrix is None:
        rows = entry_checks.finite("h", equation.noiseless(x)[:, None])
    else:
        rows = jnp.column_stack([equation.matrix, equation.function(jnp.zeros_like(x))])
    (R,) = jax.tree.leaves(equation.noise(entry_checks, x))
    return entry_checks, lax.stop_gradient(rows), lax.stop_gradient(R)
