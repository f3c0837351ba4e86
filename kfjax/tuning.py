"""Maximizing a likelihood, and the uncertainty of the parameters found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import partial_eval
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.cache import call_compiled
from kfjax._calls.checking import checked
from kfjax._calls.convert import as_array, as_key, split_arrays
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import BadValueError, Faults
from kfjax._calls.notes import noting
from kfjax._calls.progress import run_search
from kfjax._calls.tables import yielding
from kfjax._calls.tracing import is_plain, is_traced
from kfjax._calls.types import Gaussian
from kfjax._compiler import as_configured, holds_name, queued_while_loop, standard_promotion
from kfjax._linalg import definite_ldl, identity, solve_unit_lower
from kfjax._search.averaging import minimize_mean
from kfjax._search.loop import minimize
from kfjax.resampling import RESAMPLED

_ROUGH = (
    "The objective is a particle filter's estimate. Its Hessian is far noisier than its value, and "
    "would give a fraction of the true errors. Take them from the log-likelihood of kfjax.laplace "
    "or of a Gaussian method, or from fits to simulated data."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FitResult:
    """What `fit` or `fit_em` found.

    Attributes:
        params: The parameters with the highest finite objective, shaped as the start. If `fit` was
            given a key, the average of the last half of the iterates.
        value: The objective there.
        converged: Whether the search stalled at a point that no coordinate search improves. With a
            key, whether the mean gradient over the averaged iterates is zero to within its noise.
            For `fit_em`, whether the log-likelihood stopped rising, to within `tol`.
        steps: The number of steps that the optimizer took.
        smoothed: The states given all of z under `params`, if `fit_em` was asked for them.

    Example:
        >>> bool(fit(lambda p: p, 0.0).converged)
        False
    """

    params: Any
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int32[Array, ""]
    smoothed: Gaussian | None = None


@standard_promotion
def fit(
    objective: Callable[..., Any],
    params: Any,
    *,
    args: Sequence[Any] = (),
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    max_steps: int = 500,
    tol: float | None = None,
    progress: bool = False,
    key: PRNGKeyArray | None = None,
) -> FitResult:
    """Maximize the scalar `objective(params, *args)`. It works under `jit` and `vmap`.

    Args:
        objective: The function to maximize, usually a sum of log-likelihoods.
        params: The start: any pytree of arrays, in any units. Keep variances positive by tuning
            their logarithms or deviations, or through `cov_from_params`.
        args: Further arguments of the objective, such as the data.
        optimizer: An optax optimizer. By default kfjax uses its own L-BFGS, or with a `key`, Adam
            with a falling learning rate.
        max_steps: The most steps to take.
        tol: The search stops once its steps keep gaining less than this fraction of the objective.
            By default the machine epsilon. With a `key`, it is instead the relative size of a mean
            gradient that counts as zero for `.converged`, by default √epsilon.
        progress: Show a progress bar, through a host callback.
        key: A key for a random objective, such as a particle filter's. The call is then
            `objective(params, key, *args)`, with a fresh key each time. The search takes all
            `max_steps` steps, and averages the last half of the iterates.

    Example:
        >>> result = fit(lambda p: -((p["a"] - 3) ** 2), {"a": 0.0})
        >>> round(float(result.params["a"]), 3), bool(result.converged)
        (3.0, True)
    """
    max_steps = check_limits(max_steps, tol)
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be from optax, as optax.adam(0.1), but is {optimizer!r}.")
    params, (arrays, loss) = _as_params(params), _as_loss(objective, args)

    key = None if key is None else as_key(key)
    keys = () if key is None else (key,)
    if noting.value:  # A bad start is a fault, but a bad trial point only turns the search back.
        loss(arrays, params, *keys)
    # Only a traced search outside a live step can come under `vmap`.
    loop = jax.lax.while_loop if is_plain() or noting.value else queued_while_loop

    def search(show: Any, params: Any, arrays: Any, key: Any) -> FitResult:
        keys = () if key is None else (key,)
        value = _traced_once(partial(loss, arrays), params, *keys)
        run: Any = partial(minimize, while_loop=loop) if key is None else minimize_mean
        best, lowest, *rest = run(value, params, *keys, optimizer, max_steps, tol, show)
        return FitResult(best, -lowest, *rest)

    with noting(False):
        result = run_search("fit", max_steps, progress, search, params, arrays, key)
    if is_plain() and key is None and not result.converged and result.steps <= 1:
        _explain_bad_start(partial(loss, arrays), params)
    return result


def _explain_bad_start(loss: Callable[[Any], Array], params: Any) -> None:
    """Raise an error that names the cause if the loss or its gradient isn't finite at the start."""
    value, gradient = call_compiled(jax.value_and_grad(loss), params)
    if not jnp.isfinite(value):
        try:
            checked(loss)(params)
        except ValueError as error:
            raise BadValueError(f"The objective is NaN at the start: {error}") from None
        raise BadValueError(f"The objective is {-value} at the start. Start where it is finite.")
    for path, slope in jax.tree.leaves_with_path(gradient):
        if not jnp.isfinite(slope).all():
            raise BadValueError(
                f"The objective's gradient by params{jax.tree_util.keystr(path)} is not finite at "
                "the start. A square root or a norm of zero does that, as does jnp.where with NaN "
                "in its other branch. Start elsewhere, or remove the NaN before any arithmetic."
            )


def check_limits(max_steps: Any, tol: Any) -> int:
    """Return `max_steps` as an int, and raise if it or `tol` is negative or no valid number.

    A `tol` that is None or traced isn't checked.
    """
    if tol is not None and not is_traced(tol) and checks.number("tol", tol) < 0:
        raise ValueError(f"tol must not be negative, but is {tol}.")
    return checks.count("max_steps", max_steps, least=0)


def _traced_once(loss: Callable[..., Array], *given: Any) -> Callable[..., Array]:
    """Return `loss` as a function of arguments like `given`, whose calls all share one trace.

    The trace's constants are passed as arguments, so that they aren't embedded in compiled code.
    """
    traced = jax.make_jaxpr(loss)(*given)
    jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)

    @jax.jit
    def objective(consts: list[Array], *given: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(given))[0]

    return partial(objective, traced.consts)


@standard_promotion
def standard_errors(objective: Callable[..., Any], params: Any, *, args: Sequence[Any] = ()) -> Any:
    """Return the standard errors of `params` that maximize a log-likelihood, shaped as `params`.

    They are √diag((−H)⁻¹), for the Hessian H of the log-likelihood `objective(params, *args)`. If
    −H isn't positive definite, `params` is not an isolated maximum, and the call raises, or gives
    NaN under `jit`. An objective that runs a particle filter is refused: its Hessian is too noisy.

    Example:
        >>> float(standard_errors(lambda p: -((p / 4) ** 2) / 2, 0.0))
        4.0
    """
    flat, unflatten = ravel_pytree(_as_params(params))
    arrays, loss = _as_loss(objective, args)

    def hessian(flat: Array, arrays: Any) -> Array:
        traced = jax.make_jaxpr(lambda flat: loss(arrays, unflatten(flat)))(flat)
        if holds_name(traced.jaxpr, RESAMPLED):
            raise ValueError(_ROUGH)
        return jax.hessian(lambda flat: jaxpr_as_fun(traced)(flat)[0])(flat)

    curvature = (partial(call_compiled, hessian) if is_plain() else jax.jit(hessian))(flat, arrays)
    return unflatten(evaluate(_deviations, len(flat), {"Hessian": (curvature, 2)}))


def _deviations(faults: Faults, curvature: Array) -> Array:
    """Return √diag(curvature⁻¹), for a curvature that must be positive definite."""
    name = "params is not at an isolated maximum: the objective's negative Hessian"
    L, d = definite_ldl(faults.covariance(name, (curvature + curvature.T) / 2, definite=True))
    return jnp.sqrt((solve_unit_lower(L, identity(L)) ** 2 / d[:, None]).sum(0))


def _as_params(params: Any) -> Any:
    """Convert the leaves of `params` to arrays of one common dtype."""
    arrays = jax.tree.map(lambda x: as_array("params", x), params)
    if not jax.tree.leaves(arrays):
        raise ValueError("params is empty: give at least one number to tune.")
    dtype = jnp.result_type(*jax.tree.leaves(arrays))
    return jax.tree.map(lambda x: x.astype(dtype), arrays)


def _as_loss(objective: Any, args: Any) -> tuple[dict[int, Array], Callable[..., Array]]:
    """Return the JAX arrays among `args` by their leaf index, and the function to minimize.

    That is loss(arrays, params, *key) = −objective(params, *key, *args), with `arrays` put back
    into `args`. The arrays must be arguments of the compiled code to stay sharded. The rest of
    `args` reaches the objective unchanged.
    """
    checks.function("objective", objective)
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple, as in args=(z,), but is {type(args).__name__}.")
    arrays, restore = split_arrays(tuple(args))

    def loss(arrays: dict[int, Array], params: Any, *key: Array) -> Array:
        with as_configured():
            value = objective(params, *key, *jax.tree.map(yielding, restore(arrays)))
        value = as_array("The result of objective", value)
        if value.shape:
            raise ValueError(
                f"objective must return a scalar, but returned shape {value.shape}. "
                "Sum over the tracks."
            )
        return -value.astype(jax.tree.leaves(params)[0].dtype)

    return arrays, loss
