"""Validation of values inside compiled code, and the reporting of failed checks (faults).

An eager call raises. Under a transformation the results of the bad batch element are set to NaN,
unless `checked` makes the call raise there too. Each batch element carries one bit for each check
that it failed, and the time step of the failure.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kfjax._calls.types import Diagonal
from kfjax._compiler import map_members, scan, subprogram, with_derivatives_in_double_precision
from kfjax._linalg import diagonal, is_positive, semidefinite

Result = TypeVar("Result")

_NONE = np.int32(0)
_NO_STEP = np.int32(-1)
_LAST_BIT = 30

NOT_FINITE = "{} must be finite, but holds NaN or infinity"
NOT_SYMMETRIC = "{} is not symmetric"
INDEFINITE = "{} is indefinite, not positive semidefinite (see kfjax.repair_covariance)"
NEGATIVE_VARIANCE = "{} has a negative variance"
NEGATIVE_DIAGONAL = "{} is indefinite, not positive semidefinite: it has a negative variance"
ZERO_VARIANCE = "{} is not positive definite: it has a variance of zero"


class BadValueError(ValueError):
    """The error for invalid numbers in an array, as opposed to a wrong shape or option."""


@jax.tree_util.register_pytree_node_class
class Faults:
    """The checks that one batch element has failed so far.

    Attributes:
        messages: The error message of each check, in the order of the bits.
        bits: An int32 with a bit set for each failed check. It has batch axes once the call is
            mapped.
        step: The time step of the first failure or −1, or None if the call has no time steps.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.bits: Any = _NONE
        self.step: Any = None

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return [self.bits, self.step], tuple(self.messages)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> "Faults":
        faults = cls()
        faults.messages, (faults.bits, faults.step) = list(static), children
        return faults

    @property
    def causes(self) -> tuple[str, ...]:
        """The message for each bit of `bits`, the integer in which a failed check sets its bit.

        All checks from `_LAST_BIT` on share that bit, and their messages are joined by "or".
        """
        rest = self.messages[_LAST_BIT:]
        return (*self.messages[:_LAST_BIT], *[", or ".join(rest)] * bool(rest))

    def nested(self) -> "Faults":
        """Return a new `Faults` with no failed checks, which shares the list `self.messages`."""
        inner = Faults()
        inner.messages = self.messages
        return inner

    def after(self, earlier: Array) -> Array:
        """Return `earlier` where it is nonzero, and otherwise `self.bits`, without changing `self`.

        Both are int32s with a bit set for each failed check. `earlier` is that of the preceding
        steps, so the result keeps the first failure.
        """
        return jnp.where(earlier != 0, earlier, self.bits)

    def scan(self, function: Any, carry: Any, xs: Any, **options: Any) -> tuple[Any, Any]:
        """Return (carry, ys) of a `lax.scan`, with `options`, of `function(faults, carry, x)`.

        Each step records its value checks in a new `Faults`. The failed checks of the first step
        that has any are copied to `self`, unless a check failed before the scan.
        """
        return self._scan(function, carry, xs, options)[:2]

    def over_time(self, function: Any, carry: Any, xs: Any) -> tuple[Any, Any]:
        """Return (carry, ys) of a `lax.scan` over time of `function(faults, carry, x)`.

        Each step records its value checks in a new `Faults`. The first step that fails any sets
        `self.bits` to those checks and `self.step` to its index, unless a check failed earlier.
        """
        before, (carry, ys, good_steps) = self.bits, self._scan(function, carry, xs, {})
        self._note(before, good_steps)
        return carry, ys

    def _scan(self, function: Any, carry: Any, xs: Any, options: Any) -> tuple[Any, Any, Any]:
        """Scan `function(faults, carry, x)`, and keep the first failed checks in `self.bits`.

        `options` go to `lax.scan`. Return the last carry, the outputs, and the number of steps
        before the first that fails a check: all if none does, or 0 if one failed before the scan.
        """

        def step(state: Any, x: Any) -> tuple[Any, Any]:
            carry, y = function(inner := self.nested(), state[0], x)
            bits = inner.after(state[1])
            return (carry, bits, state[2] + (bits == 0)), y

        (carry, self.bits, good_steps), ys = scan(step, (carry, self.bits, _NONE), xs, **options)
        return carry, ys, good_steps

    def _note(self, before: Array, step: Array) -> None:
        """Set `self.step`, the time of the first failed check, to `step` if that failure is new.

        It is new if `self.bits`, which has a bit set for each failed check, is nonzero, and its
        previous value `before` is 0. Otherwise `self.step` stays as it is, but None becomes −1.
        """
        known = _NO_STEP if self.step is None else self.step
        self.step = jnp.where((before == 0) & (self.bits != 0), step, known)

    def vmap(
        self, size: int, function: Callable[..., Result], *args: Any, time: bool = False
    ) -> Result:
        """Map `function(faults, *args)` over the leading axis of `args`, and return its results.

        Each element records its value checks in a new `Faults`. The failed checks of one element,
        if any fails, are copied to `self`.

        Args:
            size: The number of rows of the function's largest matrix.
            time: Whether the axis is time. The first failing element and its index are then
                recorded, unless a check failed earlier.
        """

        def mapped(*args: Any) -> tuple[Result, Array]:
            inner = self.nested()
            return function(inner, *args), inner.bits

        result, bits = map_members(mapped, args, [1] * len(jax.tree.leaves(args)), size)
        if time:
            first = jnp.argmax(bits != 0).astype(bits.dtype)
            self.adopt(bits[first], first)
        else:
            self.bits = self.bits | bits.max(initial=0)
        return result

    def subprogram(self, size: int, function: Callable[..., Result], *args: Any) -> Result:
        """Return `function(faults, *args)`, which kfjax's compiler treats as a program of its own.

        `size` is the number of rows of its largest matrix. `faults` is a new record of value
        checks, whose `step` the function must set to the time of its first failure, or −1. Its
        failed checks and `step` are copied to `self`, unless `self` already has a failure.
        """
        return self._through(lambda own: subprogram(own, args, size), function)

    def in_double_precision(self, function: Callable[["Faults"], Result]) -> Result:
        """Return `function(faults)`, computed in float64. `faults` is as for `subprogram`."""
        return self._through(with_derivatives_in_double_precision, function)

    def _through(self, call: Callable[[Any], Any], function: Callable[..., Result]) -> Result:
        """Return `function(faults, *args)`, which `call` traces apart, and copy its failure."""

        def own(*args: Any) -> tuple[Result, Array, Array]:
            result = function(inner := self.nested(), *args)
            return result, inner.bits, inner.step

        result, bits, step = call(own)
        self.adopt(bits, step)
        return result

    def or_rerun(
        self, usable: Array, result: Result, size: int, function: Callable[..., Result]
    ) -> Result:
        """Return `result` if the boolean scalar `usable` is true, and otherwise `function(faults)`.

        That fallback is compiled as a program of its own, and `size` is the number of rows of its
        largest matrix. `faults` is a new record of value checks, whose `step` the function must set
        to the time of its first failure, or −1. If the fallback runs, its failed checks and `step`
        are copied to `self`, unless `self` already has a failure.
        """

        def rerun() -> tuple[Result, Array, Array]:
            inner = self.nested()
            return inner.subprogram(size, function), inner.bits, inner.step

        result, bits, step = jax.lax.cond(usable, lambda: (result, _NONE, _NO_STEP), rerun)
        self.adopt(bits, step)
        return result

    def adopt(self, bits: Array, step: Array) -> None:
        """Copy another record's failure into `self`, unless `self` already has one or `bits` is 0.

        `bits` has a bit set for each failed check, and `step` is the time step at which they
        failed.
        """
        before = self.bits
        self.bits = jnp.where(before != 0, before, bits)
        self._note(before, step)

    def code(self, holds: Array, message: str) -> Array:
        """Return an int32 that is 0 where `holds` is true, and 2ᵏ elsewhere.

        k is the index of `message` in `self.messages`, to which it is added if new, but at most
        `_LAST_BIT`. `self.bits` doesn't change.
        """
        if message not in self.messages:
            self.messages.append(message)
        return jnp.where(holds, _NONE, np.int32(1 << min(self.messages.index(message), _LAST_BIT)))

    def require(self, holds: Array, message: str) -> None:
        """Mark the check whose error text is `message` as failed, unless all of `holds` is true."""
        self.bits = self.bits | self.code(holds.all(), message)

    def finite(self, name: str, x: Array) -> Array:
        self.require(jnp.isfinite(x), NOT_FINITE.format(name))
        return x

    def nonnegative(self, name: str, x: Array) -> Array:
        self.require(self.finite(name, x) >= 0, f"{name} must not be negative")
        return x

    def probability(self, p: Array) -> Array:
        self.require((p > 0) & (p < 1), "probability must be above 0 and below 1")
        return p

    @overload
    def covariance(self, name: str, P: Array, *, definite: bool = False) -> Array: ...

    @overload
    def covariance(self, name: str, P: Diagonal, *, definite: bool = False) -> Diagonal: ...

    def covariance(self, name: str, P: Any, *, definite: bool = False) -> Any:
        """Return (P + Pᵀ) / 2, or a `Diagonal` P as it is, and record checks of P without raising.

        P must be finite, nearly symmetric and positive semidefinite, or positive definite if
        `definite` is set. The checks' messages call it `name`.
        """
        if isinstance(P, Diagonal):
            self.require(self.finite(name, P.variances) >= 0, NEGATIVE_VARIANCE.format(name))
            if definite:
                self.require(is_positive(P.variances), ZERO_VARIANCE.format(name))
            return P
        self.require(semidefinite.is_symmetric(self.finite(name, P)), NOT_SYMMETRIC.format(name))
        P = semidefinite.symmetrize(P)
        if definite:
            problem = "is not positive definite: it is singular or indefinite"
            self.require(semidefinite.is_definite(P), f"{name} {problem}")
        else:
            self.require(diagonal(P) >= -semidefinite.underflow(P), NEGATIVE_DIAGONAL.format(name))
            self.require(semidefinite.is_semidefinite(P), INDEFINITE.format(name))
        return P

    def spoil(self, result: Result, inputs: Any) -> Result:
        """Return the pytree `result`, with all its floats NaN if any recorded check has failed.

        Their derivatives with respect to `inputs`, the pytree of the call's arguments, are then NaN
        too. Other leaves are unchanged. Call it after the last check.
        """
        if not self.messages:
            return result
        ok = self.bits == 0
        leaves, structure = jax.tree.flatten(result)
        spoiled = iter(_spoil(ok, _floats(leaves), _floats(jax.tree.leaves(inputs))))
        return jax.tree.unflatten(structure, [next(spoiled) if _floats([x]) else x for x in leaves])

    def report(self) -> None:
        """Raise `BadValueError` for the first batch element that failed a check, if any."""
        if self.messages and _any(self.bits):
            bits, index = _first(self.bits)
            step = -1 if self.step is None else int(self.step[index])
            raise BadValueError(located(self.causes[_lowest(bits)], index, step))


def located(cause: str, index: Sequence[Any], step: int) -> str:
    """Return the error text `cause`, followed by the batch index and time step where it occurred.

    An empty `index` or a `step` of −1 is left out.
    """
    numbers = tuple(map(int, index))
    places = [f"batch index {numbers if len(numbers) > 1 else numbers[0]}"] if numbers else []
    places += [f"step {step}"] if step >= 0 else []
    return f"{cause}, first at {', '.join(places)}." if places else f"{cause}."


def _lowest(bits: Array) -> int:
    """Return the position, from 0, of the lowest set bit of an integer scalar, or −1 for zero."""
    return (int(bits) & -int(bits)).bit_length() - 1


def _first(bits: Array) -> tuple[Array, tuple[Array, ...]]:
    """Return the first nonzero entry in row-major order, and its index as one integer per axis.

    If all entries are zero, return the first entry and its index.
    """
    position = jnp.argmax(bits.ravel() != 0)
    return bits.ravel()[position], jnp.unravel_index(position, bits.shape)


def _any(bits: Array) -> bool:
    """Return whether any entry is nonzero.

    NumPy reads an array several times faster than JAX, but only if it is all in this process.
    """
    try:
        local = np.asarray(bits)
    except RuntimeError:
        return bool(bits.any())
    return bool(local.any() if local.ndim else local)


def _floats(leaves: list[Array]) -> list[Array]:
    return [x for x in leaves if jnp.issubdtype(x.dtype, jnp.floating)]


@jax.custom_jvp
def _spoil(ok: Array, results: list[Array], inputs: list[Array]) -> list[Array]:
    return [jnp.where(ok, x, jnp.nan) for x in results]


@functools.partial(_spoil.defjvp, symbolic_zeros=True)
def _spoil_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    ok, results, _ = primals
    moved = sum(t.sum() for t in tangents[2] if not isinstance(t, SymbolicZero))

    def spoil(x: Array, tangent: Any) -> Array:
        nan = jnp.where(ok, 0, jnp.nan).astype(x.dtype)
        own = jnp.zeros_like(x) if isinstance(tangent, SymbolicZero) else tangent * (1 + nan)
        return own + (nan * moved).astype(x.dtype)

    return _spoil(*primals), list(map(spoil, results, tangents[1]))
