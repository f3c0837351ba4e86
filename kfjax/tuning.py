"""Maximizing a likelihood, and the uncertainty of the parameters found."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jax.interpreters import partial_eval
from jaxtyping import Array, Bool, Float, Int32

from kfjax._calls import checks
from kfjax._calls.cache import call_compiled
from kfjax._calls.convert import as_array, split_arrays
from kfjax._calls.deferral import collecting
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.progress import run_search
from kfjax._calls.tracing import is_plain, is_traced
from kfjax._compiler import as_configured
from kfjax._linalg import definite_ldl, identity, solve_unit_lower
from kfjax._search.loop import minimize


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FitResult:
    """What `fit` or `fit_em` found.

    Attributes:
        params: The best finite point, shaped as the start.
        value: The objective there.
        converged: Whether the search came to rest at a small gradient.
        steps: The optimizer's steps.

    Example:
        >>> bool(fit(lambda p: p, 0.0).converged)
        False
    """

    params: Any
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int32[Array, ""]


def fit(
    objective: Callable[..., Any],
    params: Any,
    *,
    args: Sequence[Any] = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 500,
    tol: float | None = None,
    progress: bool = False,
) -> FitResult:
    """Maximize the scalar `objective(params, *args)`. It works under `jit` and `vmap`.

    Args:
        objective: Usually a sum of log-likelihoods.
        params: The start: any pytree of arrays. Keep variances positive by tuning their logarithms
            or through `cov_from_params`.
        args: Further arguments of the objective, such as the data.
        optimizer: From optax. By default kfjax's own L-BFGS.
        max_steps: The most steps to take.
        tol: A step counts as no progress if it gains less than this fraction of the objective.
            By default the rounding error of its precision.
        progress: Show a progress bar, through a host callback.

    Example:
        >>> result = fit(lambda p: -((p["a"] - 3) ** 2), {"a": 0.0})
        >>> round(float(result.params["a"]), 3), bool(result.converged)
        (3.0, True)
    """
    max_steps = check_limits(max_steps, tol)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be from optax, as optax.adam(0.1), but is {optimizer!r}.")
    params, (arrays, loss) = _as_params(params), _as_loss(objective, args)

    plain = is_plain()

    def search(show: Any, params: Any, arrays: Any) -> tuple[FitResult, list[Faults]]:
        value, doubts = _traced_once(loss, params, arrays, plain)
        best, lowest, *rest = minimize(value, params, optimizer, max_steps, tol, show)
        return FitResult(best, -lowest, *rest), doubts(best)

    result, found = run_search("fit", max_steps, progress, search, params, arrays)
    for faults in found:
        faults.report_doubt()
    return result


def check_limits(max_steps: Any, tol: Any) -> int:
    if tol is not None and not is_traced(tol) and checks.number("tol", tol) < 0:
        raise ValueError(f"tol must not be negative, but is {tol}.")
    return checks.count("max_steps", max_steps, least=0)


def _traced_once(loss: Any, params: Any, arrays: Any, audited: bool) -> tuple[Any, Any]:
    """Two functions of the params: the loss, and the faults of its calls that can have doubts.

    All uses of each share one trace, with its constants as arguments.
    """

    def both(params: Any) -> tuple[Array, list[Faults]]:
        context: Any = collecting() if audited else contextlib.nullcontext([])
        with context as found:
            return loss(params, arrays), [faults for faults in found if faults.remedy]

    traced, shapes = jax.make_jaxpr(both, return_shape=True)(params)

    def part(index: int) -> Callable[[Any], Any]:
        used = [k == index for k, x in enumerate(shapes) for _ in jax.tree.leaves(x)]
        jaxpr, _ = partial_eval.dce_jaxpr(traced.jaxpr, used, instantiate=True)

        @jax.jit
        def objective(consts: list[Array], params: Any) -> Any:
            results = jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(params))
            return jax.tree.unflatten(jax.tree.structure(shapes[index]), results)

        return partial(objective, traced.consts)

    return part(0), part(1) if shapes[1] else lambda _: []


def standard_errors(objective: Callable[..., Any], params: Any, *, args: Sequence[Any] = ()) -> Any:
    """The standard errors of the `params` that maximize a log-likelihood, shaped as `params`.

    They are the square roots of the diagonal of the inverse negative Hessian. Where that is not
    positive definite, `params` is no isolated maximum, which is a bad value.

    Example:
        >>> float(standard_errors(lambda p: -((p / 4) ** 2) / 2, 0.0))
        4.0
    """
    flat, unflatten = ravel_pytree(_as_params(params))
    arrays, loss = _as_loss(objective, args)
    hessian = jax.hessian(lambda flat, arrays: loss(unflatten(flat), arrays))
    curvature = (partial(call_compiled, hessian) if is_plain() else jax.jit(hessian))(flat, arrays)
    return unflatten(evaluate(_deviations, len(flat), {"Hessian": (curvature, 2)}))


def _deviations(faults: Faults, curvature: Array) -> Array:
    name = "params is not at an isolated maximum: the objective's negative Hessian"
    L, d = definite_ldl(faults.covariance(name, (curvature + curvature.T) / 2, definite=True))
    return jnp.sqrt((solve_unit_lower(L, identity(L)) ** 2 / d[:, None]).sum(0))


def _as_params(params: Any) -> Any:
    arrays = jax.tree.map(lambda x: as_array("params", x), params)
    if not jax.tree.leaves(arrays):
        raise ValueError("params is empty: give at least one number to tune.")
    dtype = jnp.result_type(*jax.tree.leaves(arrays))
    return jax.tree.map(lambda x: x.astype(dtype), arrays)


def _as_loss(objective: Any, args: Any) -> tuple[dict[int, Array], Callable[[Any, Any], Array]]:
    """The JAX arrays among `args`, and the negative objective as a function of params and those.

    They must be arguments of the compiled code to stay sharded. The rest is handed on as it is.
    """
    checks.function("objective", objective)
    if not isinstance(args, tuple | list):
        raise ValueError(f"args must be a tuple, as in args=(z,), but is {type(args).__name__}.")
    arrays, restore = split_arrays(tuple(args))

    def loss(params: Any, arrays: dict[int, Array]) -> Array:
        with as_configured():
            value = objective(params, *restore(arrays))
        value = as_array("The result of objective", value)
        if value.shape:
            raise ValueError(
                f"objective must return a scalar, but returned shape {value.shape}. "
                "Sum over the tracks."
            )
        return -value.astype(jax.tree.leaves(params)[0].dtype)

    return arrays, loss
