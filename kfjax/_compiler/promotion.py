"""JAX's settings for promoting ranks and dtypes, which bind users' code but not kfjax's own."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_USUAL = "allow", "standard"
_suspended: ContextVar[tuple[Any, Any] | None] = ContextVar("suspended", default=None)


def standard_promotion(function: Function) -> Function:
    """Decorate a function of kfjax's that promotes arrays, and that a user or JAX can call."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        settings = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
        if settings == _USUAL:
            return function(*args, **kwargs)
        with _applying(_USUAL, suspended=settings):
            return function(*args, **kwargs)

    return cast(Function, wrapper)


def as_configured() -> contextlib.AbstractContextManager[None]:
    """A context that brings back the user's settings."""
    settings = _suspended.get()
    return contextlib.nullcontext() if settings is None else _applying(settings, suspended=None)


@contextlib.contextmanager
def _applying(settings: tuple[Any, Any], suspended: tuple[Any, Any] | None) -> Iterator[None]:
    token = _suspended.set(suspended)
    try:
        with jax.numpy_rank_promotion(settings[0]), jax.numpy_dtype_promotion(settings[1]):
            yield
    finally:
        _suspended.reset(token)
