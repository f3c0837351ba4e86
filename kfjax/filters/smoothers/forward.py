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
from kfjax._linalg import (
    Factor,
    downdated,
    from_inside,
    gram,
    identity,
    matmul,
    semidefinite,
    transform_rows,
)
from kfjax.filters.kalman.forms import Adaptive, Full, ud
from kfjax.filters.kalman.forms.factored import UD, Factored
from kfjax.filters.kalman.records import Entries, Update
from kfjax.filters.kalman.smoothing import predict_jointly
from kfjax.filters.kalman.update import collapse_if_many, is_large, update_covariance
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.runs.loop import Step, Track, filter_track
from kfjax.spaces import Space

Record = TypeVar("Record")


class Frame(NamedTuple):
    """The map from independent Gaussian coordinates u to the state.

    It is x = mean + offsets · (1, δ) + L u, where δ holds any diffuse initial states.
    """

    mean: Array
    offsets: Array
    L: Array


class Link(NamedTuple):
    """One backward step of the smoother, on the independent coordinates u of x = mean + L u.

    (u before) = shifts · (1, δ) + gain · (u after) + N(0, rest), for any diffuse initial states δ.

    Attributes:
        before: The map from u to the state before the step, or None if it wasn't asked for.
        after: The map from u to the state after the step's update.
        moved: The filtered mean minus the predicted mean.
    """

    before: Frame | None
    after: Frame
    shifts: Array
    gain: Array
    rest: Factor
    moved: Array


class End(NamedTuple):
    """What the smoother's backward pass starts from, at the last step.

    Attributes:
        space: The space of the states.
        weights: The variances of the independent coordinates u of the last state, mean + L u.
        diffuse: After a diffuse start, the mean and covariance factor of the unknown first states.
    """

    space: Space
    weights: Array
    diffuse: tuple[Array, Factor] | None


class _Chain(NamedTuple):
    """The state as x = mean + offsets · (1, δ) + L u, with independent u and diffuse states δ.

    `factor` holds L and the variances of u. After a prediction, both arrays have further rows,
    which give the previous step's u in the same way.
    """

    offsets: Array
    factor: Factor

    def frame(self, mean: Array) -> Frame:
        return Frame(mean, self.offsets, self.factor.columns)


class _Joint(NamedTuple):
    """The joint covariance factor of the state and of u, where the previous state is mean + L u.

    It has the methods that a measurement update calls, and need not stay triangular.
    """

    factor: Factor

    def variances(self) -> Array:
        return ud.variances(self.factor)

    def along(self, h: Array) -> tuple[Array, Array]:
        return ud.along(self.factor, h)

    def update(self, h: Array, r: Array, precision: Array) -> "_Joint":
        return _Joint(ud.update(self.factor, h, r, precision))

    def transformed(self, A: Array) -> "_Joint":
        return _Joint(self.factor._replace(columns=matmul(A, self.factor.columns)))

    def terms_along(self, h: Array, prior: "_Joint") -> Array:
        return ud.terms_along(self.factor, h, prior.factor)

    def resolution(self) -> float:
        return ud.resolution(self.factor.weights)

    def project(self, H: Array) -> Array:
        return gram(Factor(matmul(H, self.factor.columns), self.factor.weights))

    def cross(self, H: Array) -> Array:
        L, d = self.factor
        return matmul(matmul(H, L) * d, L.T)

    def update_jointly(self, H: Array, R: Array, K: Array) -> tuple["_Joint", Array]:
        factor, accurate = downdated(self.factor, H, R, K.T)
        return _Joint(factor), accurate


def forward(
    faults: Faults, track: Track, record: Callable[[Step], Record], pairs: bool = False
) -> tuple[GaussianState, Array, Record, Link, End]:
    """Filter a track, and collect what the Rauch-Tung-Striebel backward pass needs.

    Return the last state, the log-likelihood, each step's `record(step)`, each step's backward
    transition (`Link`), and the distribution that the backward pass starts from (`End`).

    Args:
        pairs: Whether each link can also give the state before its step, for lag-one covariances.
    """
    assert isinstance(track.method, GaussianMethod)
    track.method._refuse_constraints("Smoothing")

    def extend(
        memory: tuple[_Chain, Array], step: Step
    ) -> tuple[tuple[_Chain, Array], tuple[Record, Link]]:
        before, first = memory
        predicted, rest = _predict(track, before, step)
        first = jnp.where(step.first, predicted.offsets[: len(first)], first)
        after, link = _update(track.space, predicted, rest, step)
        link = link._replace(before=before.frame(step.before.mean) if pairs else None)
        return (after, first), (record(step), link)

    start = _begin(track)
    memory = start, jnp.zeros_like(start.offsets)
    state, total, (records, links), (last, first) = filter_track(faults, track, extend, memory)
    # Only what reaches the first step must be known: a singular F may lose a state before it.
    diffuse = state.belief.diffuse and state.belief.diffuse.first_states(faults, first[:, 1:])
    return state, total, records, links, End(track.space, last.factor.weights, diffuse)


def _begin(track: Track) -> _Chain:
    """Return the initial state as a covariance factor and its dependence on any diffuse states.

    A continued run's own factors are reused, if it has any.
    """
    covariance, diffuse = track.start.belief
    P = covariance.matrix()
    offsets = jnp.zeros_like(P[:, :1])
    if diffuse is not None:
        offsets = jnp.hstack([offsets, diffuse.loadings()])
    continued = isinstance(track.initial, GaussianState)
    if continued and not isinstance(covariance, Full):
        factors = covariance.as_factors() if isinstance(covariance, Adaptive) else covariance
        assert isinstance(factors, Factored)
        L, d = factors.triangle()
        return _Chain(offsets, UD(factors.unseen, L, from_inside(d)).factor())
    P = P if continued else semidefinite.symmetrize(track.initial.cov)
    return _Chain(offsets, semidefinite.exact_factor(from_inside(P)))


def _predict(track: Track, chain: _Chain, step: Step) -> tuple[_Chain, Factor]:
    """Predict one step, keeping track of the coordinates u of the old state, x = mean + L u.

    Return the joint distribution of (new x, old u), and the factor of Cov(old u | new x).
    """
    (L, d), F = chain.factor, step.motion.F
    joint, rest = predict_jointly(chain.factor, F, step.motion.Q)
    offsets = matmul(F, chain.offsets)
    if not track.predict_first:
        unmoved = chain.offsets, Factor(jnp.vstack([L, identity(L)]), d)
        offsets, joint = jax.tree.map(partial(jnp.where, step.first), unmoved, (offsets, joint))
    return _Chain(jnp.vstack([offsets, jnp.zeros_like(offsets)]), joint), rest


def _update(space: Space, chain: _Chain, rest: Factor, step: Step) -> tuple[_Chain, Link]:
    """Condition the joint distribution of (predicted x, old u) on the step's measurement.

    Here u are the independent coordinates of a state, x = mean + L u. Return the distribution of
    the filtered x alone, and the smoother's backward step from its u to the old u. `rest` is that
    step's noise: the factor of Cov(old u | new x).
    """
    measurement, n = step.measurement, space.dim
    measurement = measurement._replace(noise=measurement.noise.from_inside())
    apply = partial(_update_chain, step.filtered.belief.covariance.by_products)
    variances = jnp.where(chain.offsets.shape[1] > 1, jnp.inf, ud.variances(chain.factor)[:n])
    offsets, (joint, d) = collapse_if_many(apply, chain, variances, measurement).posterior

    # Make the offsets relative to the filtered mean instead of the predicted mean.
    filtered, predicted = step.filtered._mean, step.predicted._mean
    moved = space._residual(filtered.value, predicted.value) + filtered.remainder_from(predicted)
    own = offsets[:n] - jnp.outer(moved, jnp.arange(offsets.shape[1]) == 0)
    own, L = transported(space, predicted.value, moved, own, joint[:n])
    after = _Chain(own, Factor(L, d))
    return after, Link(None, after.frame(filtered.value), offsets[n:], joint[n:], rest, moved)


def _update_chain(
    by_products: bool, chain: _Chain, entries: Entries, careful: bool
) -> Update[_Chain]:
    """Return the joint update of x and the previous state's coordinates u by a measurement of x.

    A large measurement is taken all at once by matrix products, if `by_products` allows it and
    `careful` doesn't forbid it. Otherwise its entries are taken one by one.
    """

    def widened(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros_like(x)], -1)

    measurement, rows, own = entries.measurement, widened(entries.rows), chain.offsets[:, 0]
    H = widened(measurement.H)
    error = measurement.error - jnp.where(measurement.observed, matmul(H, own), 0)
    errors = entries.errors - jnp.where(measurement.observed, matmul(rows, own), 0)
    measurement = measurement._replace(H=H, error=error, magnitudes=widened(measurement.magnitudes))
    joint = by_products and not careful and is_large(entries)
    entries = Entries(rows, entries.variances, errors, measurement, None)
    shift, updated, score, each = update_covariance(_Joint(chain.factor), entries, joint)
    offsets = (own + shift)[:, None]
    if chain.offsets.shape[1] > 1:
        assert each is not None
        offsets = jnp.hstack([offsets, each.carry(rows, chain.offsets[:, 1:])])
    return Update(shift, _Chain(offsets, updated.factor), score)


def transported(space: Space, x: Array, delta: Array, *changes: Array) -> tuple[Array, ...]:
    """Map small `changes` of delta to the tangent coordinates at the point x + delta.

    In a plain vector space they stay as they are.
    """
    for start, J in space._turns(x, delta):
        changes = tuple(transform_rows(each, start, J) for each in changes)
    return changes
