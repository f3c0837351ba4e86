"""The backward pass of the Rauch-Tung-Striebel smoother, with moments or with draws.

`forward.py` writes the state as x = mean + L u, and leaves a `Link` for each step, which gives the
u before the step from the u after it. The moments of u then follow backwards from the last step:

    mean ← shift + gain · mean
    cov  ← gain · cov · gainᵀ + rest

The covariances are factors throughout, and nothing is subtracted from them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import scan
from kfjax._linalg import (
    Factor,
    epsilon,
    flush,
    gram,
    identity,
    joined,
    matmul,
    narrowed,
    root,
    triangularize,
)
from kfjax.filters.runs.loop import Outputs, Smoothed, Track
from kfjax.filters.smoothers.forward import (
    End,
    Frame,
    Link,
    Offset,
    forward,
    precisely_if_diffuse,
    transported,
)
from kfjax.filters.smoothers.refinement import refined

Given = TypeVar("Given")
Result = TypeVar("Result")


class Posterior(NamedTuple):
    """The smoothed mean and covariance factor of a state x = mean + L u, or of its coordinates u.

    With k diffuse initial states, the factor's first k columns carry their uncertainty, and stand
    for the same k random variables at every step.

    Attributes:
        offset: For an x, the smoothed mean minus the filtered mean. For a u, it is None.
    """

    mean: Array
    factor: Factor
    offset: Array | None = None

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, gram(self.factor))


def smooth(faults: Faults, track: Track, outputs: Outputs, lag_one: bool) -> Smoothed:
    """Filter a track, and smooth it with the square-root Rauch-Tung-Striebel smoother.

    `outputs(track, step)` gives each step's filter results. `lag_one` adds Cov(x[k + 1], x[k]).
    """

    def visit(before: Posterior | None, x: Posterior, _: None) -> tuple[Gaussian, Array | None]:
        columns, weights = x.factor
        if before is None:
            return x.moments(), None
        return x.moments(), matmul(columns * weights, before.factor.columns[:, : len(weights)].T)

    def both_passes(faults: Faults) -> Smoothed:
        state, total, records, links, end = forward(faults, track, partial(outputs, track), lag_one)
        smoothed, lags = backward(end, links, visit, None)
        smoothed = smoothed._replace(mean=refined(track, links, smoothed.mean))
        fields = {"smoothed": smoothed, "lag_one_cov": None if lags is None else lags[1:]}
        return Smoothed(state, total, records | fields)

    return precisely_if_diffuse(faults, track, both_passes)


def backward(
    end: End,
    links: Link,
    visit: Callable[[Posterior | None, Posterior, Given], Result],
    given: Given,
) -> Result:
    """Run the smoother's backward pass, and return each `visit(before, after, given[k])`, stacked.

    `end` and `links` come from `forward`. `before` and `after` are the smoothed states at the two
    ends of step k, and `before` is None unless `forward` was called with `pairs`. If `after`'s
    factor has c columns A with weights d, and `before`'s has the columns B, then Cov(after,
    before) = A diag(d) B[:, :c]ᵀ.
    """
    zeros, common = jnp.zeros_like(end.weights), len(end.diffuse.weights) if end.diffuse else 0

    def affine(link: Link, offset: Offset, A: Array, u: Posterior) -> Posterior:
        """Return the posterior of offset + A u, with any diffuse states as `link` has them."""
        mean, columns = offset.at(link.diffuse) + matmul(A, u.mean), matmul(A, u.factor.columns)
        if end.diffuse is not None:
            moved = matmul(offset.loadings, end.diffuse.columns)
            columns += jnp.pad(moved, [(0, 0), (0, columns.shape[1] - common)])
        return Posterior(mean, Factor(columns, u.factor.weights))

    def state_of(link: Link, frame: Frame, u: Posterior) -> Posterior:
        offset, (columns, weights), _ = affine(link, frame.offset, frame.L, u)
        # Where a vague direction cancels in a state, its rounding would pass for a variance.
        columns = flush(columns, 8 * epsilon(columns) * matmul(abs(frame.L), abs(u.factor.columns)))
        (columns,) = transported(end.space, frame.mean, offset, columns)
        return Posterior(end.space._add(frame.mean, offset), Factor(columns, weights), offset)

    def step(u: Posterior, row: tuple[Link, Given]) -> tuple[Posterior, Result]:
        link, given = row
        mean, factor, _ = affine(link, link.shift, link.gain, u)
        columns, weights = factor = joined(factor, link.rest)
        before = link.before and state_of(link, link.before, Posterior(mean, factor))
        own = narrowed(Factor(columns[:, common:], weights[common:]))
        own = joined(Factor(columns[:, :common], weights[:common]), own) if common else own
        return Posterior(mean, own), visit(before, state_of(link, link.after, u), given)

    last = Factor(identity(zeros), end.weights)
    if end.diffuse is not None:
        none = jnp.zeros((len(zeros), common), zeros.dtype)
        last = joined(Factor(none, end.diffuse.weights), last)
    return scan(step, Posterior(zeros, last), (links, given), reverse=True)[1]


def draw_paths(track: Track, end: End, links: Link) -> Array:
    """Draw S state paths (T, state size, S) from the posterior given all measurements.

    `end` and `links` come from `forward`. `track.noise` holds standard normal numbers (T + 2, dim,
    S), where dim is the dimension of the state's covariance. A path is the smoothed means plus
    deviations, which follow the links without their shifts.
    """

    def coloured(factor: Factor, standard: Array) -> Array:
        return matmul(factor.columns * root(factor.weights), standard[: len(factor.weights)])

    noise = track.noise
    diffuse = end.diffuse and coloured(end.diffuse, noise[0])

    def deviations(offset: Offset, A: Array, u: Array) -> Array:
        return matmul(A, u) + (0 if diffuse is None else matmul(offset.loadings, diffuse))

    def step(u: Array, given: tuple[Link, Array, Array, Array]) -> tuple[Array, Array]:
        link, mean, offset, standard = given
        own = deviations(link.after.offset, link.after.L, u)
        (own,) = transported(end.space, link.after.mean, offset, own)
        x = jax.vmap(end.space._add, (None, 1), 1)(mean, own)
        rest = coloured(triangularize(link.rest)[0], standard)
        return deviations(link.shift, link.gain, u) + rest, x

    means, offsets = backward(end, links, lambda _, x, __: (x.mean, x.offset), None)
    given = links, refined(track, links, means), offsets, noise[2:]
    return scan(step, root(end.weights)[:, None] * noise[1], given, reverse=True)[1]
