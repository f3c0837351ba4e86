"""A loop whose count is known only at run time, with derivatives in both modes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import primitive
from kfjax._compiler.program import Program, spec

Carry = TypeVar("Carry")


def repeat(step: Callable[[Carry], Carry], count: Array, start: Carry) -> Carry:
    """Apply `step`, which closes over no tracer, `count` times to a pytree of float arrays.

    A batch loops only as long as its largest count. Unlike a `while_loop`, this has derivatives
    of every order in both modes; reverse mode takes count² / 2 steps and no memory.
    """
    leaves, structure = jax.tree.flatten(start)

    def flat_step(values: list[Array]) -> list[Array]:
        return jax.tree.leaves(step(jax.tree.unflatten(structure, values)))

    return jax.tree.unflatten(structure, _repeat(flat_step, count, leaves))


def _bind(
    function: Any, count: Array, inputs: Any, outputs: Any, adjoint: Any = None
) -> list[Array]:
    size = max(max(x.shape, default=1) for x in inputs)
    args = [count, *inputs]
    program = Program(
        function, list(map(spec, args)), list(map(spec, outputs)), size, adjoint, ieee=False
    )
    return primitive.bind(*args, program=program, rank=0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeat(step: Any, count: Array, values: list[Array]) -> list[Array]:
    def loop(count: Array, *values: Array) -> list[Array]:
        return lax.fori_loop(jnp.zeros_like(count), count, lambda _, x: step(x), list(values))

    return _bind(loop, count, values, values)


@_repeat.defjvp
def _repeat_jvp(step: Any, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    (count, values), n = primals, len(primals[1])

    def push(count: Array, *both: Array) -> list[Array]:
        def paired(pair: Any) -> Any:
            return jax.jvp(step, (pair[0],), (pair[1],))

        return repeat(paired, count, (list(both[:n]), list(both[n:])))[1]

    def pull(inputs: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
        count, first = inputs[0], list(inputs[1 : n + 1])

        def back(state: Any) -> Any:
            first, left, pulled = state
            reached = repeat(step, (left - 1).astype(jnp.int32), first)
            return first, left - 1, jax.vjp(step, reached)[1](pulled)[0]

        last = [jnp.zeros_like(x) if c is None else c for x, c in zip(first, cotangents)]
        return repeat(back, count, (first, count.astype(jnp.float32), last))[2]

    return _repeat(step, count, values), _bind(push, count, values + tangents[1], values, pull)
