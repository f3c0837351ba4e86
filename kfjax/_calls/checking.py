"""Making bad values raise under transformations too."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array

from kfjax._calls.cache import call_compiled
from kfjax._calls.convert import split_arrays
from kfjax._calls.notes import Cause, Failure, gather, noting
from kfjax._calls.tracing import is_plain, is_traced

Args = ParamSpec("Args")
Result = TypeVar("Result")


def checked(f: Callable[Args, Result]) -> Callable[Args, Result]:
    """Return `f` compiled so that invalid values raise, even under `jit`, `vmap` or `grad`.

    Without it, a value such as an indefinite covariance gives NaN there. With it, a `ValueError`
    names the first failed check of a kfjax call in `f`. It must be the outermost wrapper. Use it to
    find the cause of a NaN, since it traces at every call and runs slower. If `f` calls `fit`, the
    objective is checked at the starting parameters.

    Example:
        >>> checked(jax.vmap(cov_sqrt))(jnp.array([[[1.0]], [[-1.0]]]))
        Traceback (most recent call last):
        ValueError: ...cov is indefinite...
    """

    @functools.wraps(f)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        (arrays, restore), causes = split_arrays((args, kwargs)), list[Cause]()

        def call(arrays: dict[int, Array]) -> Result:
            args, kwargs = restore(arrays)
            return f(*args, **kwargs)

        def with_failure(arrays: dict[int, Array]) -> tuple[Result, Failure]:
            with noting(True):
                jaxpr, shapes = jax.make_jaxpr(call, return_shape=True)(arrays)
            results, failure = gather(causes, jaxpr, jax.tree.leaves(arrays), in_models=True)
            return jax.tree.unflatten(jax.tree.structure(shapes), results), failure

        run = functools.partial(call_compiled, with_failure) if is_plain() else with_failure
        result, failure = run(arrays)
        if is_traced(failure):
            raise ValueError("checked must be the outermost wrapper, as in checked(jax.jit(f)).")
        code, member, step = map(int, failure)
        if code:
            raise ValueError(causes[code - 1].message(member, step))
        return result

    return wrapper
