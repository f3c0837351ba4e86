"""Programs that run as plain JAX, without the graph's reader to give them their float64."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from kfjax._compiler import doubles
from kfjax._compiler.broadcasting import broadcasting_vmap
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.promotion import standard_promotion
from kfjax._compiler.rewriting import rewritten


@standard_promotion
def run_plainly(*args: Array, program: Program, rank: int, totals: Mask) -> list[Array]:
    """Return a program's results by `vmap`. JAX mustn't transform them, since they use float64."""
    jaxpr = with_stretches(program.jaxpr, doubles.in_float64)
    with jax.enable_x64(True):
        return broadcasting_vmap(jaxpr_as_fun(jaxpr), rank, totals)(*args)


def with_stretches(code: ClosedJaxpr, replacement: Callable[[Any], Any]) -> ClosedJaxpr:
    """Return the code with `replacement(eqn)`, a jaxpr, for each call of `in_double_precision`.

    Where that is None, the call stays. Those within it, or within what replaces it, come next.
    """

    def change(eqn: Any) -> Any:
        new = replacement(eqn) if doubles.is_in_double_precision(eqn) else None
        return eqn if new is None else doubles.as_call(eqn, new)

    return rewritten(code, change)


def calls_back(jaxpr: Any) -> bool:
    """Whether a branch holds a callback, as in Equinox's `error_if`.

    Such a program must run plainly, since the back ends compute both sides of a branch.
    """
    seen: set[tuple[int, bool]] = set()

    def search(jaxpr: Any, in_branch: bool) -> bool:
        if (key := (id(jaxpr), in_branch)) in seen:
            return False
        seen.add(key)
        for eqn in (eqn for eqn in jaxpr.eqns if eqn.primitive.multiple_results):
            inside = in_branch or eqn.primitive is lax.cond_p
            is_program = eqn.primitive.name == "kfjax_members"
            if inside and eqn.primitive.name == "pure_callback":
                return True
            bodies = [eqn.params["program"].jaxpr] if is_program else jaxprs_in_params(eqn.params)
            if any(search(body, inside) for body in bodies):
                return True
        return False

    return search(jaxpr, False)
