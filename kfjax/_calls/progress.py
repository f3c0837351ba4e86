"""A progress bar that compiled code advances."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from kfjax._calls.cache import call_compiled
from kfjax._calls.tracing import is_plain
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.fingerprint import fixed

_tickets = itertools.count()
_open: dict[int, "Bar"] = {}


class Bar:
    """A progress bar for an optimizer, with the label `name`, which is full at `total` steps.

    It reads "compiling" until the first step, and then shows the objective's value.
    """

    def __init__(self, name: str, total: int) -> None:
        self._bar = tqdm(total=total, desc=name, unit="step", postfix="compiling")
        self._started = False

    def show(self, steps: Any, value: Any) -> None:
        self._bar.set_postfix_str(f"objective={float(value):.7g}", refresh=False)
        if not self._started:
            self._started = True
            self._bar.reset()  # Compiling is no part of the rate.
        self._bar.update(max(int(steps) - self._bar.n, 0))

    @contextmanager
    def ticket(self) -> Iterator[np.int32]:
        """Yield a number by which `advance_bar` finds this bar, and close the bar afterwards.

        The number is an argument of the compiled code, so the same code serves any bar.
        """
        number = next(_tickets) % 2**31
        _open[number] = self
        try:
            yield np.int32(number)
        finally:
            del _open[number]
            if not self._started:
                self._bar.set_postfix_str("", refresh=False)
            self._bar.close()


def run_search(
    name: str, total: int, progress: bool, search: Any, *args: Any, functions: bool = True
) -> Any:
    """Run the optimization `search(show, *args)` as compiled code, and return its result.

    The search calls `show(steps, value)` to put its number of steps so far and its objective's
    value on a progress bar.

    Args:
        name: The bar's label.
        total: The number of steps that fills the bar.
        progress: Whether to show a bar. If not, `show` is None.
        functions: Whether `search` or `args` holds users' functions, and so must be traced at every
            call. If not, eager calls cache the trace, with `search` as a static argument.
    """
    if not is_plain():  # The search may have yet to run, so its bar stays open.
        show = partial(jax.debug.callback, Bar(name, total).show) if progress else None
        return jax.jit(partial(search, show))(*args)
    with Bar(name, total).ticket() if progress else nullcontext() as ticket:
        if functions:
            result = call_compiled(partial(_with_bar, search), ticket, *args)
        else:
            result = _with_bar_cached(search, ticket, *args)
        jax.block_until_ready(result)
        jax.effects_barrier()
    return result


@collector_paused()
def _with_bar(search: Any, ticket: Array | None, *args: Any) -> Any:
    return search(None if ticket is None else partial(advance_bar, ticket), *args)


_with_bar_cached = jax.jit(_with_bar, static_argnums=0)


@fixed
def advance_bar(ticket: Array, steps: Array, value: Array) -> None:
    jax.debug.callback(_show, ticket, steps, value)


def _show(ticket: Any, steps: Any, value: Any) -> None:
    if (bar := _open.get(int(ticket))) is not None:  # An interrupt may have closed the bar.
        bar.show(steps, value)
