"""All that pickles from earlier format versions need: their classes' old names, and upgrades.

`pickle.load` imports the module that a pickle names, and that module's parents. So a module that is
gone gets a stub, which holds nothing but the stored names. `tests/released/` has each version.
"""

import sys
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import BadValueError
from kfjax._calls.types import Gaussian
from kfjax._linalg import Factor
from kfjax._linalg.least_squares import LeastSquares
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.diffuse.part import DiffusePart
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.kalman.forms import UD, Form, Full, SquareRoot
from kfjax.filters.kalman.outliers import Gate, StudentT
from kfjax.filters.methods.extended import Extended
from kfjax.filters.methods.gaussian import GaussianState
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.methods.particle import Particle, ParticleState
from kfjax.filters.methods.state import Innovation
from kfjax.filters.methods.unscented import Unscented
from kfjax.filters.runs.schedule import Varying


class _Fields:
    """Receives the fields of a class that is gone, for `_upgrade_state` to read."""


class _Unknown(NamedTuple):
    """Receives the diffuse part of a filter's state from a pickle of format version 7 or earlier.

    The fields become those of `DiffusePart`, except `ignored` and `noise`, which are dropped.
    Versions 3 and 4 lack the last three fields.
    """

    free: Array
    fixed: Array
    triangle: Any
    basis: Array
    left: Array
    wear: Any = None
    ignored: Any = None
    noise: Any = None


class _Triangle(NamedTuple):
    """Receives a diffuse part's least squares problem from a pickle of format version 7 or earlier.

    The last column of `rows` holds what are now the `values` of a `LeastSquares`.
    """

    rows: Array
    variances: Array


_STORED: dict[str, dict[str, Any]] = {
    # format version 1
    "_faults": {"BadValueError": BadValueError},
    "_kernels.linalg": {"Factor": Factor},
    "_types": {"Gaussian": Gaussian},
    "filters.extended": {"Extended": Extended},
    "filters.gaussian": {"GaussianState": GaussianState},
    "filters.kalman": {"Kalman": Kalman},
    "filters.method": {"Innovation": Innovation},
    "filters.particle": {"Particle": Particle, "ParticleState": ParticleState},
    "filters.unscented": {"Unscented": Unscented},
    # 2
    "filters.methods.method": {"Innovation": Innovation},
    # 3
    "filters.methods.diffuse": {"Diffuse": Diffuse},
    "filters.methods.outliers": {"Gate": Gate, "StudentT": StudentT},
    "filters.methods.unknown": {"Unknown": _Unknown},
    # 4 to 7
    "_linalg.least_squares": {"Triangle": _Triangle},
    "filters.beliefs.belief": {"Stored": _Fields},
    "filters.beliefs.diffuse": {"Diffuse": Diffuse, "Unknown": _Unknown, "WithUnknown": _Fields},
    "filters.beliefs.outliers": {"Gate": Gate, "StudentT": StudentT},
    "filters.engine.schedule": {"Varying": Varying},
}


def install() -> None:
    """Let old pickles load: register classes under their old names, and upgrade old fields."""
    for path, names in _STORED.items():
        parts = ["kfjax", *path.split(".")]
        for name in (".".join(parts[:end]) for end in range(2, len(parts) + 1)):
            module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(names)
    GaussianState.__setstate__ = _upgrade_state  # type: ignore[attr-defined]
    Innovation.__setstate__ = _upgrade_innovation  # type: ignore[attr-defined]


def _upgrade_innovation(innovation: Innovation, fields: dict[str, Any]) -> None:
    """Set an unpickled `Innovation`'s fields, converting those of an old format.

    Up to version 7, `summary` held what are now `diagonal` and `distance`.
    """
    vars(innovation).update(fields)
    if summary := vars(innovation).pop("summary", None):
        vars(innovation).update(diagonal=summary[0], distance=summary[1])


def _upgrade_state(state: GaussianState, fields: dict[str, Any]) -> None:
    """Set an unpickled `GaussianState`'s attributes from the pickled `fields`, of any format.

    Fields without a "remainder" are of format version 7 or earlier. They are converted to the
    present `mean`, `remainder` and `belief`. The remainder, which is the mean's rounding error,
    becomes zero.
    """
    if "remainder" not in fields:
        mean, old = fields["mean"], vars(fields["belief"]) if "belief" in fields else fields
        stored = vars(old["inner"]) if "inner" in old else old
        spread = stored["spread"]
        if stored is fields and stored["form"] != "covariance":
            spread = spread, fields.get("unseen")
        belief = Belief(_covariance(stored["form"], spread), _diffuse_part(old.get("unknown")))
        fields = {"mean": mean, "remainder": jnp.zeros_like(mean), "belief": belief}
    vars(state).update(fields)


def _covariance(form: str, spread: Any) -> Form:
    if form == "covariance":
        return Full(spread)
    factor, unseen = spread
    columns = factor if form == "sqrt" else factor.columns
    unseen = jnp.zeros_like(columns) if unseen is None else unseen  # Version 1 lacks these zeros.
    return SquareRoot(unseen, factor) if form == "sqrt" else UD(unseen, *factor)


def _diffuse_part(old: _Unknown | None) -> DiffusePart | None:
    if old is None:
        return None
    zeros = jnp.zeros_like(old.left)
    wear = jnp.ones_like(old.free[..., 0]) if old.wear is None else old.wear
    # The fixed coordinates used to lie anywhere. Moving them to the front keeps the triangle.
    order = jnp.argsort(old.left, -1, stable=True)

    def ordered(A: Array) -> Array:
        return jnp.take_along_axis(A, order[..., None, :], -1)

    rows, variances = old.triangle
    values, variances = (jnp.take_along_axis(x, order, -1) for x in (rows[..., -1], variances))
    triangle = LeastSquares(ordered(ordered(rows[..., :-1]).mT).mT, values, variances)
    free, fixed, basis = map(ordered, (old.free, old.fixed, old.basis))
    return DiffusePart(free, fixed, triangle, basis, jnp.sort(old.left), wear, zeros, zeros)
