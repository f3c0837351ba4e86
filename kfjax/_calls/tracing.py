"""Telling a plain call from one under a transformation."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():
    _PLAIN = get_opaque_trace_state()


def is_plain() -> bool:
    """Whether no transformation is active."""
    return bool(get_opaque_trace_state() == _PLAIN)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
