"""All entries together, by matrix products. It is sound unless H P Hᵀ + R is nearly singular.

It needs more of a form: `cross` is H P, and `condition_all` the new spread and whether it is sound.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import alone
from kfjax._linalg import identity, inverse, matmul, quick_ldl, solve_unit_lower
from kfjax.filters.beliefs.records import Correction, Entries, Stage, Taken
from kfjax.likelihood import LOG_TWO_PI, observed_block


def condition(form: Any, spread: Any, entries: Entries) -> Correction:
    H, noise, error, observed, _ = entries.given
    H, (error, R) = jnp.where(observed[:, None], H, 0), observed_block(error, noise.cov(), observed)
    W, d, sound = alone(_whitening, (form.project(spread, H) + R,), len(R))
    weights = jnp.where(observed, inverse(d), 0)
    each, errors = matmul(W, form.cross(spread, H)) * weights[:, None], matmul(W, error)
    gains = matmul(W.T, each)
    spread, kept = form.condition_all(spread, H, R, gains)
    return Correction(
        matmul(errors, each),
        spread,
        distance=matmul(errors * weights, errors),
        log_peak=-jnp.where(observed, jnp.log(d) + LOG_TWO_PI, 0).sum() / 2,
        entries=observed.sum(),
        sound=sound & kept & noise.is_definite(observed),
        taken=Taken(each, errors, weights, jnp.zeros_like(d), jnp.where(observed, d, 0)),
        stages=Stage(H[None], gains[None], weights[None], form.variances(spread)[None]),
    )


def _whitening(S: Array) -> tuple[Array, Array, Array]:
    """W and d with W S Wᵀ = diag(d), and whether they have kept their digits."""
    (L, d), sound = quick_ldl(S)
    return solve_unit_lower(L, identity(L)), d, sound
