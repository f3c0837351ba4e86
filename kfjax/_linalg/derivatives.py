"""Quantities that exist only in a derivative, and cost nothing where none is taken."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from kfjax._compiler import closure_free
from kfjax._compiler.markers import moves_p
from kfjax._linalg.matrices import diagonal, with_diagonal

Tree = TypeVar("Tree")


def derivative_only(like: Tree, function: Callable[..., Tree], *args: Any) -> Tree:
    """Return zeros shaped as `like` that have the derivatives of `function(*args)`.

    The function runs only under differentiation, and must not close over a tracer.
    """
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    @jax.custom_jvp
    def zeros(*args: Any) -> Tree:
        # Under `vmap`, a value must have every batch axis that its derivative has.
        never = False & reduce(jnp.logical_and, map(jnp.any, jax.tree.leaves(args)))
        return jax.tree.map(lambda x: jnp.full(x.shape, never, x.dtype), shapes)

    @zeros.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
        return zeros(*primals), jax.jvp(function, primals, tangents)[1]

    return zeros(*args)


@jax.custom_jvp
def with_derivative_of(value: Array, other: Array) -> Array:
    """Return `value` with the derivative of `other`, which is computed only for a derivative."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


def as_root(point: Tree, newton_step: Callable[[Tree], Tree]) -> Tree:
    """Return `point`, a converged fixed point of `newton_step`, with its implicit derivatives.

    They are with respect to the arrays that `newton_step` closes over, and any derivative that
    `point` has is dropped. At the fixed point a Newton step's result doesn't change with its start,
    so the point moves as the result of one step does. That holds at all orders.
    """
    step, closure = closure_free(newton_step, point)

    @jax.custom_jvp
    def root(point: Tree, closure: list[Array]) -> Tree:
        return point

    @partial(root.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Tree, Any]:
        point = root(*primals)
        return point, perturbed_jvp(lambda closure: step(closure, point), primals[1], tangents[1])

    return root(point, closure)


def perturbed_jvp(function: Callable[[Any], Array], primal: Any, tangent: Any) -> Array:
    """Return the JVP of `function` at `primal`, skipping leaves with `SymbolicZero` tangents."""
    (leaves, structure), tangents = jax.tree.flatten(primal), jax.tree.leaves(tangent)
    moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

    def of_moving(own: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [own.get(k, x) for k, x in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))[1]


def without_derivative(function: Callable[[], Tree]) -> Tree:
    """Return `stop_gradient(function())`, without even tracing the function's derivative."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(traced.jaxpr, jax.lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def is_differentiated(tree: Any) -> Array:
    """Return whether a derivative passes through any of the arrays, as a compile-time constant."""
    return moves_p.bind(*jax.tree.leaves(tree)) > 0


def from_inside(P: Array, scales: Array | float = 0.0) -> Array:
    """Return P, a covariance or variances, with zero variances made tiny under differentiation.

    The derivatives are then the limits from positive variances, which a factorization with a zero
    pivot can't represent. Each becomes one rounding of its entry of `scales`. Beside variances of
    that scale a smaller one would drown in their rounding errors, which its derivative magnifies.
    """
    limits = jnp.finfo(P.dtype)
    barely = jnp.maximum(float(limits.eps) * scales, float(limits.tiny) ** (2 / 3))
    return _from_inside(
        P, jax.lax.stop_gradient(jnp.where(barely < jnp.inf, barely, 0).astype(P.dtype))
    )


@jax.custom_jvp
def _from_inside(P: Array, barely: Array) -> Array:
    return P


@_from_inside.defjvp
def _from_inside_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    P, barely = primals
    if P.ndim == 1:
        return P + jnp.where(P == 0, barely, 0), tangents[0]
    return with_diagonal(P, diagonal(P) + jnp.where(diagonal(P) == 0, barely, 0)), tangents[0]
