"""Handing a user's own function to the compiler."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array

from kfjax._calls import checks
from kfjax._calls.cache import call_compiled
from kfjax._calls.convert import split_arrays
from kfjax._calls.notes import noting
from kfjax._calls.tracing import is_plain
from kfjax._compiler import call_as_program
from kfjax._compiler.plain import run_plainly
from kfjax._compiler.primitive import members_p

Args = ParamSpec("Args")
Result = TypeVar("Result")


def compiled(function: Callable[Args, Result], *, fallback: str = "warn") -> Callable[Args, Result]:
    """Wrap `function` so that kfjax's own compiler turns it into machine code, with equal results.

    Write a filter for one track in plain JAX, wrap it in this, and put `vmap` around that. The
    tracks then fill the CPU's vector lanes and threads, and the whole time loop is one piece of
    machine code. It composes with `jit`, `grad` and JAX's other transformations in any order. Where
    XLA is faster, as for large matrices, XLA gets the function.

    Args:
        function: Any pure function of pytrees. It may close over traced values.
        fallback: What to do if the function has an operation without native code, or is too
            large: "warn" or "ignore", after which it runs as plain JAX, or "raise".

    Example:
        >>> @compiled
        ... def smoothed(z):
        ...     return jax.lax.scan(lambda x, z: (x + (z - x) / 2, None), 0.0, z)[0]
        >>> jax.jit(jax.vmap(smoothed))(jnp.array([[4.0, 4.0], [0.0, 2.0]])).tolist()
        [3.0, 1.0]
    """
    checks.function("function", function)
    checks.option("fallback", fallback, ("warn", "raise", "ignore"))

    @functools.wraps(function, updated=())
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        # `checked` and `deploy` must see each call of kfjax's, and compile all of it themselves.
        if noting.value:
            return function(*args, **kwargs)
        arrays, restore = split_arrays((args, kwargs))

        def restored(arrays: dict[int, Array]) -> Result:
            args, kwargs = restore(arrays)
            return function(*args, **kwargs)

        if is_plain():
            return call_compiled(lambda x: call_as_program(restored, [x], fallback), arrays)
        traced = {k: x for k, x in arrays.items() if isinstance(x, jax.core.Tracer)}
        return call_as_program(restored, [traced], fallback)

    return wrapper


@members_p.def_impl
def _run_eagerly(*args: Array, **params: Any) -> list[Array]:
    """Return the outputs of `members_p`, the primitive that maps a program over a batch, eagerly.

    `args` and `params` are the primitive's operands and parameters. If `params["program"]` is a
    user's function wrapped by `kfjax.compiled`, it runs as cached compiled code, unless `jit` is
    disabled. Any other program runs as plain JAX.
    """
    if params["program"].is_users and not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return call_compiled(functools.partial(members_p.bind, **params), *args)
    return run_plainly(*args, **params)
