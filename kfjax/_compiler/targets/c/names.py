"""The only ways in which users' text gets into C: as a checked or cleaned name, or in a string."""

import re
from collections.abc import Iterable, Sequence

_KEYWORDS = """auto bool break case char const continue default do double else enum extern false
    float for goto if inline int long register restrict return short signed sizeof static struct
    switch true typedef union unsigned void volatile while"""
_HEADERS = """assert complex ctype errno features fenv float inttypes limits locale math setjmp
    signal stdarg stdbool stddef stdint stdio stdlib string strings time wchar"""
_OWN = "init", "error", "state"
# What the standard headers may define with an underscore: types and macros.
_RESERVED = re.compile(r"\w+_t|(U?INT\w*|FP|HUGE|M|MATH|PTRDIFF|SIG|SIZE|WCHAR|WINT)_[A-Z\d_]+")


def check(name: object, steps: Iterable[str]) -> None:
    """Raise unless a filter and its steps may have these names."""
    _check_identifier("name", name)
    if str(name).lower() in _HEADERS.split():
        raise ValueError(f"name must not be {name!r}, since {name}.h would hide a header of C's.")
    for step in steps:
        _check_identifier("A step's name", step)
        if step in _OWN or _RESERVED.fullmatch(f"{name}_{step}"):
            whose = "the filter's own header has" if step in _OWN else "C's headers may have"
            raise ValueError(
                f"A step must not be named {step!r}, since {whose} the name {name}_{step}."
            )


def _check_identifier(role: str, name: object) -> None:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(
            f"{role} must be an identifier of C, which is a letter and then any letters, digits "
            f"and underscores, but is {name!r}."
        )
    if name in _KEYWORDS.split():
        raise ValueError(f"{role} must not be a keyword of C, but is {name!r}.")


def of_paths(root: str, paths: Sequence[str]) -> list[str]:
    """A different identifier for each path, from its letters and digits."""
    found: list[str] = []
    for path in paths:
        name = "_".join([root, *re.findall(r"[A-Za-z0-9]+", path)])
        while name in found:
            name += "_"
        found.append(name)
    return found


def string(text: str) -> str:
    """A literal. Question marks could make trigraphs."""
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(x) if x in plain else f"\\{x:03o}" for x in text.encode()) + '"'
