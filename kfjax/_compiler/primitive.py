"""The JAX primitive that runs a program for every member of a batch.

It keeps the program whole until the last moment. `vmap` only adds a batch axis to it, and `grad`
only derives another program, so the compiler sees the complete batch, the platform and the number
of devices whatever transformations the user applied.

Every operand has `rank` leading batch axes, each of the batch's size or 1. Every result has the
whole batch shape, but for the `totals`, which are summed over the batch to axes of size 1.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, jaxprs_in_params, primitives
from jax.interpreters import ad, batching, mlir, partial_eval

from kfjax._compiler import backends, sharding
from kfjax._compiler.broadcasting import batch_shape, is_symbolic, sum_members
from kfjax._compiler.front.inspection import dependent, equations
from kfjax._compiler.plain import calls_back, run_plainly
from kfjax._compiler.program import Mask, Program, invert, is_float, keep, merge
from kfjax._compiler.promotion import standard_promotion

members_p = Primitive("kfjax_members")
members_p.multiple_results = True
_OWN_PULLBACKS = "custom_vjp_call", "call_hi_primitive"


def bind(*args: Array, program: Program, rank: int, totals: Mask | None = None) -> list[Array]:
    """Apply the primitive."""
    if not program.outputs:
        return []
    none = (False,) * len(program.outputs)
    totals = totals or none
    inside = none if sharding.is_typed(args) else totals
    apply = partial(members_p.bind, program=program, rank=rank, totals=inside)
    results = list(sharding.per_shard(apply, args, rank))
    return results if inside == totals else sum_members(results, totals, range(rank))


@members_p.def_abstract_eval
def _result_types(*args: Any, program: Program, rank: int, totals: Mask) -> list[Any]:
    batch = batch_shape(args, rank)
    return [
        sharding.result_type(args, ((1,) * rank if summed else batch) + out.shape, out.dtype)
        for out, summed in zip(program.outputs, totals)
    ]


@standard_promotion
def _batch(
    args: Sequence[Array], axes: Sequence[int | None], *, program: Program, rank: int, totals: Mask
) -> Any:
    if program.adjoint is not None and _needs_reverse_mode(program.jaxpr):
        raise TypeError("can't apply forward-mode autodiff (jvp) to a custom_vjp function.")
    mapped = _affected(program, tuple(axis is not None for axis in axes))
    args = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes)]
    own = bind(*args, program=program.select(mapped), rank=rank + 1)
    own, shared = sum_members(own, keep(totals, mapped), range(1, rank + 1)), []
    if not all(mapped):  # As in plain JAX, results that all members share get no batch axis.
        args = [x[0] if k is None else jnp.zeros(x.shape[1:], x.dtype) for x, k in zip(args, axes)]
        rest = program.select(invert(mapped))
        shared = bind(*args, program=rest, rank=rank, totals=tuple(keep(totals, invert(mapped))))
    return merge(mapped, own, shared), [0 if flag else None for flag in mapped]


def _affected(program: Program, given: Mask, by_derivative: bool = False) -> Mask:
    """Return which results depend on the given inputs. In kfjax's own programs all count."""
    if program.is_users:
        return dependent(program.jaxpr, given, by_derivative)
    return tuple(not by_derivative or is_float(x) for x in program.outputs)


def _needs_reverse_mode(jaxpr: Any) -> bool:
    """JAX refuses to batch such tangents. Lowering is too late for a caller to choose the mode."""
    return any(
        eqn.primitive is primitives.custom_lin_p
        or (
            eqn.primitive is members_p
            and eqn.params["program"].adjoint is not None
            and _needs_reverse_mode(eqn.params["program"].jaxpr)
        )
        or any(map(_needs_reverse_mode, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def holds_name(jaxpr: Any, name: str) -> bool:
    """Whether anything in it, or in the programs that it runs, has that `checkpoint_name`."""
    return any(x.primitive.name == "name" and x.params["name"] == name for x in equations(jaxpr))


@standard_promotion
def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, program: Program, rank: int, totals: Mask
) -> Any:
    active = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    floats, moves = tuple(map(is_float, program.outputs)), _affected(program, active, True)
    moving, batch = keep(tangents, active), batch_shape(primals, rank)
    is_scalar = [x.shape for x in keep(program.outputs, floats)] == [()] and not any(totals)
    # The gradient of a shared input is added up as it is made, which needs the cotangents first.
    own = is_scalar and all(x.shape[:rank] == batch for x in moving)
    if own and moves == floats and _in_reverse(program, active, moving):
        both = bind(*primals, program=program.with_gradient(active), rank=rank)
        results, slopes = both[: len(floats)], both[len(floats) :]
        dtype = keep(results, floats)[0].dtype
        terms = ((a * b).sum(range(rank, a.ndim)).astype(dtype) for a, b in zip(slopes, moving))
        pushed: Any = [sum(terms)]
    else:
        results = bind(*primals, program=program, rank=rank, totals=totals)
        differentiated = program.select(moves) if moves != floats else program
        pushed = bind(*primals, *moving, program=differentiated.tangent(active), rank=rank)
    pushed = sum_members(pushed, keep(totals, moves), range(rank))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in keep(results, invert(moves))]
    return results, merge(moves, pushed, zeros)


def _in_reverse(program: Program, active: Mask, tangents: Sequence[Any]) -> bool:
    """Whether the value may as well come from the run that gives the gradient.

    Tangents that are only staged will be transposed, unless it is `jax.linearize` that asks. That
    run pulls back a cotangent of 1, to be scaled later, so a `custom_vjp` that isn't linear in its
    cotangent rules it out.
    """
    if not all(isinstance(x, partial_eval.JaxprTracer) for x in tangents):
        return False
    if any(x.primitive.name in _OWN_PULLBACKS for x in equations(program.jaxpr)):
        return False
    try:
        return program.with_gradient(active).jaxpr is not None
    except Exception:  # Only forward mode works. If reverse mode is wanted, it says so again.
        return False


def _transpose(
    cotangents: Sequence[Any], *args: Any, program: Program, rank: int, totals: Mask
) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, args))
    given = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(given):
        return [None] * len(args)
    operands = keep(args, invert(linear)) + keep(cotangents, given)
    if any(totals):
        batch = batch_shape([getattr(x, "aval", x) for x in args], rank)
        operands[-1] = jnp.broadcast_to(operands[-1], batch + operands[-1].shape[rank:])
    batch, shapes = batch_shape(operands, rank), [x.aval.shape[:rank] for x in keep(args, linear)]
    shared = tuple(math.prod(shape) == 1 and math.prod(batch) not in (0, 1) for shape in shapes)
    pulled = bind(*operands, program=program.transpose(linear, given), rank=rank, totals=shared)
    sums = [
        x.sum(axes, keepdims=True)
        if (axes := [k for k in range(rank) if shape[k] != x.shape[k]])
        else x
        for x, shape in zip(pulled, shapes)
    ]
    return merge(linear, sums, [None] * len(args))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    eqn = rest[-1]  # Newer versions of JAX pass the live inputs before it.
    if not any(used):
        return [False] * len(eqn.invars), None
    if not all(used):
        program, totals = eqn.params["program"], tuple(keep(eqn.params["totals"], tuple(used)))
        params = {**eqn.params, "program": program.select(tuple(used)), "totals": totals}
        eqn = eqn.replace(outvars=keep(eqn.outvars, tuple(used)), params=params)
    return [True] * len(eqn.invars), eqn


@standard_promotion
def _lower(cpu: bool, context: Any, *args: Any, **params: Any) -> Any:
    # The back ends plan by sizes, and compute both sides of a branch.
    if is_symbolic([*context.avals_in, *context.avals_out]) or calls_back(params["program"].jaxpr):
        return mlir.lower_fun(run_plainly)(context, *args, **params)
    return backends.lower(cpu, context, *args, **params)


batching.primitive_batchers[members_p] = _batch
ad.primitive_jvps[members_p] = _jvp
ad.primitive_transposes[members_p] = _transpose
partial_eval.dce_rules[members_p] = _prune
mlir.register_lowering(members_p, partial(_lower, False))
mlir.register_lowering(members_p, partial(_lower, True), platform="cpu")
