"""Running a function of one member over a whole batch."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import partial_eval

from kfjax._compiler import primitive, sharding, sizes
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.fingerprint import is_small_constant
from kfjax._compiler.program import Mask, Program, invert, keep, merge, spec


@collector_paused()
def map_members(
    function: Callable[..., Any], args: Sequence[Any], ranks: Sequence[int], size: int | None
) -> Any:
    """Apply `function` to each member of a batch, as nested `vmap`s would, but faster.

    Args:
        function: Takes and returns pytrees of one member's arrays. It is traced anew, and may
            close over tracers.
        args: Its arguments, with batch axes that broadcast against each other.
        ranks: The number of batch axes of each leaf of `args`.
        size: The rows of the largest matrix that `function` works on. None leaves it to XLA: for
            a member that needs XLA's special functions, or that holds long arrays, such as
            particles, and calls this again for the work on their rows.
    """
    leaves, structure = jax.tree.flatten(tuple(args))
    rank = max(ranks, default=0)
    specs = [spec(leaf, own) for leaf, own in zip(leaves, ranks)]
    # The structure may hold users' functions, which must not become keys of JAX's caches.
    with sharding.without_mesh():
        traced, shapes = jax.make_jaxpr(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), return_shape=True
        )(*specs)

    captured = tuple(not is_small_constant(value) for value in traced.consts)
    closure, constants = keep(traced.consts, captured), keep(traced.consts, invert(captured))

    # Without its constants, since the program would leak the tracers among them.
    closed_over = traced.jaxpr.constvars
    jaxpr = traced.jaxpr.replace(constvars=[], invars=closed_over + traced.jaxpr.invars)
    count = len(closure)

    def flat(*values: jax.Array) -> list[jax.Array]:
        consts = merge(captured, values[:count], constants)
        return jax.core.eval_jaxpr(jaxpr, [], *consts, *values[count:])

    size = sizes.LONG if size is None else size
    inputs = [spec(value) for value in closure] + specs
    program = Program(flat, inputs, [spec(value) for value in traced.out_avals], size)
    if all(_is_unplaced(var.aval) for var in closed_over):
        program.jaxpr = _close(jaxpr, captured, constants)  # which saves tracing `flat`
    operands = [
        jnp.expand_dims(value, range(rank - own)) if own < rank else value
        for value, own in zip(closure + leaves, [0] * len(closure) + list(ranks))
    ]
    if _has_effects(traced):
        results = broadcasting_vmap(flat, rank)(*operands)
    else:
        results = primitive.bind(*operands, program=program, rank=rank)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def subprogram(function: Callable[..., Any], args: Sequence[Any], size: int) -> Any:
    """`function(*args)` as a program of that size, within one whose arrays may be far larger."""
    args = jax.tree.map(jnp.asarray, args)
    return map_members(function, args, [0] * len(jax.tree.leaves(args)), size)


def as_program(traced: ClosedJaxpr) -> Program:
    """A user's whole function as one program, of the size of the largest that it calls."""

    def largest(jaxpr: Any) -> int:
        own = (x.params["program"].size for x in jaxpr.eqns if x.primitive is primitive.members_p)
        inner = (each for eqn in jaxpr.eqns for each in jaxprs_in_params(eqn.params))
        return max([1, *own, *map(largest, inner)])

    inputs, outputs = (list(map(spec, avals)) for avals in (traced.in_avals, traced.out_avals))
    return Program(jaxpr_as_fun(traced), inputs, outputs, largest(traced.jaxpr))


def if_cached(function: Callable[..., Any], args: Sequence[Any], size: int) -> Any:
    """`subprogram`, unless arrays of that length outgrow the cache. XLA then shares them out."""
    return subprogram(function, args, size) if size <= sizes.CACHED else function(*args)


def _is_unplaced(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and aval.sharding.mesh.empty


def _close(jaxpr: Any, captured: Mask, constants: list[Any]) -> ClosedJaxpr:
    """The live part of a jaxpr whose first inputs are the constants and the captured values."""
    first, rest = jaxpr.invars[: len(captured)], jaxpr.invars[len(captured) :]
    jaxpr = jaxpr.replace(
        constvars=keep(first, invert(captured)), invars=keep(first, captured) + rest
    )
    return ClosedJaxpr(partial_eval.dce_jaxpr(jaxpr, True, instantiate=True)[0], constants)


def _has_effects(traced: ClosedJaxpr) -> bool:
    """Prints, checks and collectives must stay where JAX's transformations can see them.

    So must a callback in a branch, as in Equinox's `error_if`: the back ends compute both branches.
    """
    return bool(traced.effects) or _calls_back(traced.jaxpr, False, set())


def _calls_back(jaxpr: Any, in_branch: bool, seen: set[tuple[int, bool]]) -> bool:
    if (key := (id(jaxpr), in_branch)) in seen:
        return False
    seen.add(key)
    for eqn in (eqn for eqn in jaxpr.eqns if eqn.primitive.multiple_results):
        inside = in_branch or eqn.primitive is lax.cond_p
        if inside and eqn.primitive.name == "pure_callback":
            return True
        if any(_calls_back(inner, inside, seen) for inner in jaxprs_in_params(eqn.params)):
            return True
    return False
