"""A function of one batch member, and the functions that differentiation derives from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval

from kfjax._compiler import sizes
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.hoisting import with_marked_bodies
from kfjax._compiler.sharding import without_mesh

Mask = tuple[bool, ...]
Spec = jax.ShapeDtypeStruct


def keep(values: Sequence[Any], mask: Mask) -> list[Any]:
    """The values at which the mask holds."""
    return [value for value, kept in zip(values, mask) if kept]


def merge(mask: Mask, where_true: Sequence[Any], where_false: Sequence[Any]) -> list[Any]:
    """Interleave two lists: the inverse of `keep`."""
    sources = iter(where_false), iter(where_true)
    return [next(sources[flag]) for flag in mask]


def invert(mask: Mask) -> Mask:
    return tuple(not flag for flag in mask)


def is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.inexact))


def spec(value: Any, batch_rank: int = 0) -> Spec:
    """The shape and dtype of one member of an array."""
    return Spec(value.shape[batch_rank:], value.dtype)


class Whole(NamedTuple):
    """What was measured of a program that came without a size, and is compiled in one piece.

    Attributes:
        rows: Those of its largest matrix.
        length: The longest axis of an array that it works on at each step, such as its particles.
        fallback: What to do if it has no native code: "warn", "raise" or "ignore".
    """

    rows: int
    length: int
    fallback: str

    @property
    def suits_native_code(self) -> bool:
        """Whether one core's own code beats XLA's libraries and threads."""
        fits = self.length <= sizes.CACHED and self.length * self.rows**2 <= sizes.CACHED_NUMBERS
        return fits and self.rows <= sizes.MOST_ROWS

    @property
    def size(self) -> int:
        is_small = self.rows <= sizes.MOST_ROWS and self.length < sizes.LONG_AXIS
        return self.rows if is_small else sizes.LONG


class Options(NamedTuple):
    """The fields of a `Program` that say how to compile it."""

    size: int
    ieee: bool
    whole: Whole | None


@dataclass(eq=False, repr=False)
class Program:
    """A pure function from arrays to a list of arrays. It closes over no tracer.

    Attributes:
        size: The rows of its largest matrix, which decide how it is compiled.
        adjoint: For a program that maps (primals, tangents) to tangents: the function from the
            primals and the cotangents, with None for zero, to the cotangents of the tangents.
        ieee: Its arithmetic is IEEE's. Otherwise 0 × x may be taken as 0, and x + 0 as x.
        whole: What was measured of it, if its size wasn't given.
        compiled: What the back ends have made of it.
    """

    function: Callable[..., Sequence[Array]]
    inputs: list[Spec]
    outputs: list[Spec]
    size: int
    adjoint: Callable[[Sequence[Array], Sequence[Array | None]], Sequence[Array]] | None = None
    ieee: bool = True
    whole: Whole | None = None
    derived: dict[Any, "Program"] = field(default_factory=dict)
    compiled: dict[Any, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Program(size={self.size})"

    @property
    def options(self) -> Options:
        return Options(self.size, self.ieee, self.whole)

    @property
    def is_users(self) -> bool:
        """Whether it is a user's own function, which must behave in every way as in plain JAX."""
        return self.ieee and self.whole is not None

    @cached_property
    @collector_paused()
    def jaxpr(self) -> ClosedJaxpr:
        """Traced only on demand: reverse mode never runs the tangent programs that it makes."""
        with without_mesh():
            traced = jax.make_jaxpr(self.function)(*self.inputs)
        live, _ = partial_eval.dce_jaxpr(traced.jaxpr, True, instantiate=True)
        return ClosedJaxpr(live, traced.consts)

    @cached_property
    def _differentiable(self) -> ClosedJaxpr:
        return with_marked_bodies(self.jaxpr)

    def __call__(self, *args: Array) -> list[Array]:
        return list(jaxpr_as_fun(self._differentiable)(*args))

    def select(self, used: Mask) -> "Program":
        """The program that computes only some of the outputs."""
        if all(used):
            return self

        def adjoint(primals: Sequence[Array], cotangents: Sequence[Any]) -> Sequence[Array]:
            assert self.adjoint is not None
            return self.adjoint(primals, merge(used, cotangents, [None] * len(used)))

        selected = self._derive(
            ("select", used),
            lambda *args: keep(self.function(*args), used),
            self.inputs,
            keep(self.outputs, used),
            adjoint if self.adjoint else None,
        )
        if "jaxpr" in vars(self) and "jaxpr" not in vars(selected):  # Pruning saves tracing.
            live, _ = partial_eval.dce_jaxpr(self.jaxpr.jaxpr, used, instantiate=True)
            selected.jaxpr = ClosedJaxpr(live, self.jaxpr.consts)
        return selected

    def tangent(self, active: Mask) -> "Program":
        """(inputs, tangents of the active inputs) -> tangents of the floating outputs."""
        floats = tuple(map(is_float, self.outputs))
        count = len(self.inputs)

        def push(*args: Array) -> list[Array]:
            primals, tangents = args[:count], list(args[count:])
            function = self._of(primals, active, floats)
            return list(jax.jvp(function, keep(primals, active), tangents)[1])

        def pull(primals: Sequence[Array], cotangents: Sequence[Array | None]) -> Sequence[Array]:
            given = tuple(cotangent is not None for cotangent in cotangents)
            function = self._of(primals, active, tuple(merge(floats, given, [False] * len(floats))))
            return jax.vjp(function, *keep(primals, active))[1](keep(cotangents, given))

        inputs = self.inputs + keep(self.inputs, active)
        return self._derive(("tangent", active), push, inputs, keep(self.outputs, floats), pull)

    def with_gradient(self, active: Mask) -> "Program":
        """inputs -> (outputs, the gradient of the one floating output by the active inputs)."""
        floats = tuple(map(is_float, self.outputs))

        def both(*args: Array) -> list[Array]:
            def value(*free: Array) -> tuple[Array, list[Array]]:
                results = self._of(args, active, (True,) * len(floats))(*free)
                return keep(results, floats)[0], results

            slopes, results = jax.grad(value, range(sum(active)), True)(*keep(args, active))
            return [*results, *slopes]

        outputs = self.outputs + keep(self.inputs, active)
        return self._derive(("gradient", active), both, self.inputs, outputs)

    def transpose(self, linear: Mask, given: Mask) -> "Program":
        """(the other inputs, the given cotangents) -> cotangents of the linear inputs."""
        others = keep(self.inputs, invert(linear))
        unknown = keep(self.inputs, linear)

        def pull(*args: Array) -> Sequence[Array]:
            known, cotangents = args[: len(others)], list(args[len(others) :])
            zeros = [jnp.zeros(each.shape, each.dtype) for each in unknown]
            inputs = merge(linear, zeros, known)
            if self.adjoint is None:
                return jax.vjp(self._of(inputs, linear, given), *zeros)[1](cotangents)
            pulled = self.adjoint(inputs, merge(given, cotangents, [None] * len(given)))
            return keep(pulled, linear[len(linear) - len(pulled) :])

        inputs = others + keep(self.outputs, given)
        return self._derive(("transpose", linear, given), pull, inputs, unknown)

    def _of(self, values: Sequence[Array], free: Mask, wanted: Mask) -> Callable[..., list[Array]]:
        """The wanted outputs as a function of the free inputs."""
        fixed = keep(values, invert(free))
        return lambda *args: keep(self(*merge(free, args, fixed)), wanted)

    def _derive(
        self, key: Any, function: Any, inputs: list[Spec], outputs: list[Spec], adjoint: Any = None
    ) -> "Program":
        # JAX's caches compare programs by identity, so equal requests must get the same object.
        new = Program(function, inputs, outputs, adjoint=adjoint, **self.options._asdict())
        return self.derived.setdefault(key, new)
