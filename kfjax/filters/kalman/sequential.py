"""The sequential Kalman update, which takes the entries of z one at a time.

For an entry with the row h, the noise variance r and the innovation e:

    s = hᵀ P h + r        the innovation variance
    k = P h / s           the Kalman gain
    x ← x + k e
    P ← P − k s kᵀ        as each of the `forms` computes it

The gains and P don't depend on the values of z. So `update_covariance` takes all entries first, and
`update_mean` follows.

It never forms H P Hᵀ + R, in which a vague prior would drown R, and it takes any model. A missing
entry gets 1 / s = 0, so its gain is zero and it adds nothing to the log-likelihood.

A *redundant* entry is exact, and known already, as a constraint is after its first step. It adds
nothing either. But rounding lets the estimate drift from it, until it would seem to have a variance
or to be contradicted. So x and P are projected back onto it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import branch_pays, fast_path, small_fast_path, sweep
from kfjax._linalg import (
    derivative_only,
    epsilon,
    identity,
    inverse,
    is_positive,
    matmul,
    ratio,
    root,
    zeroed,
)
from kfjax.filters.kalman import exact_correlations
from kfjax.filters.kalman.forms.form import Updatable
from kfjax.filters.kalman.records import Entries, Gains, Innovations, Score, Update
from kfjax.likelihood import LOG_TWO_PI

Covariance = TypeVar("Covariance", bound=Updatable)
Posterior = TypeVar("Posterior", bound=Any)  # It has the method `perturb` of a `Form`.

# An entry that rounding alone has given a variance may lie this many deviations off.
_DEVIATIONS_OF_SLACK = 4
# The mean moves this share of the way to a redundant entry. All of it can make a filter unstable.
_PULL = 1 / 64


def update(P: Covariance, entries: Entries, projects: bool = True) -> Update[Covariance]:
    """Return the Kalman update from the covariance P, taking one scalar entry of z at a time.

    A noise-free entry whose prediction has no variance either is skipped. With `projects`, P is
    then projected to have no variance along its row, and the mean is moved a little toward
    satisfying it, so that rounding errors don't accumulate.
    """
    return update_mean(*update_covariance(P, entries, projects), entries)


def update_covariance(
    P: Covariance, entries: Entries, projects: bool = True
) -> tuple[Covariance, Gains]:
    """Return P updated by one scalar entry at a time, and the gains. Neither depends on z's values.

    An entry is skipped if it is missing, or has no noise and no innovation variance beyond
    rounding. In the second case, `projects` removes from P the variance that rounding left along
    its row, and gives the entry a small gain that corrects the mean's drift.
    """
    prior, (H, noise, _, observed, _, blur) = P, entries.measurement
    least = P.resolution() * noise.variances() + (0 if blur is None else blur)
    noisy = entries.are_noisy()

    def judge(P: Covariance, j: Array, s: Array) -> tuple[Array, Array]:
        # An exact entry with no more variance than rounding leaves can't move the estimate.
        residue = P.resolution() * P.terms_along(H[j], prior) + least[j]
        return noisy[j] | (is_positive(s) & (s > residue)), _DEVIATIONS_OF_SLACK * root(residue)

    P, gains = _each_entry(P, entries, judge)
    if not projects:
        return P, gains
    redundant = observed & ~gains.used
    project = partial(_projected, P, gains, prior.variances(), entries.rows, redundant)
    return small_fast_path(H.shape[1], ~redundant.any(), (P, gains), project)


def update_if_ordinary(P: Covariance, entries: Entries) -> tuple[Covariance, Gains, Array]:
    """Return P updated by one scalar entry at a time, the gains, and whether those are valid.

    Noise-free entries get no special handling. The result is valid if each observed entry has a
    noise variance r > 0 and an innovation variance of at most r / (8 ε).
    """
    P, gains = _each_entry(P, entries, lambda P, j, s: (is_positive(s), jnp.zeros_like(s)))
    mild = 8 * epsilon(gains.variance) * gains.variance <= entries.variances
    return P, gains, (entries.are_noisy() & mild | ~entries.measurement.observed).all()


def _each_entry(
    P: Covariance,
    entries: Entries,
    judge: Callable[[Covariance, Array, Array], tuple[Array, Array]],
) -> tuple[Covariance, Gains]:
    """Return P after a scalar Kalman update by each of the `entries` in turn, and their gains.

    `judge(P, j, s)` gets the current P and the innovation variance s of entry j. It returns whether
    to use the entry, and the largest innovation that rounding can explain, which becomes the gains'
    `slack`. A missing or unused entry has a gain of 0 and leaves P unchanged.
    """

    def take_entry(P: Covariance, j: Array) -> tuple[Covariance, Gains]:
        h, r, observed = entries.rows[j], entries.variances[j], entries.measurement.observed[j]
        Ph, hPh = P.along(h)
        s = zeroed(hPh, hPh < 0) + r
        is_new, slack = judge(P, j, s)
        used = observed & is_new
        precision = jnp.where(used, inverse(jnp.where(used, s, 1)), 0)
        variance = jnp.where(observed, zeroed(s, ~used), 0)
        return P.update(h, r, precision), Gains(Ph * precision, variance, precision, used, slack)

    return sweep(take_entry, P, len(entries.rows))


def update_mean(P: Posterior, gains: Gains, entries: Entries) -> Update[Posterior]:
    """Return the `Update` with the mean's shift, the score and the innovations of the `entries`.

    P is the covariance already updated by them, and `gains` are the scalar gains of that update.
    """
    coupling = None
    if entries.unseen is not None:
        counts = _are_resolved(gains, entries)
        gains, coupling, by_P = exact_correlations.corrected(
            gains, entries.rows, entries.unseen, counts
        )
        told = derivative_only(entries.errors, matmul, coupling, entries.errors)
        entries, P = entries._replace(errors=entries.errors - told), P.perturb(by_P)
    shift, each = _shift(gains, entries, lambda j, error: error)
    all_noisy = (entries.are_noisy() | ~entries.measurement.observed).all()
    ordinary = shift, _score(each, gains.used), each
    shift, score, each = fast_path(
        all_noisy & branch_pays(len(gains.used)), ordinary, _with_exact_entries, gains, entries
    )
    return Update(shift, P, score, each._replace(coupling=coupling))


def _shift(
    gains: Gains, entries: Entries, counted: Callable[[Array, Array], Array]
) -> tuple[Array, Innovations]:
    """Return the mean's total change, and the innovations, from updating by each entry in turn.

    Entry j moves the mean by gains.gain[j] · counted(j, e), where e is its innovation given the
    earlier entries.
    """

    def take_entry(shift: Array, j: Array) -> tuple[Array, Array]:
        error = entries.errors[j] - matmul(entries.rows[j], shift)
        return shift + gains.gain[j] * counted(j, error), error

    shift, errors = sweep(take_entry, jnp.zeros_like(gains.gain[0]), len(entries.rows))
    return shift, Innovations(gains.gain, errors, gains.variance, gains.precision, gains.slack)


def _score(each: Innovations, scored: Array) -> Score:
    """Return the NIS Σ e² / s, the sum −Σ log(2π s) / 2 and the count of the `scored` entries.

    `each` holds each entry's innovation e and its variance s, and `scored` is a boolean mask.
    """
    normalizers = -(jnp.log(jnp.where(scored, each.variance, 1)) + LOG_TWO_PI) / 2
    distances = jnp.where(scored, each.error * each.precision * each.error, 0)
    return Score(distances.sum(), jnp.where(scored, normalizers, 0).sum(), scored.sum())


def _with_exact_entries(gains: Gains, entries: Entries) -> tuple[Array, Score, Innovations]:
    """Return the mean's shift, the score and the innovations.

    This is the update of the mean that allows for noise-free entries of z.
    An observed entry that isn't in `gains.used` has no innovation variance. If its innovation is
    within the tolerance for rounding, it moves the mean by its gain and isn't scored. Otherwise it
    moves nothing, and the log-likelihood is −inf. A used noise-free entry also isn't scored if its
    standard deviation is below the prediction's rounding error and its innovation is in tolerance.
    """
    (_, _, raw_errors, observed, *_), used = entries.measurement, gains.used
    slack = slack_of(_sizes(entries) + abs(raw_errors) + abs(entries.errors)) + gains.slack
    resolved = _are_resolved(gains, entries)
    gain = jnp.where(resolved[:, None], gains.gain, lax.stop_gradient(gains.gain))

    def counted(j: Array, error: Array) -> Array:
        drift = jnp.where(abs(error) <= slack[j], lax.stop_gradient(error), 0)
        return jnp.where(used[j], error, drift)

    shift, each = _shift(gains._replace(gain=gain), entries, counted)
    each = each._replace(gain=jnp.where(used[:, None], gains.gain, 0), slack=slack)
    explained = abs(each.error) <= slack
    scored = used & (resolved | ~explained)
    distance, normalizer, count = _score(each, scored)
    normalizer = jnp.where((observed & ~used & ~explained).any(), -jnp.inf, normalizer)
    return shift, Score(distance, normalizer, count), each


def _are_resolved(gains: Gains, entries: Entries) -> Array:
    """Return whether each entry has noise, or a deviation above the rounding of its prediction.

    Any other has no meaningful density. Its error is mere rounding, and mustn't magnify a
    derivative.
    """
    return entries.are_noisy() | (gains.variance > (epsilon(entries.rows) * _sizes(entries)) ** 2)


def _sizes(entries: Entries) -> Array:
    """Return the size Σ |hᵢ xᵢ| of the summands of each entry's prediction."""
    H, magnitudes = entries.measurement.H, entries.measurement.magnitudes
    return matmul(jnp.maximum(abs(H), abs(entries.rows)), abs(magnitudes))


def _projected(
    P: Covariance, gains: Gains, variances: Array, rows: Array, redundant: Array
) -> tuple[Covariance, Gains]:
    """Return A P Aᵀ and adjusted gains, which undo the drift from constraints that already hold.

    `redundant` marks the k rows h of `rows` that are measured without noise and already known
    exactly. With V = diag(`variances`), each has w = V h / (k hᵀ V h), and A = I − Σ w hᵀ. Its gain
    grows by `_PULL` · w, which moves the mean a little toward the constraint.
    """
    variances, rows = lax.stop_gradient((variances, rows))
    directions = jnp.where(redundant[:, None], rows * variances, 0)
    lengths = (directions * rows).sum(1, keepdims=True)
    ways = ratio(directions, lengths * redundant.sum(dtype=rows.dtype))
    projected = P.transformed(identity(variances) - matmul(ways.T, rows))
    return projected, gains._replace(gain=gains.gain + _PULL * ways)


def slack_of(terms: Array) -> Array:
    """Return √ε · terms: how far a noise-free entry of z may lie from a prediction of no variance.

    `terms` is the size of the prediction's summands, such as Σ |hᵢ xᵢ|. The factor is well above ε,
    since a mean without variance keeps all its past rounding errors.
    """
    return epsilon(terms) ** 0.5 * terms
