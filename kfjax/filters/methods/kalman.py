"""The method for models that need no linearization."""

from dataclasses import dataclass
from typing import Any

import jax

from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax.filters.beliefs.diffuse import Diffuse, WithUnknown
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.methods.method import Method
from kfjax.filters.models import AnyModel, NonlinearModel


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Kalman(GaussianMethod):
    """The exact filter for a `LinearModel`.

    Args:
        form: How the covariance (..., n, n) is stored. "covariance" is the fastest. "sqrt" and
            "ud" keep their digits when a precise sensor meets a vague prior.
        outliers: `Gate()` or `StudentT()`, if z may hold wild values.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 2.0)
        >>> result = run_filter(unit, Gaussian(0.0, 1.0), [4.0], method=Kalman(form="ud"))
        >>> result.filtered.mean.tolist()
        [[2.0]]
    """

    def _suited(self, model: AnyModel | None) -> Method:
        if isinstance(model, NonlinearModel):
            raise ValueError(
                "Kalman needs a LinearModel, but model is a NonlinearModel. "
                "Use the method Extended(), Unscented() or Particle(num)."
            )
        return super()._suited(model)

    def _initial(self, initial: Any) -> tuple[Operand, int]:
        if not isinstance(initial, Diffuse):
            return super()._initial(initial)
        finite, n = super()._initial(Gaussian(initial.mean, initial.cov))
        whole = Diffuse(finite.value.mean, finite.value.cov, initial.unknown)
        return Operand(whole, finite.axes) if initial.unknown else finite, n

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if not isinstance(initial, Diffuse):
            return super()._start(faults, initial, key)
        state = super()._start(faults, Gaussian(initial.mean, initial.cov), key)
        return GaussianState(state.mean, WithUnknown.of(state.belief, initial.unknown))
