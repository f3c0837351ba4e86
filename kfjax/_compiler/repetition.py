"""A loop with a traced number of steps, with derivatives in both modes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._compiler import primitive
from kfjax._compiler.closures import closure_free
from kfjax._compiler.program import Program, invert, is_float, keep, merge, spec

Carry = TypeVar("Carry")
# step(fixed, values) returns the next values. `fixed` are arrays without a derivative.
Step = Callable[[list[Array], list[Array]], list[Array]]


def repeat(
    step: Callable[[Carry], Carry], count: Array, start: Carry, checkpoints: int = 0
) -> Carry:
    """Apply `step` `count` times to a pytree of float arrays.

    A batch loops only as long as its largest count. Unlike a `while_loop`, this has derivatives
    of every order in both modes. Reverse mode recomputes the steps: count² / 2 of them without
    `checkpoints`, and count · log₂(count) / 2 with one for each binary digit of the count.
    """
    leaves, structure = jax.tree.flatten(start)
    pure, closure = closure_free(step, start)
    # The floats that the step closes over travel with the carry, and so get their derivatives.
    floats, own = tuple(map(is_float, closure)), len(leaves)

    def flat_step(fixed: list[Array], values: list[Array]) -> list[Array]:
        following = pure(merge(floats, values[own:], fixed), values[:own])
        return jax.tree.leaves(following) + values[own:]

    fixed, values = keep(closure, invert(floats)), leaves + keep(closure, floats)
    last = _repeat(flat_step, checkpoints, count, fixed, values)
    return jax.tree.unflatten(structure, last[:own])


def _bind(function: Any, args: list[Array], outputs: Any, adjoint: Any = None) -> list[Array]:
    size = max(max(x.shape, default=1) for x in args)
    inputs = list(map(spec, args))
    program = Program(function, inputs, list(map(spec, outputs)), size, adjoint, ieee=False)
    return primitive.bind(*args, program=program, rank=0)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _repeat(
    step: Step, checkpoints: int, count: Array, fixed: list[Array], values: list[Array]
) -> list[Array]:
    k = len(fixed)

    def loop(count: Array, *rest: Array) -> list[Array]:
        fixed, values = list(rest[:k]), list(rest[k:])
        return lax.fori_loop(jnp.zeros_like(count), count, lambda _, x: step(fixed, x), values)

    return _bind(loop, [count, *fixed, *values], values)


@_repeat.defjvp
def _repeat_jvp(
    step: Step, checkpoints: int, primals: Any, tangents: Any
) -> tuple[list[Array], list[Array]]:
    count, fixed, values = primals
    k, n = len(fixed), len(values)

    def paired(fixed: list[Array], both: list[Array]) -> list[Array]:
        moved, pushed = jax.jvp(partial(step, fixed), (both[:n],), (both[n:],))
        return moved + pushed

    def push(count: Array, *rest: Array) -> list[Array]:
        return _repeat(paired, checkpoints, count, list(rest[:k]), list(rest[k:]))[n:]

    def pull(inputs: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
        fixed, first = list(inputs[1 : k + 1]), list(inputs[k + 1 :][:n])
        last = [jnp.zeros_like(x) if c is None else c for x, c in zip(first, cotangents)]
        return _pull_back(partial(step, fixed), checkpoints, inputs[0], first, last)

    pushed = _bind(push, [count, *fixed, *values, *tangents[2]], values, pull)
    return _repeat(step, checkpoints, count, fixed, values), pushed


def _pull_back(
    step: Callable[[list[Array]], list[Array]],
    checkpoints: int,
    count: Array,
    first: list[Array],
    last: list[Array],
) -> list[Array]:
    """Return the cotangent of the first values, given that of the `last`.

    Checkpoint k holds the values at the latest index whose lowest set bit is bit k. So on the way
    back from an index, the one with that bit cleared is still there to recompute from. The counters
    are floats, as all carries are.
    """
    total, bits = count.astype(jnp.float32), 1 << np.arange(checkpoints, dtype=np.int32)

    def slot(index: Array) -> Array:
        return ((index & -index) > bits[:-1]).sum()

    def forward(state: Any) -> Any:
        index, values, kept = state
        values, place = step(values), slot(index.astype(jnp.int32) + 1)
        return index + 1, values, [stack.at[place].set(x) for stack, x in zip(kept, values)]

    def back(state: Any) -> Any:
        left, kept, pulled = state
        index, base, values = left.astype(jnp.int32), jnp.int32(0), first
        if checkpoints:
            base = jnp.where(left < total, index & (index - 1), 0)
            values = [jnp.where(base > 0, stack[slot(base)], x) for stack, x in zip(kept, first)]
        start = base.astype(left.dtype), values, kept
        _, reached, kept = repeat(forward, index - 1 - base, start)
        return left - 1, kept, jax.vjp(step, reached)[1](pulled)[0]

    empty = [jnp.zeros((checkpoints, *x.shape), x.dtype) for x in first] if checkpoints else []
    return repeat(back, count, (total, empty, last))[-1]
