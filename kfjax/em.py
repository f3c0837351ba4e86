"""Learning the matrices of a linear model by expectation-maximization (EM)."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.deferral import collecting
from kfjax._calls.evaluation import Operand, evaluate, precision_of
from kfjax._calls.faults import Faults
from kfjax._calls.progress import run_search
from kfjax._calls.tracing import is_plain
from kfjax._calls.types import ArrayLike, Diagonal, Gaussian, variances_of
from kfjax._compiler import standard_promotion, subprogram
from kfjax._linalg import (
    diagonal,
    epsilon,
    identity,
    semidefinite,
)
from kfjax._search.loop import QUIET_STEPS
from kfjax.filters.methods.kalman import Kalman
from kfjax.filters.models import LinearModel, as_model
from kfjax.filters.problem import solve
from kfjax.filters.smoothers.expectation import Expectations, expect, expect_and_smooth
from kfjax.filters.smoothers.maximization import maximize
from kfjax.tuning import FitResult, check_limits

_FIELDS = LinearModel._DYNAMICS + LinearModel._MEASUREMENT
_NOISE = 16  # Log-likelihoods within this many rounding errors count as equal.


class _Point(NamedTuple):
    """A model, `params`, with the smoothed states (or None) and failed checks of its E-step."""

    params: LinearModel
    smoothed: Gaussian | None
    faults: list[Faults]


class _Search(NamedTuple):
    """The progress of the EM iteration.

    Attributes:
        value: The log-likelihood of the latest model.
        highest: The log-likelihood of the best model.
        steps: The number of EM steps that led to the latest model, or −1 before the first E-step.
        quiet: The number of steps in a row that gained no more than the tolerance.
        better: Whether the latest model is the best so far, to within rounding.
        converged: Whether it is the best, and `quiet` has reached `QUIET_STEPS`.
        goes_on: Whether to take another step.
    """

    value: Any
    highest: Any
    steps: Any = np.int32(-1)
    quiet: Any = np.int32(0)
    better: Any = False
    converged: Any = False
    goes_on: Any = True


@standard_promotion
def fit_em(
    model: LinearModel,
    initial: Gaussian | Any,
    z: Float[ArrayLike, "*batch T m"],
    *,
    learn: Sequence[str] = ("Q", "R"),
    predict_first: bool = True,
    max_steps: int = 100,
    tol: float | None = None,
    progress: bool = False,
    smooth: bool = False,
    form: str | None = None,
) -> FitResult:
    """Maximize the likelihood of z (..., T, m) by EM. The result's `.params` is the new model.

    Batch elements that share a field of the model learn it together. To learn a separate value for
    each element, give the field batch axes. A zero variance stays zero, and a `Diagonal` stays
    diagonal. `.value` is the sum of the log-likelihoods over the batch.

    EM can't change the matrix or offset of an equation that has no noise, so asking to learn them
    raises, or gives NaN under `jit`. A noiseless row that only copies a state, as for a lag, is
    allowed and stays as it is, unless an offset to be learnt in that row would show in z.

    Args:
        model: The model to start from.
        initial: The prior of the state, as for `run_filter`. It isn't learnt.
        z: The measurements. NaN means missing.
        learn: The names of the fields to learn, among F, Q, H, R, state_offset and
            measurement_offset.
        predict_first: If False, `initial` is already the prediction for z[0].
        max_steps: The most EM steps to take.
        tol: Stop after three steps in a row that gain less than this fraction of the
            log-likelihood. By default the machine epsilon.
        progress: Show a progress bar, through a host callback.
        smooth: Also return `.smoothed`, as `run_smoother` would with the new model. This saves
            compiling the smoother separately.
        form: How the filter stores its covariance, as for `Kalman`. By default "auto", or the form
            of `initial` if that is a filter's state.

    Example:
        >>> constant = LinearModel(F=1.0, Q=0.0, H=1.0, R=5.0)
        >>> result = fit_em(constant, diffuse(1), [1.0, 2.0, 3.0], learn=["R"])
        >>> round(float(result.params.R[0, 0]), 2)
        1.0
    """
    max_steps, learn = check_limits(max_steps, tol), _names(learn)
    if not isinstance(model, LinearModel):
        raise ValueError(f"fit_em needs a LinearModel, but model is {type(model).__name__}.")
    method = Kalman(form=getattr(initial, "form", "auto") if form is None else form)
    model, start, measured = as_model(model), method._initial(initial)[0], as_array("z", z)
    dtype = precision_of([Operand((model, measured), 0), start])
    model = _checked_for_noise(model, learn)

    climb = _Climb(learn, method, bool(predict_first), bool(smooth), max_steps, is_plain(), dtype)
    remainders = method._remainders(initial, z, model)
    given = model, start.value, measured, remainders, tol
    best, last = run_search("fit_em", max_steps, progress, climb, *given, functions=False)
    for faults in best.faults:
        faults.report()
    return FitResult(best.params, last.highest, last.converged, last.steps, best.smoothed)


def _names(learn: Any) -> tuple[str, ...]:
    if not isinstance(learn, str | tuple | list | set | frozenset) or not learn:
        raise ValueError(f'learn must list some fields, as in ("Q", "R"), but is {learn!r}.')
    names = [learn] if isinstance(learn, str) else learn
    return tuple(checks.option("Each name in learn", name, _FIELDS) for name in names)


def _checked_for_noise(model: LinearModel, learn: Sequence[str]) -> LinearModel:
    """Return the model, having checked that EM can learn the fields named in `learn`.

    Learning F or its offset needs a nonsingular Q, and learning H or its offset a nonsingular R,
    apart from rows that only copy a state. A failed check raises, or under a JAX transformation
    makes that F or H NaN.
    """
    fields = model._fields()
    for names in model._DYNAMICS, model._MEASUREMENT:
        A, noise, _ = map(fields.get, names)
        learnt = [x for x in names[::2] if x in learn]
        if learnt and A is not None and noise is not None and model.H is not None:
            operands = {
                names[0]: (A, 2),
                names[1]: (noise, checks.own_axes(noise)),
                "model.H": (model.H, 2),
            }
            size = max(*A.shape[-2:], model.H.shape[-2])
            zeros = evaluate(_require_noise, size, operands, names=(names[1], *learnt))
            fields[names[0]] = A + zeros.sum().astype(A.dtype)
    return LinearModel(**fields)._with_pattern(model._pattern)


def _require_noise(
    faults: Faults, A: Array, noise: Array | Diagonal, H: Array, names: tuple[str, ...]
) -> Array:
    """Check that `noise` (Q or R) is nonsingular, as EM needs to learn A (F or H) or its offset.

    `names` holds the name of the noise, then those of the learnt fields. A row of zero variance
    that only copies a state, as a lag does, is exempt unless a learnt offset in it would show in z,
    as the measurement matrix H tells. Record a failure in `faults`, and return a scalar 0.
    """
    variances = variances_of(noise)
    copies = ((A != 0).sum(1) == 1) & (A.sum(1) == 1)
    if names[0] == "Q":
        copies &= diagonal(A) == 0
    if "state_offset" in names:  # The other offsets can make up for that of an unmeasured lag.
        copies &= (H == 0).all(0)
    copies &= "measurement_offset" not in names
    # Bad values and missing entries are for the filter to judge.
    counted = jnp.isfinite(variances) & (variances >= 0) & ~(copies & (variances == 0))
    noisy = (variances > 0) | ~counted
    if not isinstance(noise, Diagonal):
        block = jnp.where(counted & counted[:, None], noise, identity(noise))
        noisy &= semidefinite.is_definite(block) | ~semidefinite.is_semidefinite(block)
    noise_name, learnt = names[0], " or ".join(names[1:])
    faults.require(
        noisy,
        f"{noise_name} has a variance of zero or is singular, and EM can't move {learnt} where "
        "there is no noise. Give every row some noise, or tune those entries with kfjax.fit",
    )
    return jnp.zeros_like(A[0, 0])


def _prepared(model: LinearModel, learn: Sequence[str], dtype: Any) -> LinearModel:
    """Return the model with the structure and dtype that it will have after an EM step.

    `learn` names the fields to be learnt. An absent offset among them starts at zero, and a learnt
    F loses its sparsity pattern.
    """
    fields = model._fields()
    for matrix, _, offset in (model._DYNAMICS, model._MEASUREMENT):
        if offset in learn and fields[offset] is None and fields[matrix] is not None:
            fields[offset] = jnp.zeros(fields[matrix].shape[-2])
    typed = LinearModel(**jax.tree.map(lambda x: x.astype(dtype), fields))
    return typed._with_pattern(None if "F" in learn else model._pattern)


class _Climb(NamedTuple):
    """The EM loop with its static options.

    Calling it runs EM from a given model. That returns the best model found, as a `_Point`, and the
    last progress record, a `_Search`.

    Attributes:
        learn: The names of the model's fields to learn.
        method: The filter of the E-step.
        predict_first: If False, the initial estimate is already the prediction for z[0].
        smooth: Whether to keep the smoothed states too.
        max_steps: The most EM steps to take.
        plain: Whether the call is eager. Only then are failed checks collected, to raise later.
        dtype: The dtype to which the model is cast.
    """

    learn: tuple[str, ...]
    method: Kalman
    predict_first: bool
    smooth: bool
    max_steps: int
    plain: bool
    dtype: Any

    def __call__(
        self, show: Any, model: LinearModel, initial: Any, z: Array, remainders: Any, tol: Any
    ) -> Any:
        look = jax.jit(partial(self._look, initial, z, remainders))
        model = _prepared(model, self.learn, self.dtype)

        def advance(carry: tuple[LinearModel, _Point, _Search]) -> Any:
            model, best, search = carry
            (found, point), fields = look(model), model._fields()
            for names, S in (model._DYNAMICS, found.dynamics), (model._MEASUREMENT, found.sensor):
                A, noise, offset = map(fields.get, names)
                wanted = [x in self.learn for x in names]
                fields |= zip(names, maximize(A, noise, offset, S, found.centre, wanted))
            met = search, found.log_likelihood.sum(), tol
            search = subprogram(partial(_judge, self.max_steps), met, 1)
            if show is not None:
                show(search.steps, search.value)
            best = lax.cond(search.better, lambda: point, lambda: best)
            return LinearModel(**fields)._with_pattern(model._pattern), best, search

        blank = jax.tree.map(jnp.zeros_like, look.eval_shape(model)[1])._replace(params=model)
        lowest = np.array(-np.inf, self.dtype)
        first = model, blank, _Search(lowest, lowest)
        return lax.while_loop(lambda carry: carry[2].goes_on, advance, first)[1:]

    def _look(
        self, initial: Any, z: Array, remainders: Any, model: LinearModel
    ) -> tuple[Expectations, _Point]:
        """Run the E-step for `model` on the measurements z, from the prior `initial`.

        Return the expected sufficient statistics, and a `_Point` of the model, any smoothed states
        and the failed checks. `remainders` holds what rounding to float32 has lost from the initial
        mean and from z.
        """
        task = expect_and_smooth if self.smooth else expect
        context: Any = collecting() if self.plain else contextlib.nullcontext([])
        with context as faults:
            found = solve(
                task,
                model,
                initial,
                z,
                None,
                self.method,
                None,
                self.predict_first,
                False,
                remainders=remainders,
            )
        return found, _Point(model, found.smoothed, faults)


def _judge(max_steps: int, search: _Search, value: Array, tol: Any) -> _Search:
    """Return `search` advanced by one EM iteration, whose model has the log-likelihood `value`.

    The result tells whether that model is the best so far, and whether to go on. EM stops after
    `max_steps` steps, at a `value` that isn't finite, or after `QUIET_STEPS` gains in a row of at
    most tol · |value|. A `tol` of None means the machine epsilon.
    """
    steps = search.steps + 1
    idle = value - search.value <= (epsilon(value) if tol is None else tol) * abs(value)
    quiet = jnp.where(idle, search.quiet + 1, 0)
    # Of points that rounding can't tell apart, the later is nearer the maximum.
    better = (steps == 0) | (value >= search.highest - _NOISE * epsilon(value) * abs(value))
    highest = jnp.where(better, value, search.highest)
    goes_on = jnp.isfinite(value) & (quiet < QUIET_STEPS) & (steps < max_steps)
    return _Search(value, highest, steps, quiet, better, better & (quiet >= QUIET_STEPS), goes_on)
