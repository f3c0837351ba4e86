"""The path that every public function takes, from a batch of arguments to a checked result."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._compiler import map_members


class Operand(NamedTuple):
    """A pytree of arrays, and how many trailing axes belong to one member.

    Attributes:
        axes: One count for all leaves, or one for each.
        cast: Whether its floats take part in, and take, the call's precision.
    """

    value: Any
    axes: int | list[int]
    cast: bool = True

    def ranks(self) -> list[int]:
        """The number of batch axes of each leaf."""
        leaves = jax.tree.leaves(self.value)
        axes = [self.axes] * len(leaves) if isinstance(self.axes, int) else self.axes
        return [leaf.ndim - own for leaf, own in zip(leaves, axes)]

    def batch(self, name: str) -> tuple[int, ...]:
        leaves = jax.tree_util.tree_leaves_with_path(self.value)
        return checks.broadcast(
            {name + jax.tree_util.keystr(p): x.shape[:r] for (p, x), r in zip(leaves, self.ranks())}
        )


def evaluate(
    member: Callable[..., Any],
    size: int | None,
    operands: Mapping[str, tuple[Any, ...]],
    *,
    jit: Literal["cached", "anew", "never"] = "cached",
    **options: Any,
) -> Any:
    """Run `member(faults, *values, **options)` for each member of a batch, and report its faults.

    Args:
        member: The algorithm, for arrays without batch axes.
        size: The rows of the largest matrix that it works on, or None if it holds long arrays.
        operands: For each argument's name, the fields of an `Operand`.
        jit: A cache would go stale on users' functions. With those, compile "anew" if the work
            is long, and otherwise "never", which leaves a plain call to run operation by operation.
        options: Static arguments.
    """
    named = {name: Operand(*fields) for name, fields in operands.items()}
    checks.broadcast({name: operand.batch(name) for name, operand in named.items()})
    ranks = tuple(rank for operand in named.values() for rank in operand.ranks())
    casts = tuple(operand.cast for operand in named.values())
    static = member, size, ranks, casts, tuple(options.items())
    values = [operand.value for operand in named.values()]
    if jit == "cached":
        result, faults = _run_cached(static, values)
    elif jit == "anew":
        result, faults = _run_anew(static, values)
    else:
        result, faults = _run(static, values)
    faults.report(is_traced((values, result, faults)))
    return result


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_float(x: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(x), jnp.floating))


def _run(static: Any, values: list[Any]) -> tuple[Any, Faults]:
    member, size, ranks, casts, options = static
    leaves = jax.tree.leaves([value for value, cast in zip(values, casts) if cast])
    dtype = jnp.result_type(float, *filter(_is_float, leaves))
    values = [
        jax.tree.map(lambda x: x.astype(dtype) if _is_float(x) else x, value) if cast else value
        for value, cast in zip(values, casts)
    ]

    def guarded(*values: Any) -> tuple[Any, Faults]:
        faults = Faults()
        result = member(faults, *values, **dict(options))
        return faults.spoil(result, values), faults

    return map_members(guarded, values, ranks, size)


_run_cached = jax.jit(_run, static_argnums=0)


def _run_anew(static: Any, values: list[Any]) -> tuple[Any, Faults]:
    # Functions stay out of jit's arguments, since some of JAX's caches key on their structure.
    leaves, structure = jax.tree.flatten(values)
    return jax.jit(lambda leaves: _run(static, jax.tree.unflatten(structure, leaves)))(leaves)
