"""What users hear when a program gets no native code."""

import logging
import warnings
from functools import cache
from typing import Any

from jax.extend import source_info_util

from kfjax._compiler import ops
from kfjax._compiler.front.inspection import enclosing, first_unsupported
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.program import Program
from kfjax._compiler.targets.cpu import interface, library

logger = logging.getLogger("kfjax")


def excuse(error: Exception, program: Program, strict: bool) -> str:
    """Return why there is no native code, as a clause, after any warning that is due.

    Args:
        strict: The user wouldn't go without, so that this raises instead.
    """
    if isinstance(error, Warning):  # The user has made warnings errors.
        raise error
    expected = isinstance(error, UnsupportedError)
    why = str(error) if expected else f"it met {error!r}"
    everywhere = isinstance(error, library.UnavailableError)
    if program.whole and expected and not everywhere:
        culprit = first_unsupported(program.jaxpr)
        report_fallback(program.whole.fallback, located(program.jaxpr, culprit) if culprit else why)
    elif strict:
        message = f"KFJAX_BACKEND=native, but a program has no native code, since {why}."
        raise RuntimeError(message) from error
    elif everywhere:
        _warn_once(why)
    elif not expected:
        message = f"kfjax's compiler failed, since {why}. Results are the same, but far slower."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return why


def report_fallback(fallback: str, why: str) -> None:
    """Do what the `fallback` of `kfjax.compiled` says."""
    message = f"kfjax.compiled has no native code for this function, since {why}."
    if fallback == "raise":
        raise ValueError(message)
    if fallback == "warn":
        advice = 'It runs as plain JAX. To accept that in silence, give fallback="ignore".'
        warnings.warn(f"{message} {advice}", RuntimeWarning, stacklevel=1)


def located(jaxpr: Any, eqn: Any) -> str:
    """Return a clause that names an equation without native code, and the line that made it."""
    types = dict.fromkeys(str(var.aval.dtype) for var in (*eqn.invars, *eqn.outvars))
    what = ops.unknown(eqn) or f"{eqn.primitive.name} on {' and '.join(types)}"
    # Inside a jitted function of JAX's own, only the call of that function knows the user's line.
    lines = (source_info_util.summarize(x.source_info) for x in enclosing(jaxpr, eqn))
    return f"it uses {what}" + next((f", at {line}" for line in lines if line), "")


@cache
def _warn_once(why: str) -> None:
    warnings.warn(
        f"kfjax can't make native code here, since {why}. Results are the same, but far slower. "
        f"Native code works for {interface.TESTED}. To go without it and without this warning, "
        "set KFJAX_BACKEND=portable.",
        RuntimeWarning,
        stacklevel=1,
    )
