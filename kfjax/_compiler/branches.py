"""Ways for an algorithm to say that some of its work is rarely needed."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._compiler.markers import can_skip_p, rarely_changing_p

Tree = TypeVar("Tree")


def fast_path(fine: Array, value: Tree, careful: Callable[..., Tree], *args: Any) -> Tree:
    """`value` where the scalar `fine` holds, and `careful(*args)` elsewhere.

    Members that run together skip `careful`, and its derivatives, if all of them are fine. A `vmap`
    within one member, over a `fine` that differs, computes both.
    """
    # Otherwise the other branch would fill a residual with zeros for each intermediate value.
    recomputed = jax.checkpoint(careful, prevent_cse=False)
    return lax.cond(fine, lambda: value, lambda: recomputed(*args))


def branch_pays(size: int) -> Array:
    """Whether skipping work on matrices of `size` rows saves more than its branch costs.

    On XLA it doesn't for small ones. The compiler knows the answer, and drops the other case.
    """
    return can_skip() | (size > sizes.SCALAR)


def small_fast_path(size: int, fine: Array, value: Tree, careful: Callable[[], Tree]) -> Tree:
    """`fast_path` for matrices of `size` rows, but a select where no `branch_pays`."""
    if size > sizes.SCALAR:
        return fast_path(fine, value, careful)
    return fast_path(
        fine & can_skip(), value, lambda: jax.tree.map(partial(jnp.where, fine), value, careful())
    )


def rarely_changing(x: Tree) -> Tree:
    """`x`, with the hint that it rarely changes from one step of the enclosing scan to the next.

    What follows from such values alone is computed again only when they change. The leaves of one
    call count as changing together. No result depends on the hint.
    """
    leaves, structure = jax.tree.flatten(x)
    return jax.tree.unflatten(structure, rarely_changing_p.bind(*leaves)) if leaves else x


def can_skip() -> Array:
    """Whether work on a `rarely_changing` carry is skipped while that stays the same.

    The compiler knows it, and drops what is needed only if it holds.
    """
    return can_skip_p.bind()
