"""A filter that holds its state, and takes one sample at a time from Python."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax._calls.faults import BadValueError
from kfjax._compiler import backends, stepping
from kfjax.deploy.steps import Filter, Step, trace


class Live:
    """The filter that `online` returns. Each step is a method that takes x and returns y."""

    def __init__(self, traced: Filter) -> None:
        self._tree, self._lock = traced.state, threading.Lock()
        self._block = stepping.block(traced.start)
        for target, x in zip(self._block.arrays, traced.start):
            target[...] = x
        for name, step in traced.steps.items():
            setattr(self, name, _method(traced, step, self._block, self._lock))

    @property
    def state(self) -> Any:
        """A copy of the state, with NumPy arrays as leaves. Assign to it to set the state."""
        with self._lock:
            return self._tree.join([x.copy() for x in self._block.arrays])

    @state.setter
    def state(self, state: Any) -> None:
        new = stepping.block(self._block.arrays)
        self._tree.fill(new.arrays, state)
        with self._lock:
            np.copyto(self._block.memory, new.memory)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Callable[..., Any]: ...


def online(state: Any, **steps: tuple[Callable[[Any, Any], tuple[Any, Any]], Any]) -> Live:
    """Return a filter that holds `state`, with a method for each step that runs in microseconds.

    A method takes x and returns y, as NumPy arrays, and calls machine code without JAX. A bad value
    raises, and leaves the state as it was. Threads may share the filter, since a lock serializes
    their calls. `.state` reads and sets the state.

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
    return Live(trace(state, steps))


def _method(traced: Filter, step: Step, state: stepping.Block, lock: Any) -> Callable[..., Any]:
    """Compile a step, and return the function from x to y that updates `state` in place."""
    inputs, (*outputs, time, member, _), run = backends.stepper(step.program, state)
    fill, join, causes, copy = step.x.fill, step.y.join, traced.causes, np.ndarray.copy

    def method(x: Any = None) -> Any:
        with lock:
            fill(inputs, x)
            if code := run():
                raise BadValueError(causes[code - 1].message(int(member), int(time)))
            return join(list(map(copy, outputs)))

    return method
