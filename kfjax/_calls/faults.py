"""Bad values: found inside compiled code, and reported in whatever way is open.

A plain call raises. Under a transformation the bad member becomes NaN, and `checked` raises there
too. Each member carries one bit for each check that it failed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.experimental import checkify

from kfjax._calls.convert import split_arrays
from kfjax._compiler import map_members
from kfjax._linalg import semidefinite

Args = ParamSpec("Args")
Result = TypeVar("Result")

# Part of the key of jit's cache, so that code traced without checks is never reused with them.
checking = jax.make_user_context(False)

_LAST_BIT = 30


class BadValueError(ValueError):
    """A bad value, as opposed to a bad shape or option."""


@jax.tree_util.register_pytree_node_class
class Faults:
    """The checks that one member has failed so far."""

    def __init__(self, messages: Sequence[str] = (), bits: Any = np.int32(0)) -> None:  # noqa: B008
        self.messages = list(messages)
        self.bits = bits

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return [self.bits], tuple(self.messages)

    @classmethod
    def tree_unflatten(cls, messages: tuple[str, ...], bits: Sequence[Any]) -> "Faults":
        return cls(messages, *bits)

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

    def require(self, holds: Array, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
        bit = np.int32(1 << min(self.messages.index(message), _LAST_BIT))
        self.bits = self.bits | jnp.where(holds.all(), np.int32(0), bit)

    def finite(self, name: str, x: Array) -> Array:
        self.require(jnp.isfinite(x), f"{name} must be finite, but holds NaN or infinity")
        return x

    def nonnegative(self, name: str, x: Array) -> Array:
        self.require(self.finite(name, x) >= 0, f"{name} must not be negative")
        return x

    def probability(self, p: Array) -> Array:
        self.require((p > 0) & (p < 1), "probability must be above 0 and below 1")
        return p

    def covariance(self, name: str, P: Array, *, definite: bool = False) -> Array:
        """Returns P exactly symmetric."""
        self.require(semidefinite.is_symmetric(self.finite(name, P)), f"{name} is not symmetric")
        P = semidefinite.symmetrize(P)
        if definite:
            problem = "is not positive definite: it is singular or indefinite"
            self.require(semidefinite.is_definite(P), f"{name} {problem}")
        else:
            problem = "is indefinite, not positive semidefinite (see kfjax.repair_covariance)"
            self.require(semidefinite.is_semidefinite(P), f"{name} {problem}")
        return P

    def spoil(self, result: Result, inputs: Any) -> Result:
        """The result, but NaN if any check failed, as are its derivatives by the inputs."""
        if not self.messages:
            return result
        leaves, structure = jax.tree.flatten(result)
        spoiled = iter(_spoil(self.bits == 0, _floats(leaves), _floats(jax.tree.leaves(inputs))))
        return jax.tree.unflatten(structure, [next(spoiled) if _floats([x]) else x for x in leaves])

    def report(self, traced: bool) -> None:
        """Raise for a batch's first bad member, or arrange for `checked` to."""
        if not self.messages:
            return
        if checking.value and self.bits.size:
            self._check()
        elif not traced and _any(self.bits):
            bits, index = self._first()
            lowest = (int(bits) & -int(bits)).bit_length() - 1
            raise BadValueError(self._message(lowest).format(*map(int, index)))

    def _first(self) -> tuple[Array, tuple[Array, ...]]:
        position = jnp.argmax(self.bits.ravel() != 0)
        return self.bits.ravel()[position], jnp.unravel_index(position, self.bits.shape)

    def _check(self) -> None:
        bits, index = self._first()
        for bit in range(min(len(self.messages), _LAST_BIT + 1)):
            checkify.check(bits & (1 << bit) == 0, self._message(bit), *index)

    def _message(self, bit: int) -> str:
        """A format string for the batch index."""
        cause = ", or ".join(self.messages[bit : bit + 1 if bit < _LAST_BIT else None])
        index = ", ".join(["{}"] * self.bits.ndim)
        where = f"({index})" if self.bits.ndim > 1 else index
        return f"{cause}, first at batch index {where}." if index else f"{cause}."


def _any(bits: Array) -> bool:
    """NumPy reads an array several times faster than JAX does, if it is all in this process."""
    if not bits.is_fully_addressable:
        return bool(bits.any())
    local = np.asarray(bits)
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


def checked(f: Callable[Args, Result]) -> Callable[Args, Result]:
    """Compile `f` so that bad values raise `ValueError` inside transformations too.

    Make it the outermost wrapper while you look for the cause of a NaN. It compiles at every call
    and runs slower. It can't see into `fit`, nor into a scan of your own that is differentiated:
    check the objective itself there.

    Example:
        >>> checked(jax.vmap(cov_sqrt))(jnp.array([[[1.0]], [[-1.0]]]))
        Traceback (most recent call last):
        ValueError: ...cov is indefinite...
    """

    @functools.wraps(f)
    def wrapper(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        arrays, restore = split_arrays((args, kwargs))

        def call(arrays: dict[int, Array]) -> Result:
            args, kwargs = restore(arrays)
            return f(*args, **kwargs)

        with checking(True):
            error, result = jax.jit(checkify.checkify(call))(arrays)
        if (message := error.get()) is not None:
            raise ValueError(message.removesuffix(" (`check` failed)"))
        return result

    return wrapper
