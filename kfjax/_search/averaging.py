"""Minimization of a random loss's mean, by stochastic gradient steps with iterate averaging."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from kfjax._linalg import epsilon, ratio
from kfjax._search.descent import magnitude
from kfjax._search.line import Point, choose
from kfjax._search.loop import optimizer_step, point_at

_RATE = 0.1  # the initial learning rate, as a fraction of a parameter's size or of the loss
_LEVEL = 4  # standard errors, within which a mean gradient counts as zero


class _Sums(NamedTuple):
    """The `number` of optimizer iterates averaged so far, and three running means over them.

    They are the means of the parameters `x`, of the loss's `gradient`, and of the gradient's
    entrywise `square`.
    """

    number: Array
    x: Array
    gradient: Array
    square: Array

    def including(self, point: Point) -> "_Sums":
        new, number = (point.x, point.gradient, point.gradient**2), self.number + 1
        return _Sums(number, *(a + (b - a) / number for a, b in zip(self[1:], new)))


class _Search(NamedTuple):
    """The state of the stochastic search.

    Attributes:
        point: The last point with a finite loss and gradient.
        step: The step from `point` to the next point to try.
        start: The first finite point.
        state: The optimizer's state.
        sums: The running means over the finite points of the second half of the steps.
    """

    point: Point
    step: Array
    start: Point
    state: Any
    sums: _Sums


def minimize_mean(
    loss: Callable[[Any, Array], Array],
    params: Any,
    key: Array,
    optimizer: Any,
    max_steps: int,
    tol: Any,
    show: Any,
) -> tuple[Any, Array, Array, Array]:
    """Minimize the mean of `loss(params, key)` over keys, in exactly `max_steps` gradient steps.

    Return the average params over the finite iterates of the second half of the steps, one draw of
    the loss there, whether the search converged, and `max_steps`. Without such iterates, the params
    are the last finite iterate, or else the start.

    It has converged if that loss is finite, more than 16 iterates and at least `max_steps` / 4 were
    averaged, and each entry of their mean gradient g is within 4 standard errors of 0 or has |g| ·
    size ≤ tol · scale. At the last iterate, a parameter's size is the larger of |start| (1 if that
    is 0) and the distance moved, and scale = max(|loss|, min(1, |change of the loss|)).

    Args:
        params: The pytree of parameters to start from.
        key: The random key from which each step's key is derived.
        optimizer: An optax optimizer, or None for a scale-invariant Adam.
        tol: The relative tolerance, or None for √ε, where ε is the machine epsilon.
        show: None, or a function that is called as `show(steps, -loss)` to report progress.
    """
    x, unflatten = ravel_pytree(params)

    def proposed(new: Point, start: Point, state: Any, drawn: Any, k: Array) -> tuple[Array, Any]:
        if optimizer is None:
            step, state = _adam(new, start, state, k.astype(x.dtype))
            return _RATE * (1 - k / max_steps).astype(x.dtype) * step, state
        return optimizer_step(optimizer, state, drawn, unflatten, new)

    def advance(k: Array, search: _Search) -> _Search:
        own = jax.random.fold_in(key, k)

        def drawn(params: Any) -> Array:
            return loss(params, own)

        new = point_at(drawn, unflatten, search.point.x + search.step)
        start = choose(search.start.is_finite(), search.start, new)
        sums = choose(2 * k >= max_steps - 1, search.sums.including(new), search.sums)
        step, state = proposed(new, start, search.state, drawn, k)
        if show is not None:
            show(k + 1, -new.loss)
        retreat = search._replace(step=search.step / 2)
        return choose(new.is_finite(), _Search(new, step, start, state, sums), retreat)

    zeros = jnp.zeros_like(x)
    none, sums = Point(x, zeros[0] + jnp.nan, zeros), _Sums(zeros[0], zeros, zeros, zeros)
    state = (zeros, zeros) if optimizer is None else optimizer.init(params)
    last = lax.fori_loop(0, max_steps, advance, _Search(none, zeros, none, state, sums))
    count, mean, gradient, square = last.sums
    found = unflatten(jnp.where(count > 0, mean, last.point.x))
    value = loss(found, jax.random.fold_in(key, max_steps))
    negligible = (epsilon(x) ** 0.5 if tol is None else tol) * magnitude(last.point, last.start)
    level = count * gradient**2 <= _LEVEL**2 * square
    level |= abs(gradient) * _sizes(last.point, last.start) <= negligible
    converged = level.all() & (count > _LEVEL**2) & (4 * count >= max_steps) & jnp.isfinite(value)
    return found, value, converged, jnp.int32(max_steps)


def _adam(new: Point, start: Point, state: Any, k: Array) -> tuple[Array, Any]:
    """Return a scale-invariant Adam step, before the learning rate, and the updated `state`.

    `new` holds the parameters x, loss and gradient at step k, counted from 0, and `start` those at
    the first finite iterate. `state` is the gradient's running mean m and root mean square r. After
    they take in the new gradient, the step is −min(size, scale / r) · clip(m / r, −1, 1), where

        size = max(|start.x| or 1 if that is 0, |new.x − start.x|)
        scale = max(|new.loss|, min(1, |start.loss − new.loss|))

    r starts with a short memory, so that huge early gradients are soon forgotten.
    """
    mean, slopes = state
    mean += (new.gradient - mean) * jnp.maximum(1 / (k + 1), 0.1)
    share = 1 / jnp.minimum(k + 1, 4 + k / 12)
    slopes = jnp.hypot(slopes * jnp.sqrt(1 - share), new.gradient * jnp.sqrt(share))
    lengths = jnp.minimum(_sizes(new, start), ratio(magnitude(new, start), slopes))
    return -lengths * jnp.clip(ratio(mean, slopes), -1, 1), (mean, slopes)


def _sizes(point: Point, start: Point) -> Array:
    """Return max(|start.x|, |point.x − start.x|) entrywise, with 1 for a |start.x| of 0."""
    return jnp.maximum(jnp.where(start.x == 0, 1, abs(start.x)), abs(point.x - start.x))
