"""The environment variables that steer the compiler."""

import os


def setting(name: str, *choices: str) -> str:
    """Return a variable's value, which must be one of the choices, or "" if it isn't set."""
    value = os.environ.get(name, "")
    if value not in ("", *choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be {listed} or unset, but is {value!r}.")
    return value
