"""Marks users' code in a trace, so that it means exactly what it means in plain JAX.

In kfjax's own algebra, whose inputs are checked, the compiler takes 0 × x to be 0 and x + 0 to be
x. IEEE arithmetic allows neither.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from kfjax._compiler.promotion import as_configured

_SCOPE = "kfjax_ieee"


@contextlib.contextmanager
def ieee_arithmetic() -> Iterator[None]:
    """A context in which to call a user's function."""
    with jax.named_scope(_SCOPE), as_configured():
        yield


def is_ieee(eqn: Any) -> bool:
    return any(scope.name == _SCOPE for scope in eqn.source_info.name_stack.stack)
