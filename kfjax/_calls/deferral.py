"""Faults that are collected during a trace, and reported by the eager call that runs it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from jax.extend.core import get_opaque_trace_state

from kfjax._calls.faults import Faults

_deferred: ContextVar[tuple[Any, list[Faults]] | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[Faults]]:
    """Yield a list that receives the `Faults` (value checks) of calls made in the current trace.

    Calls in a nested trace are left out, since their tracers can't leave that trace.
    """
    found = list[Faults]()
    token = _deferred.set((get_opaque_trace_state(), found))
    try:
        yield found
    finally:
        _deferred.reset(token)


def collector() -> list[Faults] | None:
    """Return the list in which calls are to leave their value checks, instead of raising for them.

    It is the list that the innermost `with collecting()` yielded. Return None if there is no such
    block, or if it was entered in another JAX trace than the current one.
    """
    deferred = _deferred.get()
    return deferred[1] if deferred and deferred[0] == get_opaque_trace_state() else None
