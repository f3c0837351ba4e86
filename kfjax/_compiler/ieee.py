"""Marks users' code within kfjax's own programs, so that it means what it means in plain JAX.

A program's arithmetic is IEEE's by default. kfjax's own algebra checks its inputs, and so asks
the compiler to take 0 × x as 0 and x + 0 as x. The mark turns those shortcuts off again.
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
