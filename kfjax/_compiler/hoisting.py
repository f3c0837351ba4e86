"""Keeps the mark of users' code on what reverse mode moves out of their loops.

The mark is on a scan's equation, and JAX gives what it hoists from the body no scope but its own.
"""

from typing import Any

from jax import lax
from jax.extend.core import ClosedJaxpr

from kfjax._compiler.ieee import is_ieee
from kfjax._compiler.rewriting import rewritten, with_equations


def with_marked_bodies(code: ClosedJaxpr) -> ClosedJaxpr:
    """The same code, in which each equation of a marked scan is marked too."""

    def marked(eqn: Any) -> Any:
        if eqn.primitive is not lax.scan_p or not is_ieee(eqn):
            return eqn
        body, scope = eqn.params["jaxpr"], eqn.source_info.name_stack
        body = with_equations(body, [_within(scope, x) for x in body.eqns])
        return eqn.replace(params=eqn.params | {"jaxpr": body})

    return rewritten(code, marked)


def _within(scope: Any, eqn: Any) -> Any:
    source = eqn.source_info
    return eqn.replace(source_info=source.replace(name_stack=scope + source.name_stack))
