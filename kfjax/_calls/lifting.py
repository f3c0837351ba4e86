"""Tracing a jaxpr again with some of its constants, however deep they lie, replaced by arguments.

The result is never differentiated, so calls with derivative rules are simply inlined.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Literal

from kfjax._compiler import map_members
from kfjax._compiler.fingerprint import Constant, Fingerprints, opened

# For each constant of a fingerprint: None to keep it, or a function that traces its replacement.
Replacements = Sequence[Callable[[], Array] | None]
Body = Callable[..., list[Array]]


def can_lift(constant: Constant) -> bool:
    dtype = constant.aval.dtype
    passable = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) == dtype
    return passable and all(map(_can_rebuild, constant.inside))


def run_lifted(prints: Fingerprints, code: Any, new: Replacements, *args: Array) -> list[Array]:
    """Evaluate a jaxpr or a program."""
    jaxpr, consts = opened(code)
    remaining = iter(new)

    def constant(value: Any) -> Any:
        replacement = next(remaining)
        return value if replacement is None else replacement()

    def read(var: Any) -> Any:
        return constant(var.val) if isinstance(var, Literal) else values[var]

    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, consts), *args]))
    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        nested = list(islice(remaining, len(prints.parameters(eqn)[1])))
        with eqn.ctx.manager:
            if any(nested):
                results = _rebuild(prints, eqn, nested, operands)
            else:
                results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        values.update(zip(eqn.outvars, results if eqn.primitive.multiple_results else [results]))
    return list(map(read, jaxpr.outvars))


def _rebuild(prints: Fingerprints, eqn: Any, new: Replacements, operands: list[Array]) -> Any:
    rule, *names = _RULES[eqn.primitive.name]
    remaining, bodies = iter(new), []
    for name in sorted(names):
        for code in eqn.params[name] if name == "branches" else [eqn.params[name]]:
            own = list(islice(remaining, len(prints.of(code).constants)))
            bodies.append(partial(run_lifted, prints, code, own))
    return rule(eqn, operands, *bodies)


def _can_rebuild(eqn: Any) -> bool:
    name, params = eqn.primitive.name, eqn.params
    if name == "jit":
        shardings = params["in_shardings"] + params["out_shardings"]
        return not any(isinstance(each, jax.sharding.Sharding) for each in shardings)
    if name == "scan":
        body = params["jaxpr"]
        return (len(eqn.invars), len(eqn.outvars)) == (len(body.in_avals), len(body.out_avals))
    return name in _RULES and params.get("branches_platforms") is None


def _inline(_: Any, operands: list[Array], body: Body) -> list[Array]:
    return body(*operands)


def _members(eqn: Any, operands: list[Array], body: Body) -> list[Array]:
    ranks = [eqn.params["rank"]] * len(operands)
    return map_members(body, operands, ranks, eqn.params["program"].size)


def _cond(_: Any, operands: list[Array], *branches: Body) -> list[Array]:
    return lax.switch(operands[0], branches, *operands[1:])


def _while(eqn: Any, operands: list[Array], body: Body, test: Body) -> list[Array]:
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return lax.while_loop(
        lambda carry: test(*operands[:first], *carry)[0],
        lambda carry: body(*operands[first:second], *carry),
        operands[second:],
    )


def _scan(eqn: Any, operands: list[Array], body: Body) -> list[Array]:
    # The parameters that count the carry differ between JAX versions; the shapes don't.
    jaxpr = eqn.params["jaxpr"]
    carried = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.outvars, jaxpr.out_avals))
    whole = sum(var.aval.ndim == aval.ndim for var, aval in zip(eqn.invars, jaxpr.in_avals))

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[: whole - carried], *carry, *row)
        return results[:carried], results[carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = lax.scan(step, operands[whole - carried : whole], operands[whole:], **options)
    return carry + rows


# For each primitive: how to apply it to Python functions, and the parameters that they replace.
_RULES: dict[str, Any] = {
    "jit": (_inline, "jaxpr"),
    "remat2": (_inline, "jaxpr"),
    "closed_call": (_inline, "call_jaxpr"),
    "custom_jvp_call": (_inline, "call_jaxpr"),
    "custom_vjp_call": (_inline, "call_jaxpr"),
    "kfjax_members": (_members, "program"),
    "cond": (_cond, "branches"),
    "while": (_while, "body_jaxpr", "cond_jaxpr"),
    "scan": (_scan, "jaxpr"),
}
