"""A loop with a traced number of steps, with derivatives in both modes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import primitive
from kfjax._compiler.program import Program, invert, is_float, keep, merge, spec

Carry = TypeVar("Carry")
# step(fixed, values) returns the next values. `fixed` are arrays without a derivative.
Step = Callable[[list[Array], list[Array]], list[Array]]


def repeat(step: Callable[[Carry], Carry], count: Array, start: Carry) -> Carry:
    """Apply `step` `count` times to a pytree of float arrays.

    A batch loops only as long as its largest count. Unlike a `while_loop`, this has derivatives
    of every order in both modes. Reverse mode takes about count^1.5 steps, and no memory.
    """
    leaves, structure = jax.tree.flatten(start)
    traced = jax.make_jaxpr(lambda x: step(jax.tree.unflatten(structure, x)))(leaves)
    # The floats that the step closes over travel with the carry, and so get their derivatives.
    captured = tuple(isinstance(x, jax.core.Tracer) for x in traced.consts)
    closure, constants = keep(traced.consts, captured), keep(traced.consts, invert(captured))
    floats, own = tuple(map(is_float, closure)), len(leaves)
    jaxpr = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)

    def flat_step(fixed: list[Array], values: list[Array]) -> list[Array]:
        consts = merge(captured, merge(floats, values[own:], fixed), constants)
        return jax.core.eval_jaxpr(jaxpr, [], *consts, *values[:own]) + values[own:]

    last = _repeat(flat_step, count, keep(closure, invert(floats)), leaves + keep(closure, floats))
    return jax.tree.unflatten(structure, last[:own])


def _bind(function: Any, args: list[Array], outputs: Any, adjoint: Any = None) -> list[Array]:
    size = max(max(x.shape, default=1) for x in args)
    inputs = list(map(spec, args))
    program = Program(function, inputs, list(map(spec, outputs)), size, adjoint, ieee=False)
    return primitive.bind(*args, program=program, rank=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat(step: Step, count: Array, fixed: list[Array], values: list[Array]) -> list[Array]:
    k = len(fixed)

    def loop(count: Array, *rest: Array) -> list[Array]:
        fixed, values = list(rest[:k]), list(rest[k:])
        return lax.fori_loop(jnp.zeros_like(count), count, lambda _, x: step(fixed, x), values)

    return _bind(loop, [count, *fixed, *values], values)


@_repeat.defjvp
def _repeat_jvp(step: Step, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    count, fixed, values = primals
    k, n = len(fixed), len(values)

    def paired(fixed: list[Array], both: list[Array]) -> list[Array]:
        moved, pushed = jax.jvp(partial(step, fixed), (both[:n],), (both[n:],))
        return moved + pushed

    def push(count: Array, *rest: Array) -> list[Array]:
        return _repeat(paired, count, list(rest[:k]), list(rest[k:]))[n:]

    def pull(inputs: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
        fixed, first = list(inputs[1 : k + 1]), list(inputs[k + 1 :][:n])
        last = [jnp.zeros_like(x) if c is None else c for x, c in zip(first, cotangents)]
        return _pull_back(partial(step, fixed), inputs[0], first, last)

    pushed = _bind(push, [count, *fixed, *values, *tangents[2]], values, pull)
    return _repeat(step, count, fixed, values), pushed


def _pull_back(
    step: Callable[[list[Array]], list[Array]], count: Array, first: list[Array], last: list[Array]
) -> list[Array]:
    """Return the cotangent of the first values, given that of the `last`.

    The values before each step are recomputed from a checkpoint at the latest multiple of √count.
    The next checkpoint is picked up on a way from the first values. The counters are floats, as all
    carries are.
    """
    total = count.astype(jnp.float32)
    stride = jnp.maximum(jnp.ceil(jnp.sqrt(total)), 4)

    def back(state: Any) -> Any:
        left, place, checkpoint, pulled = state
        wanted, passed = jnp.floor((left - 0.5) / stride) * stride, place >= left
        place, checkpoint = jax.tree.map(
            partial(jnp.where, passed), (jnp.zeros_like(place), first), (place, checkpoint)
        )

        def forward(state: Any) -> Any:
            index, values, checkpoint = state
            values, is_wanted = step(values), index + 1 == wanted
            return (
                index + 1,
                values,
                jax.tree.map(partial(jnp.where, is_wanted), values, checkpoint),
            )

        steps = (left - 1 - place).astype(jnp.int32)
        _, reached, checkpoint = repeat(forward, steps, (place, checkpoint, checkpoint))
        return left - 1, wanted, checkpoint, jax.vjp(step, reached)[1](pulled)[0]

    return repeat(back, count, (total, total, first, last))[-1]
