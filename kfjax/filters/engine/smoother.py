"""The smoother's way forward, for one track and every Gaussian method and form.

It is that of Rauch, Tung and Striebel, in the coordinates u of a factor: x = mean + L u. In x their
gain runs the dynamics backwards, and magnifies rounding in every mode that decays. In u it falls
out of the orthogonalization that makes the next factor: nothing is inverted, and no error grows.

So it needs an unbroken chain of factors, which it makes from the matrices that the filter has
recorded. `backward` has the way back.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._linalg import (
    Factor,
    downdated,
    faint,
    from_inside,
    identity,
    jointly,
    matmul,
    semidefinite,
    turn_rows,
)
from kfjax.filters.beliefs.conditioning import correct
from kfjax.filters.beliefs.forms import ud
from kfjax.filters.beliefs.records import Correction, Entries, Way
from kfjax.filters.engine.loop import Step, Track, filter_track
from kfjax.spaces import Space

# The next prediction makes a triangle anyway.
_LOOSE = SimpleNamespace(**vars(ud) | {"condition_all": downdated})


class Frame(NamedTuple):
    """x is `mean` moved by offsets · (1, δ) + L u. δ are the belief's parameters, if it has any."""

    mean: Array
    offsets: Array
    L: Array


class Chain(NamedTuple):
    """The offsets and the factor of x, and after a prediction below them those of the old u.

    Attributes:
        lost: Whether a weight of the factor has underflowed.
    """

    offsets: Array
    spread: Factor
    lost: Any = False

    def frame(self, mean: Array) -> Frame:
        return Frame(mean, self.offsets, self.spread.columns)

    def condition(self, entries: Entries, way: Way) -> Correction:
        def widened(x: Array) -> Array:
            return jnp.concatenate([x, jnp.zeros_like(x)], -1)

        given, rows, own = entries.given, widened(entries.rows), self.offsets[:, 0]
        H = widened(given.H)
        error, errors = (
            e - jnp.where(given.observed, matmul(A, own), 0)
            for e, A in [(given.error, H), (entries.errors, rows)]
        )
        given = given._replace(H=H, error=error, magnitudes=widened(given.magnitudes))
        done = way(_LOOSE, self.spread, Entries(rows, entries.variances, errors, given, None))
        # Each exact entry leaves one weight of zero. Any further one has underflowed.
        exact = ((entries.variances == 0) & (done.taken.weight > 0)).sum()
        lost = ((done.belief.weights == 0) & (self.spread.weights > faint(rows))).sum() > exact
        loads = [done.carried(self.offsets[:, 1:])] if self.offsets.shape[1] > 1 else []
        offsets = jnp.column_stack([own + done.shift, *loads])
        return done._replace(belief=Chain(offsets, done.belief, lost))


class Backward(NamedTuple):
    """The u before a step is shifts · (1, δ) + gain u + `rest`, for the u after it.

    Attributes:
        before: The frame before the step, if it is needed.
        judge: The belief's, with whether the chain has lost a weight.
    """

    before: Frame | None
    after: Frame
    shifts: Array
    gain: Array
    rest: Factor
    judge: tuple[Callable[[Array], Array], Array] | None


class Walk(NamedTuple):
    """Where the way back starts: the last u's variances, and the mean and factor of any δ."""

    space: Space
    weights: Array
    origin: tuple[Array, Factor] | None


def forward(
    faults: Faults, track: Track, record: Callable[[Step], Any], pairs: bool = False
) -> tuple[Any, Array, Any, Backward, Walk]:
    """The last state, the log-likelihood, each step's record and link, and the chain's end.

    Args:
        pairs: Whether the links keep the frame before their step.
    """

    def both(memory: tuple[Chain, Array], step: Step) -> tuple[Any, Any]:
        chain, rest = _predict(track, memory[0], step)
        first = jnp.where(step.first, chain.offsets[: len(memory[1])], memory[1])
        chain, link = _update(track.space, chain, rest, step)
        link = link._replace(before=memory[0].frame(step.before.mean) if pairs else None)
        return (chain, first), (record(step), link)

    start = _begin(track)
    memory = start, jnp.zeros_like(start.offsets)
    state, total, (records, links), (last, first) = filter_track(faults, track, both, memory)
    # A singular F may have lost some parameters before any step.
    origin = state.belief.parameters(faults, first[:, 1:]) if first.shape[1] > 1 else None
    return state, total, records, links, Walk(track.space, last.spread.weights, origin)


def _begin(track: Track) -> Chain:
    stored, loads = track.start.belief.stored, track.start.belief.loads()
    zeros, P = stored.moments()
    offsets = jnp.column_stack([zeros] if loads is None else [zeros, loads])
    if stored.form != "covariance" and not hasattr(track.initial, "cov"):
        return Chain(offsets, stored.factor())
    P = semidefinite.symmetrize(getattr(track.initial, "cov", P))
    return Chain(offsets, ud.store(from_inside(P)))


def _predict(track: Track, chain: Chain, step: Step) -> tuple[Chain, Factor]:
    """The chain of the new x and the old u, and what is left of the old u."""
    (L, d), (_, F, Q) = chain.spread, step.motion
    spread, rest = moved_jointly(chain.spread, F, Q)
    moved = matmul(F, chain.offsets), spread
    if not track.predict_first:
        unmoved = chain.offsets, Factor(jnp.vstack([L, identity(L)]), d)
        moved = jax.tree.map(partial(jnp.where, step.first), unmoved, moved)
    return Chain(jnp.vstack([moved[0], jnp.zeros_like(moved[0])]), moved[1]), rest


def _update(space: Space, chain: Chain, rest: Factor, step: Step) -> tuple[Chain, Backward]:
    given, n = step.measurement, space.dim
    given = given._replace(noise=given.noise.from_inside())
    offsets, (joint, d), lost = correct(chain, given, step.filtered.belief.stored.form).belief
    taken = space._residual(step.filtered.mean, step.predicted.mean)
    own = offsets[:n] - jnp.outer(taken, jnp.arange(offsets.shape[1]) == 0)
    own, L = turned(space, step.predicted.mean, taken, own, joint[:n])
    new, judge = Chain(own, Factor(L, d)), step.filtered.belief.judge()
    after = new.frame(step.filtered.mean)
    return new, Backward(None, after, offsets[n:], joint[n:], rest, judge and (judge, lost))


def moved_jointly(spread: Factor, F: Any, Q: Array) -> tuple[Factor, Factor]:
    """For x = L u: the triangular factor of (F x + noise, u), and the rest of u."""
    return jointly(Factor(matmul(F, spread.columns), spread.weights), ud.store(from_inside(Q)))


def turned(space: Space, x: Array, delta: Array, *changes: Array) -> tuple[Array, ...]:
    """Small changes of delta, as they look from the point that it leads to."""
    for start, J in space._turns(x, delta):
        changes = tuple(turn_rows(each, start, J) for each in changes)
    return changes
