"""Faults that are found in a trace, and reported by the plain call that runs it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from jax.extend.core import get_opaque_trace_state

from kfjax._calls.faults import Faults

_deferred: ContextVar[tuple[Any, list[Faults]] | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[Faults]]:
    """Collect the faults of the calls in this trace. Those of deeper traces can't leave them."""
    found = list[Faults]()
    token = _deferred.set((get_opaque_trace_state(), found))
    try:
        yield found
    finally:
        _deferred.reset(token)


def collector() -> list[Faults] | None:
    deferred = _deferred.get()
    return deferred[1] if deferred and deferred[0] == get_opaque_trace_state() else None
