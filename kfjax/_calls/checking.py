"""Making bad values raise under transformations too."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax import Array
from jax.experimental import checkify

from kfjax._calls.cache import call_compiled
from kfjax._calls.convert import split_arrays
from kfjax._calls.tracing import is_plain, is_traced

Args = ParamSpec("Args")
Result = TypeVar("Result")

# Part of the key of jit's cache, so that code traced without checks is never reused with them.
checking = jax.make_user_context(False)


def checked(f: Callable[Args, Result]) -> Callable[Args, Result]:
    """Compile `f` so that bad values raise inside transformations too.

    Make it the outermost wrapper while you look for the cause of a NaN. It traces at every call
    and runs slower. It can't see into `fit`, nor into a scan of your own that is differentiated:
    check the objective itself there.

    Example:
        >>> checked(jax.vmap(cov_sqrt))(jnp.array([[[1.0]], [[-1.0]]]))
        Traceback (most recent call last):
        ValueError: ...cov is indefinite...
    """

    @functools.wraps(f)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        arrays, restore = split_arrays((args, kwargs))

        @checkify.checkify
        def call(arrays: dict[int, Array]) -> Result:
            args, kwargs = restore(arrays)
            return f(*args, **kwargs)

        run = functools.partial(call_compiled, call, numbered=True) if is_plain() else jax.jit(call)
        with checking(True):
            error, result = run(arrays)
        if is_traced(error):
            raise ValueError("checked must be the outermost wrapper, as in checked(jax.jit(f)).")
        if (message := error.get()) is not None:
            raise ValueError(message.replace(" (`check` failed)", ""))
        return result

    return wrapper
