"""The sequential Kalman update, which takes the entries of z one at a time.

For an entry with the row h, the noise variance r and the innovation e:

    s = hᵀ P h + r        the innovation variance
    k = P h / s           the Kalman gain
    x ← x + k e
    P ← P − k s kᵀ        as each of the `forms` computes it

It never forms H P Hᵀ + R, in which a vague prior would drown R, and it takes any model. A missing
entry gets 1 / s = 0, so its gain is zero and it adds nothing to the log-likelihood.

A *redundant* entry is exact, and known already, as a constraint is after its first step. It adds
nothing either. But rounding lets the estimate drift from it, until it would seem to have a variance
or to be contradicted. So x and P are projected back onto it.
"""

from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import small_fast_path, sweep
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
from kfjax.filters.kalman.forms.form import Updatable
from kfjax.filters.kalman.records import Entries, Innovations, Score, Update
from kfjax.likelihood import LOG_TWO_PI, observed_block

Covariance = TypeVar("Covariance", bound=Updatable)

# An entry that rounding alone has given a variance may lie this many deviations off.
_DEVIATIONS_OF_SLACK = 4
# The mean moves this share of the way to a redundant entry. All of it can make a filter unstable.
_PULL = 1 / 64


def update(P: Covariance, entries: Entries, projects: bool = True) -> Update[Covariance]:
    """Update with one scalar entry of z at a time, starting from the covariance P.

    Return the mean's shift, the new covariance, the likelihood terms and each entry's innovation.
    Without `projects`, the drift from redundant entries stays.
    """
    prior, (H, noise, _, observed, magnitudes, blur) = P, entries.measurement
    blur = jnp.zeros_like(entries.variances) if blur is None else blur
    noisy = is_positive(entries.variances - blur)
    least = P.resolution() * noise.variances() + blur
    sizes = matmul(jnp.maximum(abs(H), abs(entries.rows)), abs(magnitudes))
    spacings = epsilon(H) * sizes  # the rounding errors of the entries' predictions

    def take_entry(
        carry: tuple[Array, Covariance], j: Array
    ) -> tuple[tuple[Array, Covariance], tuple[Array, ...]]:
        shift, P = carry
        h, r = entries.rows[j], entries.variances[j]
        error = entries.errors[j] - matmul(h, shift)
        Ph, hPh = P.along(h)
        s = zeroed(hPh, hPh < 0) + r
        # An exact entry with no more variance than rounding leaves can't move the estimate.
        residue = P.resolution() * P.terms_along(H[j], prior) + least[j]
        used = observed[j] & (noisy[j] | (is_positive(s) & (s > residue)))
        precision = jnp.where(used, inverse(jnp.where(used, s, 1)), 0)
        gain = Ph * precision

        variance = jnp.where(observed[j], zeroed(s, ~used), 0)
        record = gain, error, variance, precision
        # An exact entry narrower than the mean's rounding has no meaningful density. Its error is
        # mere rounding, and mustn't magnify a derivative.
        resolved = noisy[j] | (s > spacings[j] ** 2)
        gain = jnp.where(resolved, gain, lax.stop_gradient(gain))
        return (shift + gain * error, P.update(h, r, precision)), (*record, residue, used, resolved)

    start = jnp.zeros_like(magnitudes), P
    (shift, P), (*records, residues, used, resolved) = sweep(take_entry, start, len(H))
    terms = sizes + abs(entries.measurement.error) + abs(entries.errors)
    each = Innovations._make([*records, slack_of(terms) + _DEVIATIONS_OF_SLACK * root(residues)])
    if projects:
        redundant = observed & ~used
        project = partial(_projected, shift, P, prior.variances(), entries.rows, each, redundant)
        shift, P = small_fast_path(len(shift), ~redundant.any(), (shift, P), project)
    result = Update(shift, P, _score(entries, each, used, resolved), each)
    if entries.L is None or len(H) == 1:
        return result
    return _with_derivative_by_exact_correlations(result, entries, each)


def _projected(
    shift: Array, P: Covariance, variances: Array, rows: Array, each: Innovations, redundant: Array
) -> tuple[Array, Covariance]:
    """Return the mean's shift and P, without their drift from the `redundant` entries.

    The way to each entry is the shortest, in units of the deviations that the states' `variances`
    give. Both move by the average of those ways, since several entries may say the same.
    """
    variances, rows, each = lax.stop_gradient((variances, rows, each))
    directions = jnp.where(redundant[:, None], rows * variances, 0)
    lengths = (directions * rows).sum(1, keepdims=True)
    gain = ratio(directions, lengths * redundant.sum(dtype=rows.dtype)).T
    drift = jnp.where(abs(each.error) <= each.slack, each.error, 0)
    projected = P.transformed(identity(variances) - matmul(gain, rows))
    return shift + _PULL * matmul(gain, drift), projected


def gain_matrix(rows: Array, each: Innovations) -> Array:
    """Return the joint Kalman gain (n, m) of the decorrelated entries, from their scalar gains.

    `rows` is their measurement matrix (m, n), and `each` holds their sequential innovations.
    """
    return matmul(each.gain.T, whitening(rows, each.gain))


def slack_of(terms: Array) -> Array:
    """Return how far a noise-free entry of z may lie from a prediction that has no variance.

    `terms` is the summed magnitude of the prediction's terms. The tolerance is √ε times that, since
    a mean without variance keeps all its past rounding errors.
    """
    return epsilon(terms) ** 0.5 * terms


def _score(entries: Entries, each: Innovations, used: Array, resolved: Array) -> Score:
    """Return the NIS, the log normalizer and the number of entries that count in the likelihood.

    `used` marks the entries that updated the estimate, and `resolved` those whose variance isn't
    lost in rounding. An entry without variance adds 0, or −inf if it contradicts its prediction.
    """
    _, error, s, precision, slack = each
    explained = abs(error) <= slack
    scored, impossible = used & (resolved | ~explained), entries.measurement.observed & ~explained

    normalizers = -(jnp.log(jnp.where(used, s, 1)) + LOG_TWO_PI) / 2
    normalizers = jnp.where(scored | impossible, jnp.where(scored, normalizers, -jnp.inf), 0)
    distances = jnp.where(scored, error * precision * error, 0)
    return Score(distances.sum(), normalizers.sum(), scored.sum())


def whitening(rows: Array, gains: Array) -> Array:
    """Return the matrix (m, m) from the entries' prior errors to their sequential innovations.

    `rows` and `gains`, both (m, n), hold each entry's row of H and its Kalman gain. The innovations
    are uncorrelated, but not scaled to unit variance.
    """
    return solve_unit_lower(matmul(rows, gains.T), identity(gains))


def _with_derivative_by_exact_correlations(
    result: Update[Covariance], entries: Entries, each: Innovations
) -> Update[Covariance]:
    """Return `result` with its derivative by R's entries between noise-free and later sensors.

    Those entries are zero, and no change of L in R = L D Lᵀ can express them leaving zero. The
    values in `result` don't change.
    """
    shift, score = result.shift, result.score
    zeros = shift, score.distance, score.log_normalizer, jnp.outer(shift, shift)
    by_shift, by_distance, by_normalizer, by_P = derivative_only(zeros, _effects, entries, each)
    score = Score(score.distance + by_distance, score.log_normalizer + by_normalizer, score.used)
    return Update(shift + by_shift, result.posterior.perturb(by_P), score, each)


def _effects(entries: Entries, each: Innovations) -> tuple[Array, Array, Array, Array]:
    """Return zeros whose derivatives correct the mean's shift, the NIS, the log normalizer and P.

    The derivatives are by the covariances in R between a noise-free entry and a later one.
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
