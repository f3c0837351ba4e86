"""JAX's settings for promoting ranks and dtypes, which bind users' code but not kfjax's own."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_USUAL = "allow", "standard"
_suspended: ContextVar[tuple[Any, Any] | None] = ContextVar("suspended", default=None)


def lenient(function: Function) -> Function:
    """Decorate a way into kfjax's code, from a user or from JAX."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        settings = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
        if settings == _USUAL:
            return function(*args, **kwargs)
        with _applying(_USUAL, suspended=settings):
            return function(*args, **kwargs)

    return cast(Function, wrapper)


def make_lenient(*modules: str) -> None:
    """Decorate all functions that the modules export, also at home, where pickle looks for them."""
    for module in (sys.modules[name] for name in modules):
        for name in module.__all__:
            if isinstance(function := getattr(module, name), FunctionType):
                wrapper = lenient(function)
                for holder in module, sys.modules[function.__module__]:
                    setattr(holder, name, wrapper)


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
