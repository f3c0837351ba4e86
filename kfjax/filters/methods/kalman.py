"""The Kalman filter, for models that need no linearization."""

from dataclasses import dataclass, replace
from typing import Any

import jax

from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax.filters.kalman.diffuse.part import DiffusePart
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.methods.method import Method
from kfjax.filters.models import AnyModel, NonlinearModel


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Kalman(GaussianMethod):
    """The exact filter for a `LinearModel`.

    For the model x ← F x + N(0, Q) and z = H x + N(0, R), the mean x and covariance P follow

        predict:  x ← F x,   P ← F P Fᵀ + Q
        update:   S = H P Hᵀ + R,   K = P Hᵀ S⁻¹,   x ← x + K (z − H x),   P ← P − K S Kᵀ

    S is the innovation covariance, and K the Kalman gain. The update is in
    `filters/kalman/update.py`.

    Args:
        form: How the covariance (..., n, n) is stored. "auto" takes quick steps in the filter's
            precision while those are accurate, and otherwise steps on factors in float64. "ud"
            (P = L D Lᵀ) and "sqrt" (P = C Cᵀ) always hold factors, in the filter's precision.
            "covariance" always holds P: it compiles soonest, but fails when a precise sensor
            meets a vague prior.
        outliers: `Gate()` or `StudentT()`, if z may hold wild values.
        consider: The indices of states that updates leave as they are, though their uncertainty
            counts. That is Schmidt's filter, for biases that the data can't be trusted to tell.
        bounds: A pair (lower, upper) of vectors, with −inf and inf for no bound. After each update
            the mean moves into this box by the change δ of least δᵀ P⁻¹ δ, and P stays as it is.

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
        whole = replace(initial, mean=finite.value.mean, cov=finite.value.cov)
        return Operand(whole, finite.axes) if initial.unknown else finite, n

    def _start(self, faults: Faults, initial: Any, key: Any) -> GaussianState:
        if not isinstance(initial, Diffuse):
            return super()._start(faults, initial, key)
        state = super()._start(faults, Gaussian(initial.mean, initial.cov), key)
        diffuse = DiffusePart.of(initial, state.mean.dtype)
        return replace(state, belief=state.belief._replace(diffuse=diffuse))

    def _predict_alone(self, faults: Faults, state: GaussianState, model: Any) -> GaussianState:
        state, motion = self._predict(faults, state, model)
        if state.belief.diffuse is None:
            return state
        # `init` had no model from which to take these variances, as a run's start has.
        return replace(state, belief=state.belief.with_spare_variances(motion.F, motion.Q))
