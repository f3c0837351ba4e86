"""Replaying a filter's last steps, for measurements that arrive late."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._calls import checks
from kfjax._calls.checking import checked
from kfjax._calls.convert import as_jax
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.tracing import is_plain
from kfjax._compiler import as_configured, standard_promotion


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Memory:
    """A filter's newest `state`, and a ring buffer of its last steps, for a `Rewind` to replay.

    Attributes:
        before: The state before each step.
        inputs: Each step's input x.
        newest: The slot of the last step.
        count: How many slots are in use.
    """

    state: Any
    before: Any
    inputs: Any
    newest: Array
    count: Array


@dataclass(frozen=True)
class Rewind:
    """Remembers a filter's last `length` steps, so that a past input can be changed and replayed.

    Args:
        step: The body of a scan: step(state, x) -> (state, y), for any pytrees of arrays.
        length: How many steps to remember. Ages go from 0, for the last step, to length − 1.

    Example:
        >>> rewind = Rewind(lambda total, x: (total + x, total + x), 4)
        >>> memory = rewind.init(0.0, 0.0)
        >>> for x in 1.0, 2.0, 3.0:
        ...     memory, y = rewind.advance(memory, x)
        >>> memory, y = rewind.amend(memory, 1, lambda x: x + 10)
        >>> float(memory.state)
        16.0
    """

    step: Callable[[Any, Any], tuple[Any, Any]]
    length: int

    def __post_init__(self) -> None:
        checks.function("step", self.step)
        vars(self)["length"] = checks.count("length", self.length)

    def init(self, state: Any, example_x: Any) -> Memory:
        """Return a memory with the filter's starting `state`, and no steps yet.

        Every later step's input x must have the shapes and types of `example_x`.

        Example:
            >>> float(Rewind(lambda total, x: (total + x, None), 4).init(5.0, 0.0).state)
            5.0
        """
        state, example_x = (jax.tree.map(_typed, tree) for tree in (state, example_x))
        before, inputs = jax.tree.map(lambda x: lax.broadcast(x, [self.length]), (state, example_x))
        return Memory(state, before, inputs, newest=_typed(np.int32(0)), count=_typed(np.int32(0)))

    def advance(self, memory: Memory, x: Any) -> tuple[Memory, Any]:
        """Run (state, y) = step(memory.state, x), and return the new memory and y.

        The memory records this step, and forgets the oldest one if it is full.

        Example:
            >>> rewind = Rewind(lambda total, x: (total + x, 2 * x), 4)
            >>> float(rewind.advance(rewind.init(0.0, 0.0), 3.0)[1])
            6.0
        """
        x = _like("x", x, "example_x", self._slot(memory))
        state, y = self._step(memory.state, x)
        return _remember(memory, state, x, self.length), y

    @standard_promotion
    def amend(self, memory: Memory, age: Any, change: Callable[[Any], Any]) -> tuple[Memory, Any]:
        """Replace the input x of the step `age` steps ago by change(x), and replay from that step.

        Return the new memory and the newest step's output y. `age` is an integer, 0 for the newest
        step, and may be traced. An age that isn't remembered raises, or gives NaN under a JAX
        transformation. The change is kept, so several measurements may arrive late for one step,
        and in any order.

        Example:
            >>> rewind = Rewind(lambda total, x: (total + x, 2 * x), 4)
            >>> memory, _ = rewind.advance(rewind.init(0.0, 0.0), -3.0)
            >>> float(rewind.amend(memory, 0, abs)[1])
            6.0
        """
        example, age = self._slot(memory), as_jax(age)
        checks.function("change", change)
        if age.shape or not jnp.issubdtype(age.dtype, jnp.integer):
            raise ValueError(
                f"age must be one integer, but is {age.dtype} of shape {age.shape}. Round a delay "
                "to steps, and use jax.vmap to give each track an age of its own."
            )
        one = evaluate(_one_if_remembered, 1, {"age": (age, 0), "count": (memory.count, 0)})

        def amended(memory: Memory, age: Array) -> tuple[Memory, Any]:
            slot = _slot_of(memory, age, self.length)
            with as_configured():
                x = _like("change(x)", change(_take(memory.inputs, slot)), "example_x", example)
            y = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._step, memory.state, x)[1])
            repeat, ages = partial(self._repeat, memory, age, x), np.arange(self.length)[::-1]
            (state, y), (before, inputs) = lax.scan(
                repeat, (memory.state, y), ages.astype(np.int32)
            )
            return Memory(state, before, inputs, jnp.int32(self.length - 1), memory.count), y

        if is_plain():
            return checked(amended)(memory, age.astype(np.int32))
        result = amended(memory, jnp.maximum(age, 0).astype(np.int32))
        return jax.tree.map(partial(_scaled, one), result)

    def _repeat(
        self, memory: Memory, oldest: Array, changed: Any, last: tuple[Any, Any], age: Array
    ) -> tuple[Any, Any]:
        """Replay the step `age` steps ago, as the body of a scan from the oldest to the newest.

        `oldest` is the age of the amended step, and `changed` its new input x. That step starts
        from its state in `memory`, later steps from the carry `last` = (state, y), and earlier
        steps aren't run. Return the new carry, and the step's (starting state, x) to remember.
        """
        start, x = _take((memory.before, memory.inputs), _slot_of(memory, age, self.length))
        start = jax.tree.map(partial(jnp.where, age < oldest), last[0], start)
        x = jax.tree.map(partial(jnp.where, age == oldest), changed, x)
        return lax.cond(age <= oldest, self._step, lambda *_: last, start, x), (start, x)

    def _step(self, state: Any, x: Any) -> tuple[Any, Any]:
        with as_configured():
            result = self.step(state, x)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError(f"step must return (state, y), but returned {type(result).__name__}.")
        return _like("The state that step returns", result[0], "the first", state), result[1]

    def _slot(self, memory: Any) -> Any:
        """Return the shapes and dtypes of one step's input x, as a pytree of `ShapeDtypeStruct`.

        Raise unless `memory` is a `Memory` with room for exactly `self.length` steps.
        """
        rings = (memory.before, memory.inputs) if isinstance(memory, Memory) else np.zeros(0)
        if any(x.shape[:1] != (self.length,) for x in jax.tree.leaves(rings)):
            raise ValueError(
                f"memory must come from the init of a Rewind of length {self.length}, but is a "
                f"{type(memory).__name__} that doesn't."
            )
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), memory.inputs)


@partial(jax.jit, static_argnums=3)
@standard_promotion
def _remember(memory: Memory, state: Any, x: Any, length: int) -> Memory:
    """Return `memory` after a step with the input x, which led from `memory.state` to `state`.

    The old state and x overwrite the oldest of the ring buffer's `length` slots.
    """
    slot = _slot_of(memory, -1, length)
    before, inputs = _put((memory.before, memory.inputs), slot, (memory.state, x))
    return Memory(state, before, inputs, slot, jnp.minimum(memory.count + 1, length))


def _one_if_remembered(faults: Faults, age: Array, count: Array) -> Array:
    """Return 1.0, and record a failed check in `faults` unless 0 ≤ age < count.

    `count` is the number of remembered steps. Under a JAX transformation a failed check later turns
    the 1 into NaN, and `amend` multiplies its results by it.
    """
    message = (
        "age must be that of a remembered step: from 0 to below both the steps so far and length"
    )
    faults.require((age >= 0) & (age < count), message)
    return jnp.float32(1)


def _scaled(factor: Array, x: Array) -> Array:
    return x * factor.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _slot_of(memory: Memory, age: Any, length: int) -> Array:
    return (memory.newest - age) % length


def _take(ring: Any, slot: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, slot, keepdims=False), ring)


def _put(ring: Any, slot: Array, new: Any) -> Any:
    return jax.tree.map(lambda x, one: lax.dynamic_update_index_in_dim(x, one, slot, 0), ring, new)


def _typed(x: Any, dtype: Any = None) -> Array:
    """Convert x to an array without a weak type, and cast it to `dtype` if that is given."""
    x = as_jax(x)
    return (
        x.astype(dtype or x.dtype) if jax.typeof(x).weak_type or dtype not in (None, x.dtype) else x
    )


def _like(name: str, tree: Any, whose: str, example: Any) -> Any:
    """Cast `tree` to the types of `example`, whose structure and shapes it must have.

    A float in place of an integer raises. Messages call the tree `name` and the example `whose`.
    """
    structure: Any
    wanted, structure = jax.tree.flatten_with_path(example)
    try:
        given = [_typed(x) for x in structure.flatten_up_to(tree)]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must have the structure of {whose}, {structure}, "
            f"but has {jax.tree.structure(tree)}."
        ) from None
    for (path, like), x in zip(wanted, given):
        loses = jnp.issubdtype(x.dtype, jnp.floating) > jnp.issubdtype(like.dtype, jnp.floating)
        if x.shape != like.shape or loses:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must be {like.dtype} of shape {like.shape}, "
                f"as {whose} is, but is {x.dtype} of shape {x.shape}."
            )
    return structure.unflatten(_typed(x, like.dtype) for (_, like), x in zip(wanted, given))
