"""Turning the traced values that a function closes over into arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from kfjax._compiler.program import invert, keep, merge


def closure_free(
    function: Callable[..., Any], *example: Any
) -> tuple[Callable[..., Any], list[Array]]:
    """Return `pure` and `closure`, such that `pure(closure, *args)` equals `function(*args)`.

    The function is traced once, for arguments like the `example`. Unlike `jax.closure_convert`,
    this keeps no function alive in a cache.
    """
    leaves, structure = jax.tree.flatten(example)
    traced, shapes = jax.make_jaxpr(
        lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
    )(*leaves)
    captured = tuple(isinstance(x, jax.core.Tracer) for x in traced.consts)
    constants, results = keep(traced.consts, invert(captured)), jax.tree.structure(shapes)
    # Without its constants, since `pure` would leak the tracers among them.
    jaxpr = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)

    def pure(closure: list[Array], *args: Any) -> Any:
        given = *merge(captured, closure, constants), *jax.tree.leaves(args)
        return jax.tree.unflatten(results, jax.core.eval_jaxpr(jaxpr, [], *given))

    return pure, keep(traced.consts, captured)
