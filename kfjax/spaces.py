"""State spaces beyond plain vectors: angles, rotations, and products of spaces.

A point is stored as `size` numbers, and a small change of a point as `dim` numbers. Any hashable
object with `size`, `dim`, `add` and `residual` is a space. The functions of such an object are
called with one point at a time.
"""

import abc
import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._linalg import rotations
from kfjax.quaternion import checked_unit

__all__ = ["Angle", "Product", "Rotation", "Vector"]


class Space(abc.ABC):
    """The base class of state spaces, which define how to move a point and subtract two points.

    Subclasses define `size`, and override `_add` and `_residual`, which take single points and by
    default are + and −. The public `add` and `residual` wrap those with validation and batching.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many numbers a point is stored as."""

    @property
    def dim(self) -> int:
        """The number of degrees of freedom, which is the number of rows of a covariance."""
        return self.size

    def add(
        self, x: Float[ArrayLike, "*batch size"], delta: Float[ArrayLike, "*batch dim"]
    ) -> Float[Array, "*batch size"]:
        """Return the point x (..., size), moved by delta (..., dim)."""
        delta = checks.vector("delta", delta, self.dim, f"the dim of {self!r}")
        operands = {"x": (self._points("x", x), 1), "delta": (delta, 1)}
        return evaluate(_add, self.size, operands, space=self)

    def residual(
        self, a: Float[ArrayLike, "*batch size"], b: Float[ArrayLike, "*batch size"]
    ) -> Float[Array, "*batch dim"]:
        """Return the shortest delta (..., dim) for which `add(b, delta)` is a."""
        operands = {"a": (self._points("a", a), 1), "b": (self._points("b", b), 1)}
        return evaluate(_residual, self.size, operands, space=self)

    def _points(self, name: str, x: Any) -> Array:
        return checks.vector(name, x, self.size, f"the size of {self!r}")

    def _add(self, x: Array, delta: Array) -> Array:
        return x + delta

    def _continued(self, x: Array, delta: Array) -> Array:
        """Return x moved by delta without wrapping angles, so that it is continuous in delta."""
        return self._add(x, delta)

    def _residual(self, a: Array, b: Array) -> Array:
        return a - b

    def _plain_entries(self) -> list[tuple[slice, slice]]:
        """Return each stretch of a point that is a plain vector, with its stretch of a delta."""
        return []

    def _checked(self, faults: Faults, name: str, x: Array) -> Array:
        return faults.finite(name, x)

    def _magnitudes(self, x: Array) -> Array:
        """Return a vector (dim,) that, times ε, is about the rounding error of the point x.

        For plain vectors it is x itself, signs included.
        """
        return x

    def _turns(self, x: Array, delta: Array) -> Iterator[tuple[int, Array]]:
        """Yield the Jacobian of e ↦ residual(add(x, delta + e), add(x, delta)) at e = 0.

        The Jacobian is the identity except for some blocks on its diagonal. Only those blocks are
        yielded, each as (first index, block).
        """
        return iter(())


class _Curved(Space):
    """A space, such as that of rotations, in which a delta's axes depend on the point it moves.

    So the Jacobian of e ↦ residual(add(x, delta + e), add(x, delta)) at e = 0 needn't be the
    identity. By default `_turns` computes it by autodiff.
    """

    def _magnitudes(self, x: Array) -> Array:
        return x if self.dim == self.size else jnp.ones(self.dim, x.dtype)

    def _turns(self, x: Array, delta: Array) -> Iterator[tuple[int, Array]]:
        moved = self._add(x, delta)
        yield 0, jax.jacfwd(lambda delta: self._residual(self._add(x, delta), moved))(delta)


@dataclass(frozen=True)
class Vector(Space):
    """Plain vectors of n numbers.

    Example:
        >>> kfjax.spaces.Vector(2).add([1, 2], [3, 4]).tolist()
        [4.0, 6.0]
    """

    n: int

    def __post_init__(self) -> None:
        vars(self)["n"] = checks.count("n", self.n)

    @property
    def size(self) -> int:
        return self.n

    def _plain_entries(self) -> list[tuple[slice, slice]]:
        return [(slice(0, self.n), slice(0, self.n))]


@dataclass(frozen=True)
class Angle(Space):
    """One angle in radians. Sums and residuals wrap to (−π, π].

    Example:
        >>> round(float(kfjax.spaces.Angle().residual(-3.0, 3.0)[0]), 4)
        0.2832
    """

    @property
    def size(self) -> int:
        return 1

    def _add(self, x: Array, delta: Array) -> Array:
        angle = x + delta
        angle -= math.tau * jnp.round(angle / math.tau)
        angle = jnp.where(angle > math.pi, angle - math.tau, angle)
        return jnp.where(angle <= -math.pi, angle + math.tau, angle)

    def _continued(self, x: Array, delta: Array) -> Array:
        return x + delta

    def _residual(self, a: Array, b: Array) -> Array:
        return self._add(a, -b)


@dataclass(frozen=True)
class Rotation(_Curved):
    """Unit quaternions, ordered x y z w. `add(q, δ)` is q ⊗ exp(δ): δ is in the body's frame.

    Example:
        >>> space = kfjax.spaces.Rotation()
        >>> space.size, space.dim, space.residual([0, 0, 0, -1], [0, 0, 0, 1]).any().item()
        (4, 3, False)
    """

    @property
    def size(self) -> int:
        return 4

    @property
    def dim(self) -> int:
        return 3

    def _add(self, x: Array, delta: Array) -> Array:
        return rotations.multiply(rotations.normalize(x), rotations.from_rotvec(delta))

    def _residual(self, a: Array, b: Array) -> Array:
        return rotations.to_rotvec(rotations.multiply(rotations.conjugate(b), a))

    def _checked(self, faults: Faults, name: str, x: Array) -> Array:
        return checked_unit(faults, name, x)

    def _turns(self, x: Array, delta: Array) -> Iterator[tuple[int, Array]]:
        back = rotations.conjugate(rotations.from_rotvec(delta))

        def seen(delta: Array) -> Array:
            return 2 * rotations.multiply(back, rotations.from_rotvec(delta))[:3]

        yield 0, jax.jacfwd(seen)(delta)


@dataclass(frozen=True, init=False, repr=False)
class Product(Space):
    """The product of the spaces given as arguments. A point concatenates a point of each, in order.

    Example:
        >>> pose = kfjax.spaces.Product(kfjax.spaces.Rotation(), kfjax.spaces.Vector(3))
        >>> attitude, position = pose.split(pose.join([0, 0, 0, 1], [1, 2, 3]))
        >>> pose.size, pose.dim, position.tolist()
        (7, 6, [1.0, 2.0, 3.0])
    """

    spaces: tuple[Any, ...]

    def __init__(self, *spaces: Any) -> None:
        if not spaces:
            raise ValueError("spaces is empty: give at least one, such as Vector(3).")
        for index, space in enumerate(spaces):
            as_space(space, f"spaces[{index}]")
        vars(self)["spaces"] = spaces

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.spaces))})"

    @property
    def size(self) -> int:
        return sum(space.size for space in self.spaces)

    @property
    def dim(self) -> int:
        return sum(space.dim for space in self.spaces)

    def split(self, x: Float[ArrayLike, "*batch size"]) -> tuple[Array, ...]:
        """Split x (..., size) into one part for each of the spaces."""
        x = self._points("x", x)
        return tuple(x[..., stored] for _, stored, _ in self._parts())

    def join(self, *parts: ArrayLike) -> Float[Array, "*batch size"]:
        """Concatenate one part for each space into a point (..., size). Batch axes broadcast."""
        if len(parts) != len(self.spaces):
            raise ValueError(f"{self!r} has {len(self.spaces)} parts, but got {len(parts)}.")
        given = {
            f"parts[{index}]": as_space(space)._points(f"parts[{index}]", x)
            for index, (space, x) in enumerate(zip(self.spaces, parts))
        }
        batch = checks.broadcast({name: x.shape[:-1] for name, x in given.items()})
        return jnp.concatenate(
            [jnp.broadcast_to(x, batch + x.shape[-1:]) for x in given.values()], -1
        )

    def _parts(self) -> Iterator[tuple[Space, slice, slice]]:
        """Yield each space, with its slice of a point and its slice of a delta."""
        stored, free = (
            itertools.pairwise(itertools.accumulate(sizes, initial=0))
            for sizes in zip(*((space.size, space.dim) for space in self.spaces))
        )
        for space, a, b in zip(self.spaces, stored, free):
            yield as_space(space), slice(*a), slice(*b)

    def _add(self, x: Array, delta: Array) -> Array:
        return jnp.concatenate([space._add(x[i], delta[k]) for space, i, k in self._parts()])

    def _continued(self, x: Array, delta: Array) -> Array:
        return jnp.concatenate([space._continued(x[i], delta[k]) for space, i, k in self._parts()])

    def _residual(self, a: Array, b: Array) -> Array:
        return jnp.concatenate([space._residual(a[i], b[i]) for space, i, _ in self._parts()])

    def _plain_entries(self) -> list[tuple[slice, slice]]:
        def within(whole: slice, part: slice) -> slice:
            return slice(whole.start + part.start, whole.start + part.stop)

        return [
            (within(i, stored), within(k, free))
            for space, i, k in self._parts()
            for stored, free in space._plain_entries()
        ]

    def _checked(self, faults: Faults, name: str, x: Array) -> Array:
        faults.finite(name, x)
        for space, i, _ in self._parts():
            if not isinstance(space, Vector):
                space._checked(faults, f"{name}[{i.start}:{i.stop}]", x[i])
        return x

    def _magnitudes(self, x: Array) -> Array:
        return jnp.concatenate([space._magnitudes(x[i]) for space, i, _ in self._parts()])

    def _turns(self, x: Array, delta: Array) -> Iterator[tuple[int, Array]]:
        for space, i, k in self._parts():
            yield from ((k.start + start, J) for start, J in space._turns(x[i], delta[k]))


@dataclass(frozen=True, repr=False)
class _Foreign(_Curved):
    """An adapter that makes a `Space` of a user's object, and checks its results' shapes."""

    space: Any

    def __repr__(self) -> str:
        return repr(self.space)

    @property
    def size(self) -> int:
        return checks.count("space.size", self.space.size)

    @property
    def dim(self) -> int:
        return checks.count("space.dim", self.space.dim)

    def _add(self, x: Array, delta: Array) -> Array:
        return checks.vector_valued("space.add", self.space.add, self.size, "its size")(x, delta)

    def _residual(self, a: Array, b: Array) -> Array:
        return checks.vector_valued("space.residual", self.space.residual, self.dim, "its dim")(
            a, b
        )


def is_space(value: Any) -> bool:
    members = all(hasattr(value, name) for name in ("size", "dim", "add", "residual"))
    return members and isinstance(value, Hashable) and not isinstance(value, type)


def as_space(value: Any, name: str = "space") -> Space:
    """Return a built-in space as it is, or a user's space wrapped as a `Space`.

    A user's space is a hashable object with `size`, `dim`, `add` and `residual`. Anything else
    raises an error that calls the value `name`.
    """
    if type(value) in (Vector, Angle, Rotation, Product):
        return value
    if not is_space(value):
        raise ValueError(
            f"{name} must be a hashable object with size, dim, add and residual, such as "
            f"kfjax.spaces.Rotation(), but is {value!r}."
        )
    return _Foreign(value)


def _add(faults: Faults, x: Array, delta: Array, space: Space) -> Array:
    return space._add(space._checked(faults, "x", x), faults.finite("delta", delta))


def _residual(faults: Faults, a: Array, b: Array, space: Space) -> Array:
    return space._residual(space._checked(faults, "a", a), space._checked(faults, "b", b))
