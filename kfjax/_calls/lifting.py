"""Turning constants of a jaxpr, however deep they lie, into arguments.

No equation is interpreted again. The equations that enclose a constant only gain an operand, and
keep their parameters and metadata. A constant stays where it is if an enclosing equation isn't
known to accept a further operand.
"""

import sys
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Var, jaxpr_as_fun, primitives

from kfjax._compiler.fingerprint import Constant, Fingerprints, opened
from kfjax._compiler.program import Program, spec

# For each constant of a fingerprint: None to leave it in the code, or a mask to make it an
# argument. The entries that the mask marks keep their values in the code even then.
Choices = Sequence[np.ndarray | None]

# The lifted jaxpr is never differentiated, so each of these primitives merely calls the jaxpr in
# the named parameter.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
# The known parameters of each primitive. An equation with any other is left alone, since a
# parameter that a later JAX adds might describe the operands.
_PARAMETERS = {
    "cond": {"branches", "branches_platforms"},
    "while": {"body_jaxpr", "body_nconsts", "cond_jaxpr", "cond_nconsts"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "kfjax_members": {"program", "rank", "totals"},
}


def unliftable(constants: Sequence[Constant]) -> set[int]:
    """Return the indices into `constants` of the jaxpr constants that can't become arguments.

    Either `jit` would narrow their dtype, as it does float64 with 64-bit types off, or they lie in
    the inner jaxpr of an equation that isn't known to accept further operands.
    """
    around = {id(eqn): eqn for each in constants for eqn in each.inside}
    closed = {key for key, eqn in around.items() if not _takes_operands(eqn)}
    return {
        i
        for i, each in enumerate(constants)
        if not (_is_passable(each.aval.dtype) and closed.isdisjoint(map(id, each.inside)))
    }


def _is_passable(dtype: Any) -> bool:
    """Return whether an argument of this dtype enters `jit` without being narrowed."""
    return bool(jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) == dtype)


def _takes_operands(eqn: Any) -> bool:
    """Return whether operands can safely be added to a jaxpr equation, for its inner jaxprs to use.

    That holds for calls such as `jit` without explicit shardings, and for `cond`, `while`, `scan`
    and kfjax's batch map if all their parameters are known. No operand may be a mutable reference.
    """
    name, params = eqn.primitive.name, eqn.params
    if not all(isinstance(var.aval, jax.core.ShapedArray) for var in eqn.invars):
        return False  # An effect on a mutable reference names it by its position.
    placed = (*params.get("in_shardings", ()), *params.get("out_shardings", ()))
    if name in _CALLS:
        return not any(isinstance(each, jax.sharding.Sharding) for each in placed)
    return name in _PARAMETERS and params.keys() <= _PARAMETERS[name]


def lift(prints: Fingerprints, code: Any, choices: Choices) -> ClosedJaxpr:
    """Return the jaxpr or program `code` as a jaxpr with some constants turned into arguments.

    The new arguments come before the old ones, in the order of `choices`.

    Args:
        prints: Lists a jaxpr's constants: its closed-over arrays and literals, nested ones
            included.
        choices: An item for each constant in that list. None leaves it in the code, and a boolean
            mask makes it an argument. Where the mask of a closed-over array is true, the jaxpr
            ignores the argument and uses the original entry.
    """
    jaxpr, values = opened(code)
    remaining = iter(choices)
    consts: dict[Var, Any] = {}
    taken: list[Var] = []
    eqns: list[Any] = []

    def take(aval: Any) -> Var:
        taken.append(Var(aval))
        return taken[-1]

    def use(atom: Any) -> Any:
        chosen = isinstance(atom, Literal) and next(remaining) is not None
        return take(atom.aval) if chosen else atom

    for var, value, kept in zip(jaxpr.constvars, values, remaining):
        if kept is None:
            consts[var] = value
        elif kept.any():
            mask, written = Var(var.aval.update(dtype=kept.dtype, weak_type=False)), Var(var.aval)
            consts |= {mask: kept, written: value}
            blend = _equation(lax.select_n, mask, take(var.aval), written)
            eqns.append(blend.replace(outvars=[var]))
        else:
            taken.append(var)
    for eqn in jaxpr.eqns:
        operands, nested = list(map(use, eqn.invars)), prints.parameters(eqn)[1]
        own = list(islice(remaining, len(nested)))
        added = [take(x.aval) for x, kept in zip(nested, own) if kept is not None]
        eqn = eqn.replace(invars=operands)
        eqns += _handing_on(prints, eqn, own, added) if added else [eqn]
    outvars = list(map(use, jaxpr.outvars))
    lifted = jaxpr.replace(
        constvars=list(consts), invars=[*taken, *jaxpr.invars], eqns=eqns, outvars=outvars
    )
    return ClosedJaxpr(lifted, list(consts.values()))


def _handing_on(prints: Fingerprints, eqn: Any, choices: Choices, added: list[Var]) -> list[Any]:
    """Return equations that replace `eqn`, with constants of its inner jaxprs made operands.

    `choices` has an item for each of those constants: None to leave it in place, or else a mask of
    the entries that keep their old values. `added` has the variable that supplies each constant
    with a mask. `prints` finds the constants in a jaxpr.
    """
    name, params, operands = eqn.primitive.name, eqn.params, eqn.invars

    def changed(operands: list[Any], **new: Any) -> list[Any]:
        return [eqn.replace(invars=operands, params=params | new)]

    if name == "cond":
        branches = _lift_together(prints, params["branches"], choices, added)
        return changed([operands[0], *added, *operands[1:]], branches=branches)
    if name == "while":
        codes = params["body_jaxpr"], params["cond_jaxpr"]
        body, test = _lift_together(prints, codes, choices, added)
        counts = {key: params[key] + len(added) for key in ("body_nconsts", "cond_nconsts")}
        first, rest = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
        return changed([*added, *first, *added, *rest], body_jaxpr=body, cond_jaxpr=test, **counts)
    if name == "scan":
        body = lift(prints, params["jaxpr"], choices)
        return changed([*added, *operands], jaxpr=body, **_more_consts(params, len(added)))
    if name == "kfjax_members":
        old, body = params["program"], lift(prints, params["program"], choices)
        inputs = [spec(var.aval) for var in added] + old.inputs
        program = Program(jaxpr_as_fun(body), inputs, old.outputs, **old.options._asdict())
        program.jaxpr = body
        axes = range(params["rank"])
        shared = [_equation(lambda x: lax.expand_dims(x, axes), var) for var in added if axes]
        added = [each.outvars[0] for each in shared] or added
        return shared + changed([*added, *operands], program=program)
    call = {"call_jaxpr": lift(prints, params[_CALLS[name]], choices)}
    return [eqn.replace(primitive=primitives.closed_call_p, invars=added + operands, params=call)]


def _lift_together(
    prints: Fingerprints, codes: Sequence[Any], choices: Choices, added: list[Var]
) -> tuple[ClosedJaxpr, ...]:
    """Return the jaxprs `codes` with some of their constants turned into leading arguments.

    `choices` has an item for each constant of each jaxpr in turn, as `prints` lists them: None to
    leave it in place, or else a mask of the entries that keep their old values. `added` has a
    variable for each constant with a mask. Every result takes arguments like all of `added`, and
    uses only its own, as the branches of a `cond` must.
    """
    remaining, start, found = iter(choices), 0, []
    for code in codes:
        own = list(islice(remaining, len(prints.of(code).constants)))
        count, closed = sum(kept is not None for kept in own), lift(prints, code, own)
        binders, invars = [Var(var.aval) for var in added], closed.jaxpr.invars
        binders[start : start + count] = invars[:count]
        jaxpr = closed.jaxpr.replace(invars=[*binders, *invars[count:]])
        found.append(ClosedJaxpr(jaxpr, closed.consts))
        start += count
    return tuple(found)


def _more_consts(params: dict[str, Any], count: int) -> dict[str, Any]:
    """Return the entries to replace in a scan equation's `params`, for `count` more constants.

    The constants are the leading operands, which every step shares. The result has the one key
    "num_consts" in older versions of JAX, and "ft_in" in newer ones.
    """
    if "num_consts" in params:
        return {"num_consts": params["num_consts"] + count}
    consts, *others = params["ft_in"].unpack()
    groups = sys.modules[type(consts).__module__]
    return {"ft_in": groups.pack((groups.nones(count + len(consts)), *others))}


def _equation(function: Callable[..., Any], *operands: Var) -> Any:
    """Return the equation of `function(*operands)`, which must apply exactly one primitive."""
    (eqn,) = jax.make_jaxpr(lambda *args: function(*args))(*(spec(x.aval) for x in operands)).eqns
    return eqn.replace(invars=list(operands))
