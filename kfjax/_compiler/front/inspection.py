"""Questions about a jaxpr that are answered without reading it into a graph."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from kfjax._compiler import keys, ops, sizes
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.front.control import scan_operands
from kfjax._compiler.front.reader import called
from kfjax._compiler.program import Mask

_FEW_EQUATIONS, _LONG_BRANCH = 8, 100  # equations
_LARGE_ARRAY = 2**18  # elements
_LOOPS = lax.scan_p, lax.while_p
_ON_MATRICES = {"cholesky", "lu", "qr", "triangular_solve"}
_OWN_DERIVATIVES = {"call_hi_primitive", "custom_jvp_call", "custom_vjp_call"}
_FLAT = {"bitcast_convert_type", "ceil", "floor", "round", "sign", "stop_gradient"}


def _program(eqn: Any) -> Any:
    return eqn.params["program"] if eqn.primitive.name == "kfjax_members" else None


def _bodies(eqn: Any) -> list[Any]:
    if not eqn.primitive.multiple_results:
        return []
    return [program.jaxpr] if (program := _program(eqn)) else list(jaxprs_in_params(eqn.params))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr and of the jaxprs and programs in it, each of those once."""
    pending, seen = [jaxpr], {}
    while pending:
        if id(code := pending.pop()) not in seen:
            seen[id(code)] = code
            for eqn in code.eqns:
                yield eqn
                pending += _bodies(eqn)


def enclosing(jaxpr: Any, inner: Any) -> list[Any]:
    """Return an equation and those around it in a jaxpr, from the inside out."""
    for eqn in jaxpr.eqns:
        if eqn is inner:
            return [eqn]
        for body in _bodies(eqn):
            if any(x is inner for x in equations(body)):
                return [*enclosing(body, inner), eqn]
    return []


def count_equations(jaxpr: Any) -> int:
    """Return their number with all calls inlined, where one of kfjax's programs counts as one."""
    counts: dict[int, int] = {}

    def count(code: Any) -> int:
        if id(code) not in counts:
            inner = (x for eqn in code.eqns if not _program(eqn) for x in _bodies(eqn))
            counts[id(code)] = len(code.eqns) + sum(map(count, inner))
        return counts[id(code)]

    return count(jaxpr)


def first_unsupported(jaxpr: Any) -> Any:
    """Return an equation that has no native code for its operation or its type, or None."""

    def is_plain(aval: Any) -> bool:
        dtype = getattr(aval, "dtype", None)
        is_number = isinstance(dtype, np.dtype) and dtype.kind in "biu"
        return is_number or keys.is_key(aval) or dtype in (np.float32, np.float64)

    eqns = list(equations(jaxpr))
    odd = (x for x in eqns if not all(is_plain(var.aval) for var in (*x.invars, *x.outvars)))
    return next(filter(ops.unknown, eqns), None) or next(odd, None)


def measure(jaxpr: Any) -> tuple[int, int]:
    """Return the rows of the largest matrix, and the longest axis of an array, as in a `Whole`.

    An array's second longest axis counts as its rows, so that 500 matrices of 4 × 4 have 4. Outside
    the loops only products, factorizations and sorts count, since arrays there hold whole series.
    Without a loop, all arrays count.
    """
    known: dict[tuple[int, bool], tuple[int, int]] = {}

    def visit(code: Any, in_loop: bool) -> tuple[int, int]:
        if (id(code), in_loop) not in known:
            found = [(1, 1), *(x for eqn in code.eqns for x in extents(eqn, in_loop))]
            known[id(code), in_loop] = max(x for x, _ in found), max(x for _, x in found)
        return known[id(code), in_loop]

    def extents(eqn: Any, in_loop: bool) -> Iterator[tuple[int, int]]:
        for body in _bodies(eqn):
            rows, length = visit(body, in_loop or eqn.primitive in _LOOPS)
            # kfjax's own programs know that their joint matrices are mostly zeros.
            yield min(rows, program.size) if (program := _program(eqn)) else rows, length
        if eqn.primitive is lax.dot_general_p:
            yield _second(_product_sizes(eqn)), 1
        elif eqn.primitive.name in _ON_MATRICES:
            yield _second(eqn.invars[0].aval.shape[-2:]), 1
        elif eqn.primitive.name in ("sort", "top_k"):
            yield 1, max(eqn.invars[0].aval.shape)
        is_whole_call = bool(_bodies(eqn)) and not _program(eqn)
        for var in eqn.outvars if in_loop and not is_whole_call else ():
            shape = getattr(var.aval, "shape", ())
            yield 1 if _program(eqn) else _second(shape), max(shape, default=1)

    def is_long_loop(eqn: Any) -> bool:
        return eqn.primitive is lax.while_p or eqn.params.get("length", 0) > 1

    return visit(jaxpr, not any(map(is_long_loop, equations(jaxpr))))


def is_better_left_to_xla(jaxpr: Any) -> bool:
    """Whether a user's function would gain nothing as one program, whatever its matrices' size.

    Without a loop, XLA fuses a few elementwise operations well, and has threads for large arrays.
    """
    eqns = list(equations(jaxpr))
    if not any(eqn.primitive in _LOOPS for eqn in eqns):
        fuses = len(eqns) < _FEW_EQUATIONS and all(
            x.primitive.name in ops.ELEMENTWISE for x in eqns
        )
        avals = (var.aval for eqn in eqns for var in (*eqn.invars, *eqn.outvars))
        if fuses or any(math.prod(getattr(x, "shape", ())) > _LARGE_ARRAY for x in avals):
            return True
    in_loops = (x for eqn in eqns if eqn.primitive in _LOOPS for x in _bodies(eqn))
    return any(_is_batch_with(_steps_through_time, eqn) for eqn in eqns) or any(
        _is_batch_with(_is_long_branch, eqn) for body in in_loops for eqn in equations(body)
    )


def _is_batch_with(test: Callable[[Any], bool], eqn: Any) -> bool:
    """Whether an equation runs a program for a batch, and one of the program's passes the test.

    On its own such a batch has the lanes and threads, and skips the branches that it doesn't take.
    Inlined in another program, it would take them all.
    """
    if (program := _program(eqn)) is None:
        return False
    batch = math.prod(batch_shape([var.aval for var in eqn.invars], eqn.params["rank"]))
    return batch > 1 and any(map(test, equations(program.jaxpr)))


def _steps_through_time(eqn: Any) -> bool:
    return eqn.primitive is lax.scan_p and eqn.params["length"] > sizes.MEASURED_ROWS


def _is_long_branch(eqn: Any) -> bool:
    return eqn.primitive is lax.cond_p and sum(map(count_equations, _bodies(eqn))) > _LONG_BRANCH


def _second(lengths: Sequence[int]) -> int:
    return sorted([1, 1, *lengths])[-2]


def _product_sizes(eqn: Any) -> list[int]:
    """Return the longest of the left factor's own axes, of the right one's, and of those summed."""
    summed, batch = eqn.params["dimension_numbers"]
    shapes = [var.aval.shape for var in eqn.invars]
    own = [
        [size for k, size in enumerate(shape) if k not in (*summed[side], *batch[side])]
        for side, shape in enumerate(shapes)
    ]
    return [max(axes, default=1) for axes in (*own, [shapes[0][k] for k in summed[0]])]


def dependent(jaxpr: Any, given: Mask, by_derivative: bool = False) -> Mask:
    """Return which results may depend on the given inputs, or may have a derivative by them."""
    return _Dependence(by_derivative).of(jaxpr, given)


class _Dependence:
    def __init__(self, by_derivative: bool) -> None:
        self.by_derivative = by_derivative
        self._known: dict[tuple[Any, Mask], Mask] = {}

    def of(self, closed: Any, given: Mask) -> Mask:
        jaxpr = getattr(closed, "jaxpr", closed)
        if (jaxpr, given) not in self._known:
            marked = {var for var, flag in zip(jaxpr.invars, given, strict=True) if flag}

            def flags(variables: Sequence[Any]) -> Mask:
                return tuple(not isinstance(x, Literal) and x in marked for x in variables)

            for eqn in jaxpr.eqns:
                if any(operands := flags(eqn.invars)):
                    results = zip(eqn.outvars, self._through(eqn, operands), strict=True)
                    marked.update(var for var, flag in results if flag and self._counts(var))
            self._known[jaxpr, given] = flags(jaxpr.outvars)
        return self._known[jaxpr, given]

    def _counts(self, var: Any) -> bool:
        return not self.by_derivative or bool(jnp.issubdtype(var.aval.dtype, jnp.inexact))

    def _through(self, eqn: Any, given: Mask) -> Mask:
        name, everything = eqn.primitive.name, (True,) * len(eqn.outvars)
        if self.by_derivative and name in _FLAT:
            return (False,)
        if (program := _program(eqn)) is not None:
            return self.of(program.jaxpr, given) if program.is_users else everything
        if not eqn.primitive.multiple_results or ops.unknown(eqn):
            return everything
        if name == "scan" and len(eqn.params["jaxpr"].in_avals) == len(given):
            consts, carry, xs = map(tuple, scan_operands(eqn, list(given)))
            return self._loop(eqn.params["jaxpr"], consts, carry, xs)
        if name == "while":
            first, second = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
            consts, carry = given[first : first + second], given[first + second :]
            carry = self._loop(eqn.params["body_jaxpr"], consts, carry, ())
            (stops,) = self.of(eqn.params["cond_jaxpr"], given[:first] + carry)
            return everything if stops else carry
        if name == "cond" and not given[0]:
            return tuple(map(any, zip(*(self.of(x, given[1:]) for x in eqn.params["branches"]))))
        if name == "call_hi_primitive" or (self.by_derivative and name in _OWN_DERIVATIVES):
            return everything
        return everything if (body := called(eqn)) is None else self.of(body, given)

    def _loop(self, body: Any, consts: Mask, carry: Mask, xs: Mask) -> Mask:
        """Return the flags of the last carry and of the outputs, at their fixed point."""
        while True:
            results = self.of(body, consts + carry + xs)
            if (grown := tuple(a or b for a, b in zip(carry, results))) == carry:
                return carry + results[len(carry) :]
            carry = grown
