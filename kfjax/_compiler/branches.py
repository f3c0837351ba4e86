"""Ways for an algorithm to say that some of its work is rarely needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

Tree = TypeVar("Tree")


def unless(fine: Array, value: Tree, careful: Callable[..., Tree], *args: Any) -> Tree:
    """`value` where the scalar `fine` holds, and `careful(*args)` elsewhere.

    Members that run together skip `careful`, and its derivatives, if all of them are fine. A `vmap`
    within one member, over a `fine` that differs, computes both.
    """
    # Otherwise the other branch would fill a residual with zeros for each intermediate value.
    recomputed = jax.checkpoint(careful, prevent_cse=False)
    return lax.cond(fine, lambda: value, lambda: recomputed(*args))
