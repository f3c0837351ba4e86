"""Bad values: found inside compiled code, and reported in whatever way is open.

A plain call raises. Under a transformation the bad member becomes NaN, and `checked` raises there
too. Each member carries one bit for each check that it failed, and one for a doubt about its
accuracy, which only warns.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental import checkify

from kfjax._calls.checking import (
    DOUBTS_TOO,
    checked,  # noqa: F401, since it was released at this path
    checking,
)
from kfjax._calls.precision import INACCURATE, warn
from kfjax._calls.types import Diagonal
from kfjax._compiler import map_members
from kfjax._linalg import semidefinite

Result = TypeVar("Result")

_NONE = np.int32(0)
_LAST_BIT = 29
_DOUBT = 1 << 30

NOT_FINITE = "{} must be finite, but holds NaN or infinity"
NOT_SYMMETRIC = "{} is not symmetric"
INDEFINITE = "{} is indefinite, not positive semidefinite (see kfjax.repair_covariance)"
NEGATIVE_VARIANCE = "{} has a negative variance"
ZERO_VARIANCE = "{} is not positive definite: it has a variance of zero"


class BadValueError(ValueError):
    """A bad value, as opposed to a bad shape or option."""


@jax.tree_util.register_pytree_node_class
class Faults:
    """The checks that one member has failed so far."""

    def __init__(self, messages: Sequence[str] = (), bits: Any = _NONE, remedy: str = "") -> None:
        self.messages, self.bits, self.remedy = list(messages), bits, remedy
        self.doubted: Any = False

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return [self.bits], (tuple(self.messages), self.remedy)

    @classmethod
    def tree_unflatten(cls, static: Any, bits: Sequence[Any]) -> "Faults":
        return cls(static[0], bits[0], static[1])

    def nested(self) -> "Faults":
        """A record for a loop's body, whose bits mean the same as this one's."""
        inner = Faults()
        inner.messages = self.messages
        return inner

    def after(self, earlier: Array) -> Array:
        """The bits to carry on in a loop: the earlier ones if any, since later faults follow."""
        return jnp.where(earlier != 0, earlier, self.bits)

    def vmap(self, size: int, function: Callable[..., Result], *args: Any) -> Result:
        """Map function(faults, *args), on matrices of that size, over particles or steps."""

        def mapped(*args: Any) -> tuple[Result, Array]:
            inner = self.nested()
            return function(inner, *args), inner.bits

        result, bits = map_members(mapped, args, [1] * len(jax.tree.leaves(args)), size)
        self.bits = self.bits | bits.max(initial=0)
        return result

    def code(self, holds: Array, message: str) -> Array:
        """For each entry: 0 where it holds, and the message's bit elsewhere."""
        if message not in self.messages:
            self.messages.append(message)
        return jnp.where(holds, _NONE, np.int32(1 << min(self.messages.index(message), _LAST_BIT)))

    def require(self, holds: Array, message: str) -> None:
        self.bits = self.bits | self.code(holds.all(), message)

    def doubt(self, inaccurate: Array, remedy: str) -> None:
        """Have a warning given. Call it outside any loop."""
        self.doubted, self.remedy = self.doubted | inaccurate, remedy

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
        """Returns P exactly symmetric."""
        if isinstance(P, Diagonal):
            self.require(self.finite(name, P.variances) >= 0, NEGATIVE_VARIANCE.format(name))
            if definite:
                self.require(P.variances > 0, ZERO_VARIANCE.format(name))
            return P
        self.require(semidefinite.is_symmetric(self.finite(name, P)), NOT_SYMMETRIC.format(name))
        P = semidefinite.symmetrize(P)
        if definite:
            problem = "is not positive definite: it is singular or indefinite"
            self.require(semidefinite.is_definite(P), f"{name} {problem}")
        else:
            self.require(semidefinite.is_semidefinite(P), INDEFINITE.format(name))
        return P

    def spoil(self, result: Result, inputs: Any) -> Result:
        """The result, but NaN if any check failed, as are its derivatives by the inputs.

        It ends the record. A doubt joins the bits only now, so that the result doesn't need it.
        """
        if not self.messages:
            return result
        ok = self.bits == 0
        if self.remedy:
            self.bits = self.bits | jnp.where(self.doubted, np.int32(_DOUBT), _NONE)
        leaves, structure = jax.tree.flatten(result)
        spoiled = iter(_spoil(ok, _floats(leaves), _floats(jax.tree.leaves(inputs))))
        return jax.tree.unflatten(structure, [next(spoiled) if _floats([x]) else x for x in leaves])

    def report(self, traced: bool) -> None:
        """Raise for a batch's first bad member or else warn, or arrange for `checked` to."""
        if not self.messages:
            return
        if checking.value and self.bits.size:
            self._check()
        elif not traced and _any(self.bits):
            if _any(bad := self.bits & ~_DOUBT):
                bits, index = _first(bad)
                lowest = (int(bits) & -int(bits)).bit_length() - 1
                raise BadValueError(self._message(lowest).format(*map(int, index)))
            self.report_doubt()

    def report_doubt(self) -> None:
        if self.remedy and _any(doubted := self.bits == _DOUBT):
            warn(self._warning().format(*map(int, _first(doubted)[1])))

    def _check(self) -> None:
        bits, index = _first(self.bits & ~_DOUBT)
        for bit in range(min(len(self.messages), _LAST_BIT + 1)):
            checkify.check(bits & (1 << bit) == 0, self._message(bit), *index)
        if self.remedy and checking.value == DOUBTS_TOO:
            doubted, index = _first(self.bits == _DOUBT)
            checkify.check(~doubted, self._warning(), *index)

    def _message(self, bit: int) -> str:
        cause = ", or ".join(self.messages[bit : bit + 1 if bit < _LAST_BIT else None])
        return self._located(cause)

    def _warning(self) -> str:
        return f"{self._located(INACCURATE)} {self.remedy}"

    def _located(self, cause: str) -> str:
        """A format string for the batch index."""
        index = ", ".join(["{}"] * self.bits.ndim)
        where = f"({index})" if self.bits.ndim > 1 else index
        return f"{cause}, first at batch index {where}." if index else f"{cause}."


def _first(bits: Array) -> tuple[Array, tuple[Array, ...]]:
    position = jnp.argmax(bits.ravel() != 0)
    return bits.ravel()[position], jnp.unravel_index(position, bits.shape)


def _any(bits: Array) -> bool:
    """NumPy reads an array several times faster than JAX does, if it is all in this process."""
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
