"""The forward pass of the Rauch-Tung-Striebel smoother, for every Gaussian method and form.

It works in the coordinates u of a factor: x = mean + L u. In x, the smoother's gain P Fᵀ P⁻¹ runs
the dynamics backwards, and magnifies rounding in every mode that decays. In u, the gain falls out
of the orthogonalization that makes the next factor, so nothing is inverted and no error grows.

Each factor must therefore derive from the previous one. This pass builds that chain from the
filter's recorded matrices. `rts.py` has the backward pass.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.faults import Faults
from kfjax._compiler import branch_pays, fast_path, scan
from kfjax._linalg import (
    Factor,
    from_inside,
    identity,
    matmul,
    semidefinite,
    transform_rows,
)
from kfjax.filters.kalman import joint, sequential
from kfjax.filters.kalman.forms import Adaptive, Form, Full, ud
from kfjax.filters.kalman.forms.bare import Bare, Compensated
from kfjax.filters.kalman.forms.factored import UD, Factored
from kfjax.filters.kalman.noise import noise_reaching
from kfjax.filters.kalman.records import Entries, Update
from kfjax.filters.kalman.smoothing import predict_jointly
from kfjax.filters.kalman.update import collapse_if_many, is_large
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.runs.loop import Step, Track, filter_track
from kfjax.spaces import Space

Record = TypeVar("Record")
Result = TypeVar("Result")


class Offset(NamedTuple):
    """The vector constant + loadings · δ, for any diffuse initial states δ.

    The parts are kept apart so that tracks can share the loadings, which don't depend on z.
    """

    constant: Array
    loadings: Array | None

    def at(self, diffuse: Array | None) -> Array:
        """Return the vector for δ = `diffuse`, which is None without a diffuse start."""
        if self.loadings is None:
            return self.constant
        return self.constant + matmul(self.loadings, diffuse)

    def rows(self, which: slice) -> "Offset":
        return jax.tree.map(lambda x: x[which], self)


class Frame(NamedTuple):
    """The state as x = mean + offset + L u, for independent u with the variances `weights`."""

    mean: Array
    offset: Offset
    L: Array
    weights: Array


class Link(NamedTuple):
    """One backward step of the smoother, on the independent coordinates u of x = mean + L u.

    (u before) = shift + gain · (u after) + N(0, rest).

    Attributes:
        before: The map from u to the state before the step, or None if it wasn't asked for.
        after: The map from u to the state after the step's update.
        moved: The filtered mean minus the predicted mean.
        diffuse: The mean of any diffuse initial states δ given all of z, from the origin that δ
            has in this step.
    """

    before: Frame | None
    after: Frame
    shift: Offset
    gain: Array
    rest: Factor
    moved: Array
    diffuse: Array | None = None


class End(NamedTuple):
    """What the smoother's backward pass starts from, at the last step.

    Attributes:
        space: The space of the states.
        weights: The variances of the independent coordinates u of the last state, mean + L u.
        diffuse: The covariance factor of the diffuse initial states given all of z, or None
            without a diffuse start.
    """

    space: Space
    weights: Array
    diffuse: Factor | None


class _Chain(NamedTuple):
    """The state as x = mean + offset + L u, with independent coordinates u.

    `covariance` holds L and the variances of u. After a prediction, L and `offset` have further
    rows, which give the previous step's u in the same way.
    """

    offset: Offset
    covariance: Compensated

    @classmethod
    def of(cls, offset: Offset, factor: Factor) -> "_Chain":
        return cls(offset, Compensated.plain(factor))

    @property
    def factor(self) -> Factor:
        return self.covariance.factor

    def frame(self, mean: Array) -> Frame:
        return Frame(mean, self.offset, *self.factor)


def precisely_if_diffuse(faults: Faults, track: Track, work: Callable[[Faults], Result]) -> Result:
    """Return `work(faults)`, which smooths the track, computed in float64 after a diffuse start.

    The first steps' states are then found from the diffuse states δ, of which those steps knew
    little. Terms as large as z, or larger, cancel there to states that all of z fixes very closely.
    """
    return work(faults) if track.start.belief.diffuse is None else faults.in_double_precision(work)


def forward(
    faults: Faults, track: Track, record: Callable[[Step], Record], pairs: bool = False
) -> tuple[GaussianState, Array, Record, Link, End]:
    """Filter a track, and collect what the Rauch-Tung-Striebel backward pass needs.

    Return the last state, the log-likelihood, each step's `record(step)`, each step's backward
    transition (`Link`), and the distribution that the backward pass starts from (`End`). Both
    passes belong in one call of `precisely_if_diffuse`.

    Args:
        pairs: Whether each link can also give the state before its step, for lag-one covariances.
    """
    assert isinstance(track.method, GaussianMethod)
    track.method._refuse_constraints("Smoothing")

    def extend(
        memory: tuple[_Chain, Offset], step: Step
    ) -> tuple[tuple[_Chain, Offset], tuple[Record, Link, Array | None]]:
        before, first = memory
        predicted, rest = _predict(track, before, step)
        own = predicted.offset.rows(slice(track.space.dim))
        first = jax.tree.map(partial(jnp.where, step.first), own, first)
        after, link = _update(track.space, predicted, rest, step)
        link = link._replace(before=before.frame(step.before.mean) if pairs else None)
        diffuse = step.filtered.belief.diffuse
        return (after, first), (record(step), link, diffuse.recentred()[2] if diffuse else None)

    start = _begin(track)
    memory = start, jax.tree.map(jnp.zeros_like, start.offset)
    state, total, (records, links, moves), (last, first) = filter_track(
        faults, track, extend, memory
    )
    end = End(track.space, last.factor.weights, None)
    if state.belief.diffuse is None:
        return state, total, records, links, end
    # Only what reaches the first step must be known: a singular F may lose a state before it.
    mean, factor = state.belief.diffuse.first_states(faults, first.loadings)
    # The filter has moved δ's origin after each step, which is now undone from the last one back.
    _, means = scan(lambda mean, move: (mean + move,) * 2, mean, moves, reverse=True)
    state = state._rounded()
    return state, total, records, links._replace(diffuse=means), end._replace(diffuse=factor)


def _begin(track: Track) -> _Chain:
    """Return the initial state as a covariance factor and its dependence on any diffuse states.

    A continued run's own factors are reused, if it has any.
    """
    covariance, diffuse = track.start.belief
    P = covariance.matrix()
    offset = Offset(jnp.zeros_like(P[0]), diffuse and diffuse.loadings())
    continued = isinstance(track.initial, GaussianState)
    if continued and not isinstance(covariance, Full):
        factors = covariance.as_factors() if isinstance(covariance, Adaptive) else covariance
        assert isinstance(factors, Factored)
        L, d = factors.triangle()
        return _Chain.of(offset, UD(factors.unseen, L, from_inside(d)).factor())
    P = P if continued else semidefinite.symmetrize(track.initial.cov)
    return _Chain.of(offset, semidefinite.exact_factor(from_inside(P)))


def _predict(track: Track, chain: _Chain, step: Step) -> tuple[_Chain, Factor]:
    """Predict one step, keeping track of the coordinates u of the old state, x = mean + L u.

    Return the joint distribution of (new x, old u), and the factor of Cov(old u | new x).
    """

    def with_rows_of_u(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros_like(x)])

    (L, d), F = chain.factor, step.motion.F
    both, rest = predict_jointly(chain.covariance, F, step.motion.Q)
    predicted = _Chain(jax.tree.map(lambda x: with_rows_of_u(matmul(F, x)), chain.offset), both)
    if track.predict_first:
        return predicted, rest
    offset = jax.tree.map(with_rows_of_u, chain.offset)
    unmoved = _Chain.of(offset, Factor(jnp.vstack([L, identity(L)]), d))
    return jax.tree.map(partial(jnp.where, step.first), unmoved, predicted), rest


def _update(space: Space, chain: _Chain, rest: Factor, step: Step) -> tuple[_Chain, Link]:
    """Condition the joint distribution of (predicted x, old u) on the step's measurement.

    Here u are the independent coordinates of a state, x = mean + L u. Return the distribution of
    the filtered x alone, and the smoother's backward step from its u to the old u. `rest` is that
    step's noise: the factor of Cov(old u | new x).
    """
    measurement, n = step.measurement, space.dim
    scales = noise_reaching(step.motion.F, step.motion.Q)

    def apply(chain: _Chain, entries: Entries, careful: bool) -> Update[_Chain]:
        entries = entries.from_inside(matmul(entries.rows**2, scales))
        return _update_chain(step.predicted.belief.covariance, chain, entries, careful)

    variances = jnp.where(chain.offset.loadings is None, ud.variances(chain.factor)[:n], jnp.inf)
    offset, ((both, d), remainder) = collapse_if_many(
        apply, chain, variances, measurement
    ).posterior

    # Make the offset relative to the filtered mean instead of the predicted mean.
    filtered, predicted = step.filtered._mean, step.predicted._mean
    moved = space._residual(filtered.value, predicted.value) + filtered.remainder_from(
        predicted, space
    )
    (own, loadings), shift = offset.rows(slice(n)), offset.rows(slice(n, None))
    own, L = transported(space, predicted.value, moved, own - moved, both[:n])
    remainder = remainder._replace(columns=remainder.columns[:n])
    after = _Chain(Offset(own, loadings), Compensated(Factor(L, d), remainder))
    return after, Link(None, after.frame(filtered.value), shift, both[n:], rest, moved)


def _update_chain(form: Form, chain: _Chain, entries: Entries, careful: bool) -> Update[_Chain]:
    """Return the Kalman update of the joint distribution `chain` of (x, u) by a measurement of x.

    u holds the previous state's independent coordinates, and `entries` is the measurement as
    independent scalar equations. The update uses compensated arithmetic if the filter's predicted
    covariance `form` is ill conditioned, if `careful` is set, or if plain arithmetic would lose
    digits.
    """

    def widened(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros_like(x)], -1)

    measurement, rows, (own, loadings) = entries.measurement, widened(entries.rows), chain.offset
    H = widened(measurement.H)
    error = measurement.error - jnp.where(measurement.observed, matmul(H, own), 0)
    errors = entries.errors - jnp.where(measurement.observed, matmul(rows, own), 0)
    measurement = measurement._replace(H=H, error=error, magnitudes=widened(measurement.magnitudes))
    entries = entries._replace(rows=rows, errors=errors, measurement=measurement)
    shift, updated, score, each = _update_factor(form, chain.covariance, entries, careful)
    if loadings is not None:
        assert each is not None
        loadings = each.carry(rows, loadings)
    return Update(shift, _Chain(Offset(own + shift, loadings), updated), score)


def _update_factor(
    form: Form, P: Compensated, entries: Entries, careful: bool
) -> Update[Compensated]:
    """Return the Kalman update of the covariance factor P by the scalar measurements `entries`.

    It uses compensated arithmetic if the filter's predicted covariance `form` is ill conditioned,
    if `careful` is set, or if plain arithmetic would lose digits or save no time.
    """
    precisely = partial(sequential.update_covariance, P, entries)
    allowed = form.is_quick if isinstance(form, Adaptive) else True

    def carefully() -> Update[Compensated]:
        return sequential.update_mean(*precisely(), entries)

    if careful:
        return carefully()
    if form.by_products and is_large(entries):
        (shift, bare, score, each), accurate = joint.update(Bare(P.factor), entries)
        quick = Update(shift, Compensated.plain(bare.factor), score, each)
        return fast_path(allowed & accurate, quick, carefully)
    bare, gains, accurate = sequential.update_if_ordinary(Bare(P.factor), entries)
    accurate &= allowed & branch_pays(len(P.factor.weights))
    updated, gains = fast_path(accurate, (Compensated.plain(bare.factor), gains), precisely)
    return sequential.update_mean(updated, gains, entries)


def transported(space: Space, x: Array, delta: Array, *changes: Array) -> tuple[Array, ...]:
    """Return J M for each array M of `changes`, which moves M's columns to another tangent space.

    J is the Jacobian of e ↦ (x ⊕ (delta + e)) ⊖ (x ⊕ delta) at e = 0, for the addition ⊕ and the
    residual ⊖ of `space`. In a plain vector space it is the identity.
    """
    for start, J in space._turns(x, delta):
        changes = tuple(transform_rows(each, start, J) for each in changes)
    return changes
