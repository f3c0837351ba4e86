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
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import branch_pays, fast_path, small_fast_path, sweep
from kfjax._linalg import (
    Factor,
    derivative_only,
    epsilon,
    gram,
    identity,
    inverse,
    is_positive,
    matmul,
    ratio,
    root,
    sandwich,
    solve_unit_lower,
    zeroed,
)
from kfjax.filters.kalman.forms.form import Form, Updatable
from kfjax.filters.kalman.records import Entries, Gains, Innovations, Score, Update
from kfjax.likelihood import LOG_TWO_PI, observed_block

Covariance = TypeVar("Covariance", bound=Updatable)
Posterior = TypeVar("Posterior")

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
    shift, each = _shift(gains, entries, lambda j, error: error)
    all_noisy = (entries.are_noisy() | ~entries.measurement.observed).all()
    ordinary = shift, _score(each, gains.used), each, gains.used
    shift, score, each, scored = fast_path(
        all_noisy & branch_pays(len(gains.used)), ordinary, _with_exact_entries, gains, entries
    )
    result = Update(shift, P, score, each)
    if entries.L is None or len(entries.rows) == 1:
        return result
    counted = each._replace(precision=jnp.where(scored, each.precision, 0))
    return _with_derivative_by_exact_correlations(result, entries, counted)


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


def _with_exact_entries(gains: Gains, entries: Entries) -> tuple[Array, Score, Innovations, Array]:
    """Return the mean's shift, the score, the innovations, and a mask of the entries in the score.

    This is the update of the mean that allows for noise-free entries of z.
    An observed entry that isn't in `gains.used` has no innovation variance. If its innovation is
    within the tolerance for rounding, it moves the mean by its gain and isn't scored. Otherwise it
    moves nothing, and the log-likelihood is −inf. A used noise-free entry also isn't scored if its
    standard deviation is below the prediction's rounding error and its innovation is in tolerance.
    """
    (H, _, raw_errors, observed, magnitudes, _), used = entries.measurement, gains.used
    sizes = matmul(jnp.maximum(abs(H), abs(entries.rows)), abs(magnitudes))
    slack = slack_of(sizes + abs(raw_errors) + abs(entries.errors)) + gains.slack
    # An exact entry narrower than the mean's rounding has no meaningful density. Its error is mere
    # rounding, and mustn't magnify a derivative.
    resolved = entries.are_noisy() | (gains.variance > (epsilon(H) * sizes) ** 2)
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
    return shift, Score(distance, normalizer, count), each, scored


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


def gain_matrix(rows: Array, each: Innovations) -> Array:
    """Return the joint Kalman gain (n, m) of the decorrelated entries, from their scalar gains.

    `rows` is their measurement matrix (m, n), and `each` holds their sequential innovations.
    """
    return matmul(each.gain.T, whitening(rows, each.gain))


def slack_of(terms: Array) -> Array:
    """Return √ε · terms: how far a noise-free entry of z may lie from a prediction of no variance.

    `terms` is the size of the prediction's summands, such as Σ |hᵢ xᵢ|. The factor is well above ε,
    since a mean without variance keeps all its past rounding errors.
    """
    return epsilon(terms) ** 0.5 * terms


def whitening(rows: Array, gains: Array) -> Array:
    """Return the matrix (m, m) from the entries' prior errors to their sequential innovations.

    `rows` and `gains`, both (m, n), hold each entry's row of H and its Kalman gain. The innovations
    are uncorrelated, but not scaled to unit variance.
    """
    return solve_unit_lower(matmul(rows, gains.T), identity(gains))


def _with_derivative_by_exact_correlations(
    result: Update[Posterior], entries: Entries, each: Innovations
) -> Update[Posterior]:
    """Return `result` with its derivative by R's entries between noise-free and later sensors.

    Those entries are zero, and no change of L in R = L D Lᵀ can express them leaving zero. The
    values in `result` don't change. It is the update by `entries`, whose innovations are `each`.
    """
    shift, score = result.shift, result.score
    zeros = shift, score.distance, score.log_normalizer, jnp.outer(shift, shift)
    by_shift, by_distance, by_normalizer, by_P = derivative_only(zeros, _effects, entries, each)
    score = Score(score.distance + by_distance, score.log_normalizer + by_normalizer, score.used)
    assert isinstance(result.posterior, Form)
    return Update(shift + by_shift, result.posterior.perturb(by_P), score, each)


def _effects(entries: Entries, each: Innovations) -> tuple[Array, Array, Array, Array]:
    """Return zeros whose derivatives correct the mean's shift, the NIS, the log normalizer and P.

    The derivatives are by the covariances in R between a noise-free entry and a later one. `each`
    holds the sequential innovations of the `entries`.
    """
    rows, r, _, measurement, L = entries
    _, R = observed_block(measurement.error, measurement.noise.cov(), measurement.observed)
    decorrelated = solve_unit_lower(L, solve_unit_lower(L, R).T)
    below = jnp.where(r == 0, jnp.tril(zeroed(decorrelated, jnp.bool_(True)), -1), 0)
    dR, W = below + below.T, whitening(rows, each.gain)
    K, weighted = matmul(each.gain.T, W), matmul(each.error * each.precision, W)
    S_inverse = gram(Factor(W.T, each.precision))
    return (
        -matmul(K, matmul(dR, weighted)),
        -matmul(weighted, dR, weighted),
        -(S_inverse * dR).sum() / 2,
        sandwich(K, dR),
    )
