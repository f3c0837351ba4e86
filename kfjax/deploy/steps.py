"""Traces a filter's steps into programs that report their first bad value."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from kfjax._calls import checks
from kfjax._calls.notes import Cause, gather, noting
from kfjax._calls.tracing import is_plain
from kfjax._compiler import as_program, standard_promotion, whole_program
from kfjax._compiler.program import Program
from kfjax.deploy.trees import Tree, as_example, stored


class Step(NamedTuple):
    """A filter step (state, x) → (state, y) as a `program`, with the pytree layouts of `x` and `y`.

    The program takes the leaves of the state and of x. It returns the leaves of the next state and
    of y, and then three integers for the first failed value check: its time step or −1, its flat
    batch index, and its error code, which is 0 if no check failed.
    """

    program: Program
    x: Tree
    y: Tree


class Filter(NamedTuple):
    """A traced filter, from which both `online` and `to_c` generate code.

    Attributes:
        state: The structure, shapes and types of the state.
        start: The leaves of the initial state, with random keys as their integer data.
        steps: The traced `Step` for each name.
        causes: The meanings of the error codes. Code k stands for `causes[k - 1]`.
        x64: Whether JAX had 64-bit types turned on for the trace.
    """

    state: Tree
    start: list[np.ndarray]
    steps: dict[str, Step]
    causes: list[Cause]
    x64: bool


class _Trace(NamedTuple):
    jaxpr: ClosedJaxpr
    state: Tree
    x: Tree
    y: Tree


def trace(state: Any, steps: Mapping[str, Any]) -> Filter:
    """Trace a filter's steps into programs, and return them with its initial state and error texts.

    `state` is the initial state, a pytree of arrays. `steps` maps names to pairs (step, example_x),
    where step(state, x) -> (state, y). A `ValueError` is raised if a step changes the state's
    structure, shapes or types, if there are no steps, or under a JAX transformation.
    """
    if not is_plain():
        raise ValueError("A live filter can't be made under jit or another transformation.")
    if not steps:
        raise ValueError("Give at least one step, as in update=(step, example_x).")
    state = as_example("state", state)
    traces = {name: _trace(name, state, pair) for name, pair in steps.items()}
    first = Tree("state", state)
    for name, each in traces.items():
        _check_structure(name, first, each.state)
    if (promoted := _promoted(state, [each.state for each in traces.values()])) is not None:
        return trace(promoted, steps)
    for name, each in traces.items():
        _check_types(name, first, each.state)
    causes = list[Cause]()
    found = {name: Step(_program(x.jaxpr, causes), x.x, x.y) for name, x in traces.items()}
    start = [np.asarray(stored(x)) for x in jax.tree.leaves(state)]
    return Filter(first, start, found, causes, jax.enable_x64.value)


def _trace(name: str, state: Any, pair: Any) -> _Trace:
    """Trace a step(state, x) -> (state, y), given as `pair` = (step, example_x), at this `state`.

    Return a jaxpr from the leaves of (state, x) to the leaves of (state, y), and the pytree layouts
    of the returned state, of x and of y. Random keys enter and leave the jaxpr as integer data.
    A `ValueError` that calls the step `name` is raised unless `pair` holds a function and a valid
    example, and the function returns a pair.
    """
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise ValueError(
            f"{name} must be a pair (step, example_x), but is a {type(pair).__name__}. "
            "For a step without input, the example is None."
        )
    checks.function(f"The step of {name}", pair[0])
    example = as_example(f"{name}'s x", pair[1])
    before, x, found = Tree("state", state), Tree(f"{name}'s x", example), list[Tree]()
    count = len(before.specs)

    def flat(*leaves: Array) -> list[Array]:
        result = pair[0](before.join(list(leaves[:count])), x.join(list(leaves[count:])))
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError(
                f"The step {name} must return (state, y), but returned {type(result).__name__}. "
                "For a step without output, y is None."
            )
        result = jax.tree.map(jnp.asarray, result)
        found.extend(map(Tree, ("state", f"{name}'s y"), result))
        return list(map(stored, jax.tree.leaves(result)))

    with noting(True), whole_program():
        jaxpr = jax.make_jaxpr(flat)(*map(stored, jax.tree.leaves((state, example))))
    return _Trace(jaxpr, found[0], x, found[1])


@standard_promotion
def _promoted(state: Any, following: list[Tree]) -> Any:
    """Return the state with its weakly typed leaves promoted to the types that the steps return.

    `following` describes the state that each step returns. `lax.scan` treats a Python number in its
    carry in the same way. Return None if no leaf changes.
    """
    old, structure = jax.tree.flatten(state)
    new = [
        x.astype(jnp.result_type(x, *later))
        if jax.typeof(x).weak_type and any(each.dtype != x.dtype for each in later)
        else x
        for x, *later in zip(old, *(tree.specs for tree in following))
    ]
    changed = any(a is not b for a, b in zip(old, new))
    return jax.tree.unflatten(structure, new) if changed else None


def _check_structure(name: str, first: Tree, following: Tree) -> None:
    if first.structure != following.structure:
        raise ValueError(
            f"The step {name} must return a state with the structure of the first, as the body of "
            f"a scan must. It turns {first.structure} into {following.structure}. For an IMM, give "
            "its probabilities, so that init knows the number of modes."
        )


def _check_types(name: str, first: Tree, following: Tree) -> None:
    for position, (a, b) in enumerate(zip(first.specs, following.specs)):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            raise ValueError(
                f"The step {name} must keep the state's shapes and types, as the body of a scan "
                f"must. It turns {first.label(position)} from {a.dtype} of shape {a.shape} into "
                f"{b.dtype} of shape {b.shape}."
            )


@standard_promotion
def _program(jaxpr: ClosedJaxpr, causes: list[Cause]) -> Program:
    """Return the jaxpr as a program with three more outputs, for its first failed value check.

    They are the time step or −1, the flat batch index, and the error code: k for `causes[k - 1]`,
    or 0 if no check failed. The messages of the jaxpr's checks are appended to `causes`, if new.
    """

    def reporting(*args: Array) -> list[Array]:
        results, failure = gather(causes, jaxpr, args)
        return [*results, *reversed(failure)]

    specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.in_avals]
    return as_program(jax.make_jaxpr(reporting)(*specs))
