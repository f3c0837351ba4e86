"""A progress bar that compiled code advances."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from kfjax._compiler.fingerprint import fixed

_tickets = itertools.count()
_open: dict[int, "Bar"] = {}


class Bar:
    """It says that the code is compiling until the first step."""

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
        """A number by which `advance_bar` finds this bar, so that the same code serves any bar."""
        number = next(_tickets) % 2**31
        _open[number] = self
        try:
            yield np.int32(number)
        finally:
            del _open[number]
            if not self._started:
                self._bar.set_postfix_str("", refresh=False)
            self._bar.close()


@fixed
def advance_bar(ticket: Array, steps: Array, value: Array) -> None:
    jax.debug.callback(_show, ticket, steps, value)


def _show(ticket: Any, steps: Any, value: Any) -> None:
    if (bar := _open.get(int(ticket))) is not None:  # An interrupted call has closed it.
        bar.show(steps, value)
