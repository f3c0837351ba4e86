"""Changing some equations of a jaxpr, however deep they lie."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr


def rewritten(code: ClosedJaxpr, change: Callable[[Any], Any]) -> ClosedJaxpr:
    """The code with `change(eqn)` for each equation that may hold a jaxpr, from the outside in.

    What doesn't change stays the same object, which JAX's caches know.
    """
    known: dict[int, tuple[Any, Any]] = {}  # It holds each original too, whose id is then its own.

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(parts, value)) else parts
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in known:
            known[id(value)] = value, with_equations(value, list(map(equation, value.eqns)))
        return known[id(value)][1]

    def equation(eqn: Any) -> Any:
        if not eqn.primitive.multiple_results:
            return eqn
        eqn = change(eqn)
        params = {key: visit(value) for key, value in eqn.params.items()}
        same = all(params[key] is value for key, value in eqn.params.items())
        return eqn if same else eqn.replace(params=params)

    return visit(code)


def with_equations(code: Any, eqns: list[Any]) -> Any:
    """The jaxpr, which may be closed, with other equations."""
    if all(a is b for a, b in zip(eqns, code.eqns)):
        return code
    if isinstance(code, Jaxpr):
        return code.replace(eqns=eqns)
    return ClosedJaxpr(code.jaxpr.replace(eqns=eqns), code.consts)
