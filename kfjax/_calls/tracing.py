"""Tests for whether a call is eager or runs under a JAX transformation."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _PLAIN = get_opaque_trace_state()


def is_plain() -> bool:
    """Return whether the call is eager, which means that no transformation is active."""
    return bool(get_opaque_trace_state() == _PLAIN)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
