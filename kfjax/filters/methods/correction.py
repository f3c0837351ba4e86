"""The Kalman update for one member: from an error to a shift of the mean and a new covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import LARGE, map_members, sweep
from kfjax._linalg import (
    Factor,
    diagonal,
    epsilon,
    flush,
    identity,
    ldl,
    matmul,
    mirror,
    semidefinite,
    solve_unit_lower,
)
from kfjax.filters.forms import Form, covariance
from kfjax.likelihood import LOG_TWO_PI, observed_block


class Measurement(NamedTuple):
    """error = H (x − mean) + N(0, R), in the entries that are observed. The others are 0."""

    H: Array
    R: Array
    error: Array
    observed: Array


class _Entry(NamedTuple):
    """One measurement, or a vector of them, made independent of those before it.

    Attributes:
        noise: Its variance in R.
        residue: What rounding can leave of a predicted variance that should be zero.
        slack: And of an error that should be.
    """

    observed: Array
    noise: Array
    residue: Array
    slack: Array

    def weigh(self, error: Array, variance: Array, resolved: Array) -> tuple[Array, Array]:
        """1 / variance and the log-density. What is known exactly gets 0, and 0 or −inf."""
        used = self.observed & ((self.noise > 0) | resolved)
        variance = jnp.where(used, variance, 1)
        weight = jnp.where(used, 1 / variance, 0)
        impossible = self.observed & (error**2 > 16 * self.residue + self.slack**2)
        log_density = -(error * weight * error + jnp.log(variance) + LOG_TWO_PI) / 2
        return weight, jnp.where(used, log_density, jnp.where(impossible, -jnp.inf, 0))


def correct(form: Form, mean: Array, spread: Any, given: Measurement) -> tuple[Array, Any, Array]:
    """The shift of the mean, the new spread and the log-likelihood."""
    H, R, _, _ = given
    P = form.cov(spread)
    residue = form.resolution(P) * (matmul(H * H, diagonal(P)) + diagonal(R))
    slack = 16 * epsilon(P) * matmul(abs(H), abs(mean))
    if form is covariance and len(P) >= LARGE:
        return _all_at_once(P, given, residue, slack)
    return _one_at_a_time(form, spread, given, residue, slack)


def _decorrelate(R: Array, observed: Array) -> Factor:
    """L diag(r) Lᵀ of R's observed block. Missing entries are left uncorrelated with the rest."""
    inflation = semidefinite.needed_inflation(R)
    kept = (observed & observed[:, None]) | jnp.eye(len(R), dtype=bool)
    L, r = ldl(jnp.where(kept, semidefinite.inflate(R, inflation), 0))
    return Factor(L, flush(r, 4 * inflation * diagonal(R)))


def _one_at_a_time(
    form: Form, spread: Any, given: Measurement, residue: Array, slack: Array
) -> tuple[Array, Any, Array]:
    """It never forms H P Hᵀ + R, in which a vague prior would drown R."""
    L, variances = _decorrelate(given.R, given.observed)
    rows, errors = solve_unit_lower(L, given.H), solve_unit_lower(L, given.error)

    def take(carry: tuple[Array, Any], j: Any) -> tuple[tuple[Array, Any], Array]:
        shift, spread = carry
        h, r, e = rows[j], variances[j], errors[j] - matmul(rows[j], shift)
        g, s = form.moments(spread, h)
        entry = _Entry(given.observed[j], r, residue[j], slack[j])
        weight, log_density = entry.weigh(e, jnp.where(s < 0, 0, s) + r, s > residue[j])
        return (shift + g * weight * e, form.condition(spread, h, r, weight)), log_density

    (shift, spread), log_densities = sweep(take, (jnp.zeros_like(rows[0]), spread), len(rows))
    return shift, spread, log_densities.sum()


def _all_at_once(
    P: Array, given: Measurement, residue: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """With many states, a few matrix products are far faster than a pass over P for each row."""
    H, R, error, observed = given
    G = matmul(P, H.T)
    small = matmul(H, G), R, error, observed, residue, slack
    inverse, exact, log_likelihood = map_members(_invert, small, [0] * len(small), len(R))
    K = matmul(G, inverse)
    return matmul(K, error), covariance.apply_gain(P, K, G, H, R, exact), log_likelihood


def _invert(
    projected: Array, R: Array, error: Array, observed: Array, residue: Array, slack: Array
) -> tuple[Array, Array, Array]:
    """(H P Hᵀ + R)⁻¹ of the entries that count, whether any is exact, and the log-likelihood."""
    noise = _decorrelate(R, observed).weights
    _, S = observed_block(error, mirror(projected) + R, observed)
    least = jnp.where(noise > 0, jnp.maximum(noise, 2 * epsilon(S) * diagonal(S)), residue)
    L, s = ldl(S, jnp.where(noise > 0, least / 2, least))
    A = solve_unit_lower(L, identity(L))
    weights, log_densities = _Entry(observed, noise, residue, slack).weigh(
        matmul(A, error), jnp.where(s < least / 2, least, s), s > least
    )
    return matmul(A.T * weights, A), (observed & (noise == 0)).any(), log_densities.sum()
