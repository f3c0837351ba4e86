"""Running JAX code in the middle of a compilation."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def aside(function: Callable[[], Result]) -> Result:
    """Call it in a new thread, where the caller's trace and mesh don't apply."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()
