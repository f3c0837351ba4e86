"""A filter that holds its state, and takes one sample at a time from Python."""

import threading
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from kfjax._calls.faults import BadValueError
from kfjax._compiler import backends, stepping
from kfjax.deploy.steps import Filter, Step, trace
from kfjax.filters.methods.state import State


class Live:
    """The stateful filter that `online` returns, with a method for each step function.

    A method takes the step's input, updates the stored state, and returns the step's output.

    `state` is the initial state, and `steps` maps each method's name to a pair (step, example_x),
    where step(state, x) -> (state, y).
    """

    def __init__(self, state: Any, steps: Mapping[str, Any]) -> None:
        self._steps = steps
        self._start(trace(state, steps))

    def _start(self, traced: Filter) -> None:
        # A signal handler may read the state while its own thread holds the lock.
        self._traced, self._tree, self._lock = traced, traced.state, threading.RLock()
        self._block = stepping.block(traced.start)
        for target, x in zip(self._block.arrays, traced.start):
            target[...] = x
        for name, step in traced.steps.items():
            setattr(self, name, _method(traced, step, self._block, self._lock))

    def __copy__(self) -> "Live":
        twin = object.__new__(Live)
        twin._steps = self._steps
        with self._lock:
            start = [x.copy() for x in self._block.arrays]
        with jax.enable_x64(self._traced.x64):
            twin._start(self._traced._replace(start=start))
        return twin

    def __deepcopy__(self, _: Any) -> "Live":
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        return Live, (self.state, self._steps)

    @property
    def state(self) -> Any:
        """A copy of the state, with NumPy arrays as leaves. Assign to it to set the state."""
        with self._lock:
            return self._tree.join([x.copy() for x in self._block.arrays])

    @state.setter
    def state(self, state: Any) -> None:
        new = stepping.block(self._block.arrays)
        self._tree.fill(new.arrays, state)
        for each in jax.tree.leaves(state, lambda x: isinstance(x, State)):
            if isinstance(each, State) and any(np.isnan(x).any() for x in jax.tree.leaves(each)):
                raise BadValueError("state holds NaN, which a filter never recovers from.")
        with self._lock:
            np.copyto(self._block.memory, new.memory)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., Any]: ...


def online(state: Any, **steps: tuple[Callable[[Any, Any], tuple[Any, Any]], Any]) -> Live:
    """Return a filter that holds `state`, with a method for each step that runs in microseconds.

    A method takes the step's input x, updates the state and returns the step's output y, as NumPy
    arrays. It calls machine code without JAX. A value that a kfjax call in the step rejects, such
    as an indefinite covariance, raises a `ValueError` and leaves the state as it was.

    Threads may share the filter, since a lock serializes their calls. `.state` reads and sets the
    state. A copy is a filter of its own, as is a pickle, for which the steps must be functions that
    can be pickled.

    Args:
        state: Any pytree of arrays, such as a method's `init` returns.
        steps: For each name, a pair (step, example_x). step(state, x) -> (state, y) is the body of
            a scan, and is traced once, here. Every x must be shaped as the example.

    Example:
        >>> kalman, model = Kalman(), LinearModel(F=1.0, Q=1.0, H=1.0, R=2.0)
        >>> def step(state, z):
        ...     state, _ = kalman.update(kalman.predict(state, model), model, z)
        ...     return state, state.mean
        >>> live = deploy.online(kalman.init(Gaussian(0.0, 1.0)), measure=(step, 0.0))
        >>> live.measure(4.0).tolist(), live.state.mean.tolist()
        ([2.0], [2.0])
    """
    if hidden := [name for name in steps if name.startswith("_")]:
        raise ValueError(f"A step's name must not start with an underscore, but {hidden[0]} does.")
    return Live(state, steps)


def _method(traced: Filter, step: Step, state: stepping.Block, lock: Any) -> Callable[..., Any]:
    """Compile `step`, a traced (state, x) → (state, y), into a Python function from x to y.

    The function holds `lock` while it runs, and updates `state`, the memory of the state's leaves,
    in place. A failed value check raises `BadValueError` and leaves the state as it was. `traced`,
    the filter that the step belongs to, supplies the message.
    """
    inputs, (*outputs, time, member, _), run = backends.stepper(step.program, state)
    fill, join, causes, copy = step.x.fill, step.y.join, traced.causes, np.ndarray.copy

    busy = False

    def method(x: Any = None) -> Any:
        nonlocal busy
        with lock:
            if busy:
                raise RuntimeError("A step was called within itself, as by a signal handler.")
            try:
                busy = True
                fill(inputs, x)
                if code := run():
                    raise BadValueError(causes[code - 1].message(int(member), int(time)))
                return join(list(map(copy, outputs)))
            finally:
                busy = False

    return method
