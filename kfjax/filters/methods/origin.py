"""What a state remembers of how it was made, so that a later call can go on in the same way."""

import dataclasses
from typing import Any, NamedTuple

from kfjax._calls.tables import Columns


class Origin(NamedTuple):
    """The filter method and the table columns that a state was made with, for later calls to use.

    It is a static field of the state, which predictions and updates leave as it is.

    Attributes:
        method: The method for `forecast`, or None if the state's type implies it. One that holds
            a user's objects is stored as its class name, so that the state can always be pickled.
        z: The columns of the last table of measurements.
        inputs: The columns of the last tables of inputs.
    """

    method: Any = None
    z: Columns | None = None
    inputs: Columns | None = None


def remembered(method: Any) -> Any:
    """Return a filter `method` in a form that can always be pickled: itself, or its class's name.

    It is the name unless the method consists only of kfjax's dataclasses, tuples, Python numbers,
    strings and None. None itself is returned as it is.
    """
    return method if _is_own(method) else type(method).__name__


def _is_own(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_own, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("kfjax."):
        return _is_own(tuple(vars(value).values()))
    return isinstance(value, bool | int | float | str | None)
