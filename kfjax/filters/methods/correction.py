"""The Kalman update for one member: from an error to a shift of the mean and a new covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import sweep
from kfjax._linalg import (
    Factor,
    diagonal,
    epsilon,
    flush,
    ldl,
    matmul,
    semidefinite,
    solve_unit_lower,
)
from kfjax.filters.forms import Form
from kfjax.likelihood import LOG_TWO_PI


class Measurement(NamedTuple):
    """error = H (x − mean) + N(0, R), in the entries that are observed. The others are 0."""

    H: Array
    R: Array
    error: Array
    observed: Array


def correct(form: Form, mean: Array, spread: Any, given: Measurement) -> tuple[Array, Any, Array]:
    """The shift of the mean, the new spread and the log-likelihood.

    It takes one entry at a time, and so never forms H P Hᵀ + R, in which a vague prior drowns R.
    """
    H, R, error, observed = given
    P = form.cov(spread)
    # What rounding can leave of a predicted variance, and of an error, that should be zero.
    residue = form.resolution(P) * (matmul(H * H, diagonal(P)) + diagonal(R))
    slack = 16 * epsilon(P) * matmul(abs(H), abs(mean))
    L, variances = _decorrelate(R, observed)
    rows, errors = solve_unit_lower(L, H), solve_unit_lower(L, error)

    def take(carry: tuple[Array, Any], j: Any) -> tuple[tuple[Array, Any], Array]:
        shift, spread = carry
        h, r, e = rows[j], variances[j], errors[j] - matmul(rows[j], shift)
        g, s = form.moments(spread, h)
        weight, log_density = _weigh(e, s, r, observed[j], residue[j], slack[j])
        return (shift + g * weight * e, form.condition(spread, h, r, weight)), log_density

    (shift, spread), log_densities = sweep(take, (jnp.zeros_like(mean), spread), len(rows))
    return shift, spread, log_densities.sum()


def _decorrelate(R: Array, observed: Array) -> Factor:
    """L diag(r) Lᵀ of R's observed block. Missing entries are left uncorrelated with the rest."""
    inflation = semidefinite.needed_inflation(R)
    kept = (observed & observed[:, None]) | jnp.eye(len(R), dtype=bool)
    L, r = ldl(jnp.where(kept, semidefinite.inflate(R, inflation), 0))
    return Factor(L, flush(r, 4 * inflation * diagonal(R)))


def _weigh(
    error: Array, s: Array, r: Array, observed: Array, residue: Array, slack: Array
) -> tuple[Array, Array]:
    """1 / (s + r) and the log-density of one error. What is known exactly gets 0, and 0 or −inf."""
    used = observed & ((r > 0) | (s > residue))
    variance = jnp.where(used, jnp.where(s < 0, 0, s) + r, 1)
    weight = jnp.where(used, 1 / variance, 0)
    impossible = observed & (error**2 > 16 * residue + slack**2)
    log_density = -(error * weight * error + jnp.log(variance) + LOG_TWO_PI) / 2
    return weight, jnp.where(used, log_density, jnp.where(impossible, -jnp.inf, 0))
