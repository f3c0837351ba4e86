"""A `while_loop` whose batch, under `vmap`, doesn't wait for its slowest member.

JAX runs the body for all members until the last has finished. Here a member that has finished gives
its place to one that waits. That pays on one CPU, whose time grows with the number of members.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from kfjax._compiler.ir.threads import available_threads

Carry = TypeVar("Carry")

_LANES = 16  # in the widest vectors
_TURNS = 16  # A large batch has a place for one in this many members.


def queued_while_loop(
    goes_on: Callable[[Carry], Array], advance: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """Return `lax.while_loop(goes_on, advance, start)`, for a costly `advance`."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return lax.while_loop(goes_on, advance, start)
    structure = jax.tree.structure(start)

    def with_test(carry: Carry) -> tuple[Array, Carry]:
        return goes_on(carry), carry

    traced = jax.make_jaxpr(lambda carry: with_test(advance(carry)))(start)
    jaxpr = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)

    def step(consts: list[Array], state: list[Array]) -> list[Array]:
        """The state is whether to go on, and then the carry's leaves."""
        return list(jax.core.eval_jaxpr(jaxpr, [], *consts, *state[1:]))

    def alone(consts: list[Array], state: list[Array]) -> list[Array]:
        return lax.while_loop(lambda state: state[0], lambda state: step(consts, state), state)

    def batched(size: int, mapped: Any, consts: list[Array], state: list[Array]) -> Any:
        state = [x if own else lax.broadcast(x, [size]) for x, own in zip(state, mapped[1])]
        axes = [0 if own else None for own in mapped[0]], 0
        places = _LANES * available_threads()
        if jax.export.is_symbolic_dim(size) or size <= 2 * places:
            return jax.vmap(alone, axes)(consts, state), [True] * len(state)
        places *= max(size // (places * _TURNS), 1)

        def turn(state: list[Array]) -> list[Array]:
            # A place that nobody needs computes the last member again, and drops the result.
            (chosen,) = jnp.nonzero(state[0], size=places, fill_value=size)
            given = [
                x.take(chosen, 0, mode="clip") if own else x for x, own in zip(consts, mapped[0])
            ]
            new = jax.vmap(step, axes)(given, [x.take(chosen, 0, mode="clip") for x in state])
            return [x.at[chosen].set(own, mode="drop") for x, own in zip(state, new)]

        return lax.while_loop(lambda state: state[0].any(), turn, state), [True] * len(state)

    loop = custom_vmap(alone)
    loop.def_vmap(batched)
    last = (alone if jaxpr.effects else loop)(
        list(traced.consts), jax.tree.leaves(with_test(start))
    )
    return jax.tree.unflatten(structure, last[1:])
