"""Keeps the mark of users' code on what reverse mode moves out of their loops.

The mark is on a scan's equation, and JAX gives what it hoists from the body no scope but its own.
"""

from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr

from kfjax._compiler.ieee import is_ieee


def with_marked_bodies(code: ClosedJaxpr) -> ClosedJaxpr:
    """The same code, in which each equation of a marked scan is marked too."""
    known: dict[int, Any] = {}

    def visit(value: Any, scope: Any = None) -> Any:
        """What doesn't change stays the same object, which JAX's caches know."""
        if type(value) is tuple:
            parts = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(parts, value)) else parts
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if scope is not None:
            return _with_equations(value, [equation(_within(scope, x)) for x in value.eqns])
        if id(value) not in known:
            known[id(value)] = _with_equations(value, list(map(equation, value.eqns)))
        return known[id(value)]

    def equation(eqn: Any) -> Any:
        if not eqn.primitive.multiple_results:  # Then it holds no loop.
            return eqn
        marked = eqn.primitive is lax.scan_p and is_ieee(eqn)
        scope = eqn.source_info.name_stack if marked else None
        params = {key: visit(value, scope) for key, value in eqn.params.items()}
        same = all(params[key] is value for key, value in eqn.params.items())
        return eqn if same else eqn.replace(params=params)

    return visit(code)


def _within(scope: Any, eqn: Any) -> Any:
    source = eqn.source_info
    return eqn.replace(source_info=source.replace(name_stack=scope + source.name_stack))


def _with_equations(code: Any, eqns: list[Any]) -> Any:
    if all(a is b for a, b in zip(eqns, code.eqns)):
        return code
    if isinstance(code, Jaxpr):
        return code.replace(eqns=eqns)
    return ClosedJaxpr(code.jaxpr.replace(eqns=eqns), code.consts)
