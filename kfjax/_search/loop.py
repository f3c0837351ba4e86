"""The loop that minimizes a loss, by kfjax's own `Descent` or by an optax optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from kfjax._linalg import epsilon
from kfjax._search.descent import Descent, magnitude
from kfjax._search.line import Point, choose
from kfjax._search.retreat import Search

# An optax search converges after this many negligible gains in a row, if the gradient is small.
QUIET_STEPS = 3
# The search gives up after this many negligible gains or failed line searches in a row.
_PATIENCE = 12


class _OptaxSearch(NamedTuple):
    point: Point
    best: Point
    state: Any
    steps: Array
    quiet: Array
    stuck: Array
    converged: Array


def minimize(
    loss: Callable[[Any], Array],
    params: Any,
    optimizer: Any,
    max_steps: int,
    tol: Any,
    show: Any,
    while_loop: Callable[..., Any] = lax.while_loop,
) -> tuple[Any, Array, Array, Array]:
    """Minimize `loss(params)` from the pytree `params`, in at most `max_steps` steps.

    Return the best params, their loss, whether the search converged, and its number of steps. It
    has converged if it stalls at a finite point, and a further line search or sweep of coordinate
    searches gains next to nothing.

    Args:
        optimizer: An optax optimizer, or None for kfjax's own: L-BFGS alternating with coordinate
            searches.
        tol: The search stalls once its steps gain less than this fraction of the loss. None means
            about the machine epsilon.
        show: None, or a function that is called as `show(steps, -loss)` to report progress.
        while_loop: What runs the loop of kfjax's own optimizer, with the signature of
            `lax.while_loop`.
    """
    x, unflatten = ravel_pytree(params)
    eps = epsilon(x)
    fraction = eps if tol is None else tol
    small = jnp.maximum(fraction, eps) ** (1 / 3)  # for a gradient, relative to the objective

    at = partial(point_at, loss, unflatten)

    def descend(x: Array, steps: Any, show: Any) -> Descent:
        def advance(search: Search) -> Search:
            search = search.told(at(search.wanted), tol)
            if show is not None:
                show(search.descent.steps, -search.descent.point.loss)
            return search

        def goes_on(search: Search) -> Array:
            descent = search.descent
            return (descent.probe < 0) | (~search.ended & (descent.ended | (descent.steps < steps)))

        return while_loop(goes_on, advance, Search.at(x)).descent

    if optimizer is None:
        found = descend(x, max_steps, show)
        return unflatten(found.point.x), found.point.loss, found.converged, found.steps

    def advance(search: _OptaxSearch) -> _OptaxSearch:
        old = search.point
        step, state = optimizer_step(optimizer, search.state, loss, unflatten, old)
        new = at(old.x + step)
        # The gain is predicted from the gradient, since differences of the loss drown in rounding.
        gain, size = abs((old.gradient * step).sum()), magnitude(new, start)
        quiet = jnp.where(gain <= fraction * size, search.quiet + 1, 0)
        # An optimizer that gathers several gradients stands still in between, and that is no stall.
        waits = (step == 0).all() & (old.gradient != 0).any() & (_line_search(state) is None)
        quiet, stuck = choose(waits, (search.quiet, search.stuck), (quiet, search.stuck + 1))
        slope = (abs(new.gradient) * jnp.maximum(abs(new.x), 1)).max()
        level = slope <= small * jnp.maximum(size, 1)
        level &= jnp.isfinite(new.x**2).all()  # So far out, a gradient may merely underflow.
        if (line := _line_search(state)) is None:
            # Steps may be small anywhere, so the gradient must have shrunk too.
            shrunk = jnp.linalg.norm(new.gradient) <= small * jnp.linalg.norm(start.gradient)
            level, failed = level & (shrunk | (slope <= small)), False
        else:
            failed = (line.info.decrease_error > 0) | (line.info.curvature_error > 0)
            failed |= new.loss > search.best.loss
        # Of two points whose losses agree to rounding, the later is nearer the optimum.
        better = new.is_finite() & (new.loss <= search.best.loss + 4 * eps * abs(search.best.loss))
        if show is not None:
            show(search.steps + 1, -new.loss)
        return _OptaxSearch(
            new,
            choose(better, new, search.best),
            state,
            search.steps + 1,
            quiet,
            jnp.where(failed | (quiet > 0), stuck, 0),
            new.is_finite() & level & (quiet >= QUIET_STEPS),
        )

    def goes_on(search: _OptaxSearch) -> Array:
        hopeful = search.point.is_finite() & (search.stuck < _PATIENCE)
        return hopeful & ~search.converged & (search.steps < max_steps)

    zero, start = jnp.int32(0), at(x)
    first = _OptaxSearch(start, start, optimizer.init(params), zero, zero, zero, jnp.bool_(False))
    last = lax.while_loop(goes_on, advance, first)
    # An optimizer also stalls on a plateau or with bad scaling, so kfjax's own takes one more step.
    left = descend(last.best.x, last.converged.astype(jnp.int32), None).gain
    converged = last.converged & (left <= small**2 * jnp.maximum(magnitude(last.best, start), 1))
    return unflatten(last.best.x), last.best.loss, converged, last.steps


def point_at(loss: Callable[[Any], Array], unflatten: Any, x: Array) -> Point:
    value, gradient = jax.value_and_grad(loss)(unflatten(x))
    return Point(x, value, _flat(gradient))


def optimizer_step(
    optimizer: Any, state: Any, loss: Callable[[Any], Array], unflatten: Any, point: Point
) -> tuple[Array, Any]:
    """Return an optax optimizer's update as a flat vector to add to `point.x`, and its next state.

    `state` is the optimizer's current state, and `point` has the flat parameters x with their loss
    and gradient. `unflatten` turns a flat vector into the pytree of parameters that `loss` and the
    optimizer take. `loss` is called only by an optimizer that has a line search.
    """
    here, gradient = unflatten(point.x), unflatten(point.gradient)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, here, value=point.loss, grad=gradient, value_fn=loss
    )
    return _flat(updates).astype(point.x.dtype), state


def _flat(tree: Any) -> Array:
    return ravel_pytree(tree)[0]


def _line_search(state: optax.OptState) -> Any:
    """Return the state of the optimizer's zoom line search, or None if it has none."""

    def is_search(node: Any) -> bool:
        return isinstance(node, optax.ScaleByZoomLinesearchState)

    return next(filter(is_search, jax.tree.leaves(state, is_search)), None)
