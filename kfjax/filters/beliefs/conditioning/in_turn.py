"""One entry at a time. This never forms H P Hᵀ + R, in which a vague prior drowns R."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._compiler import sweep
from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    derivative_only,
    epsilon,
    gram,
    identity,
    inverse,
    is_positive,
    matmul,
    sandwich,
    solve_unit_lower,
    zeroed,
)
from kfjax.filters.beliefs.records import Correction, Entries, Stage, Taken
from kfjax.likelihood import LOG_TWO_PI, observed_block


def condition(form: Any, spread: Any, entries: Entries) -> Correction:
    rows, variances, errors, (H, noise, _, observed, mean), L = entries
    # What rounding can leave of a predicted variance, and of an error, that should be zero.
    residue = form.resolution(mean) * (matmul(H * H, form.variances(spread)) + noise.variances())
    slack = 16 * epsilon(mean) * matmul(abs(H), abs(mean))

    def take(carry: tuple[Array, Any], j: Any) -> tuple[Any, Any]:
        shift, spread = carry
        h, r, e = rows[j], variances[j], errors[j] - matmul(rows[j], shift)
        g, s = form.moments(spread, h)
        weight, log_peak = _weigh(e, s, r, observed[j], residue[j], slack[j])
        gain, spread = g * weight, form.condition(spread, h, r, weight)
        variance = jnp.where(observed[j], zeroed(zeroed(s, s < 0) + r, weight == 0), 0)
        taken = Taken(gain, e, weight, slack[j], variance)
        return (shift + gain * e, spread), (taken, log_peak, form.variances(spread))

    start = jnp.zeros_like(mean), spread
    (shift, spread), (taken, log_peaks, left) = sweep(take, start, len(rows))
    sums = shift, (taken.error * taken.weight * taken.error).sum(), log_peaks.sum()
    if L is not None and len(rows) > 1:
        zeros = sums, jnp.zeros(2 * mean.shape, mean.dtype)
        more, change = derivative_only(zeros, _correlation, entries, taken)
        sums, spread = jax.tree.map(jnp.add, sums, more), form.perturb(spread, change)
    stages = Stage(rows[:, None], taken.gain[:, None], taken.weight[:, None], left)
    used, shrinks = taken.weight > 0, variances * taken.weight
    sound = (~used | (form.noise(mean) <= 4 * MOST_LOSS**2 * epsilon(mean) * shrinks)).all()
    return Correction(sums[0], spread, *sums[1:], used.sum(), sound, taken, stages)


def _weigh(
    error: Array, s: Array, r: Array, observed: Array, residue: Array, slack: Array
) -> tuple[Array, Array]:
    """1 / (s + r) and the log of the peak density. What is known exactly gets 0, and 0 or −inf."""
    used = observed & (is_positive(r) | (is_positive(s) & (s > residue)))
    variance = jnp.where(used, zeroed(s, s < 0) + r, 1)
    weight = jnp.where(used, inverse(variance), 0)
    impossible = observed & (error**2 > 16 * residue + slack**2)
    log_peak = -(jnp.log(variance) + LOG_TWO_PI) / 2
    return weight, jnp.where(used | impossible, jnp.where(used, log_peak, -jnp.inf), 0)


def _correlation(entries: Entries, taken: Taken) -> tuple[tuple[Array, Array, Array], Array]:
    """The first-order effect of a covariance between an exact entry and a later one.

    No L can express it. Returns what it adds to the shift, distance and log_peak, and to P.
    """
    rows, r, _, given, L = entries
    _, R = observed_block(given.error, given.noise.cov(), given.observed)
    C = solve_unit_lower(L, solve_unit_lower(L, R).T)
    C = jnp.where(r == 0, jnp.tril(zeroed(C, r == r), -1), 0)
    C += C.T
    W = solve_unit_lower(matmul(rows, taken.gain.T), identity(r))
    K, u = matmul(taken.gain.T, W), matmul(taken.error * taken.weight, W)
    information = gram(Factor(W.T, taken.weight))
    sums = -matmul(K, matmul(C, u)), -matmul(u, C, u), -(information * C).sum() / 2
    return sums, sandwich(K, C)
