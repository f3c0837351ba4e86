"""The smoother's way back along its links: with moments, or with draws."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import scan
from kfjax._linalg import Factor, diagonal, gram, identity, joined, matmul, root, triangularize
from kfjax.filters.engine.loop import Outputs, Track
from kfjax.filters.engine.smoother import Backward, Frame, Walk, forward, turned


class Posterior(NamedTuple):
    """What all of z says of a u or an x: its mean, and the factor of its covariance.

    The factor's first columns are those of δ, if there is one, which all steps have in common.
    """

    mean: Array
    spread: Factor


def walk_back(
    walk: Walk, links: Backward, visit: Callable[..., tuple[Any, Any]], memory: Any, given: Any
) -> tuple[Any, Any]:
    """Scan backwards over `visit(memory, link, before, after, given)`, for the x at both ends.

    The factor of the x before, if the links have its frame, begins with the columns of the other.
    """
    zeros, common = jnp.zeros_like(walk.weights), len(walk.origin[0]) if walk.origin else 0

    def affine(offsets: Array, A: Array, u: Posterior) -> Posterior:
        mean, columns = offsets[:, 0] + matmul(A, u.mean), matmul(A, u.spread.columns)
        if walk.origin is not None:
            moved = matmul(offsets[:, 1:], walk.origin[1].columns)
            columns += jnp.pad(moved, [(0, 0), (0, columns.shape[1] - common)])
            mean += matmul(offsets[:, 1:], walk.origin[0])
        return Posterior(mean, Factor(columns, u.spread.weights))

    def place(frame: Frame, u: Posterior) -> Posterior:
        delta, (columns, weights) = affine(frame.offsets, frame.L, u)
        (columns,) = turned(walk.space, frame.mean, delta, columns)
        return Posterior(walk.space._add(frame.mean, delta), Factor(columns, weights))

    def step(carry: tuple[Posterior, Any], row: tuple[Backward, Any]) -> tuple[Any, Any]:
        (u, memory), (link, given) = carry, row
        mean, spread = affine(link.shifts, link.gain, u)
        columns, weights = spread = joined(spread, link.rest)
        before = link.before and place(link.before, Posterior(mean, spread))
        memory, output = visit(memory, link, before, place(link.after, u), given)
        own = triangularize(Factor(columns[:, common:], weights[common:]), refined=False)
        own = joined(Factor(columns[:, :common], weights[:common]), own) if common else own
        return (Posterior(mean, own), memory), output

    last = Factor(identity(zeros), walk.weights)
    if walk.origin is not None:
        none = jnp.zeros((len(zeros), common), zeros.dtype)
        last = joined(Factor(none, walk.origin[1].weights), last)
    (_, memory), outputs = scan(
        step, (Posterior(zeros, last), memory), (links, given), reverse=True
    )
    return memory, outputs


def judged(worst: Array, link: Backward, x: Posterior) -> tuple[Array, Gaussian]:
    """The worst relative error of a smoothed variance so far, and the moments of x."""
    cov = gram(x.spread)
    if link.judge is not None:
        worst = jnp.maximum(worst, jnp.maximum(link.judge[0](diagonal(cov)), link.judge[1]))
    return worst, Gaussian(x.mean, cov)


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> tuple[Any, ...]:
    """The last state, the log-likelihood, the filter's fields, the smoother's, and their error."""
    state, total, records, links, walk = forward(faults, track, partial(outputs, track), lag_one)

    def visit(worst: Array, link: Backward, before: Any, x: Posterior, _: None) -> tuple[Any, Any]:
        (columns, weights), (worst, smoothed) = x.spread, judged(worst, link, x)
        lag = before and matmul(columns * weights, before.spread.columns[:, : len(weights)].T)
        return worst, (smoothed, lag)

    worst, (smoothed, lags) = walk_back(walk, links, visit, jnp.zeros_like(total), None)
    fields = {"smoothed": smoothed, "lag_one_cov": lags[1:] if lag_one else None}
    return state, total, records, fields, worst


def draw_track(walk: Walk, links: Backward, noise: Array) -> Array:
    """Paths (T, size, S), from standard normal numbers (T + 2, dim, S)."""

    def coloured(spread: Factor, standard: Array) -> Array:
        return matmul(spread.columns * root(spread.weights), standard[: len(spread.weights)])

    common = jnp.ones_like(noise[0, :1])
    if walk.origin is not None:
        common = jnp.vstack([common, walk.origin[0][:, None] + coloured(walk.origin[1], noise[0])])

    def step(u: Array, given: tuple[Backward, Array]) -> tuple[Array, Array]:
        link, standard = given
        mean, offsets, L = link.after
        x = jax.vmap(walk.space._add, (None, 1), 1)(mean, matmul(offsets, common) + matmul(L, u))
        rest = coloured(triangularize(link.rest), standard)
        return matmul(link.shifts, common) + matmul(link.gain, u) + rest, x

    return scan(step, root(walk.weights)[:, None] * noise[1], (links, noise[2:]), reverse=True)[1]
