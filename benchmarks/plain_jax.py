"""Filters as one would write them by hand for speed, in nothing but JAX.

Small products and inverses are elementwise, so that XLA fuses them and calls no library.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special

ELEMENTWISE_PRODUCT, ELEMENTWISE_INVERSE = 12, 4  # rows


def product(A, B, *more):
    small = max(*A.shape, *B.shape) <= ELEMENTWISE_PRODUCT
    AB = (A[:, :, None] * B[None]).sum(1) if small else A @ B
    return product(AB, *more) if more else AB


def inverse_and_log_determinant(S):
    if len(S) > ELEMENTWISE_INVERSE:
        root = jnp.linalg.cholesky(S)
        return linalg.cho_solve((root, True), jnp.eye(len(S))), 2 * jnp.log(jnp.diag(root)).sum()
    rows, log_determinant = jnp.hstack([S, jnp.eye(len(S))]), 0
    for k in range(len(S)):  # Gauss-Jordan elimination
        log_determinant += jnp.log(rows[k, k])
        pivot_row = rows[k] / rows[k, k]
        is_pivot = np.arange(len(S))[:, None] == k
        rows = jnp.where(is_pivot, pivot_row, rows - rows[:, k, None] * pivot_row)
    return rows[:, len(S) :], log_determinant


def kalman_step(F, Q, H, R, x, P, z):
    """The next x and P, the log-likelihood of z, and what a smoother needs. Vectors are columns."""
    x, P = product(F, x), product(F, P, F.T) + Q
    error, HP = z[:, None] - product(H, x), product(H, P)
    S_inverse, log_determinant = inverse_and_log_determinant(product(HP, H.T) + R)
    K, weighted = product(HP.T, S_inverse), product(S_inverse, error)
    density = -((error * weighted).sum() + log_determinant + len(z) * np.log(2 * np.pi)) / 2
    updated = P - product(K, HP)
    return x + product(K, error), (updated + updated.T) / 2, density, (x, P, K, S_inverse, weighted)


def likelihood(model, z, scales=None):
    """Of one track. With `scales`, step t moves by scales[t] · F."""
    F, Q, H, R, mean, cov = model

    def step(carry, given):
        (x, P, total), (z, scale) = carry, given
        x, P, density, _ = kalman_step(F if scale is None else scale * F, Q, H, R, x, P, z)
        return (x, P, total + density), None

    return lax.scan(step, (mean[:, None], cov, jnp.zeros((), z.dtype)), (z, scales))[0][2]


def smoother(model, z):
    """One track's means and covariances, by the recursions for r and N, which invert nothing."""
    F, Q, H, R, mean, cov = model

    def forward(carry, z):
        x, P, _, kept = kalman_step(F, Q, H, R, *carry, z)
        return (x, P), kept

    def backward(carry, kept):
        (r, N), (x, P, K, S_inverse, weighted) = carry, kept
        L = F - product(F, K, H)
        r = product(H.T, weighted) + product(L.T, r)
        N = product(H.T, S_inverse, H) + product(L.T, N, L)
        return (r, N), ((x + product(P, r))[:, 0], P - product(P, N, P))

    last, kept = lax.scan(forward, (mean[:, None], cov), z)
    return lax.scan(backward, jax.tree.map(jnp.zeros_like, last), kept, reverse=True)[1]


def logpdf(cov):
    root = jnp.linalg.cholesky(cov)
    whiten, constant = jnp.linalg.inv(root), jnp.log(jnp.diag(root) * (2 * np.pi) ** 0.5).sum()
    return lambda error: -((error @ whiten.T) ** 2).sum(-1) / 2 - constant


def systematic(key, weights):
    num = len(weights)
    points = (jnp.arange(num) + jax.random.uniform(key)) / num
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), points), num - 1)


def bootstrap(start, move, density, key, z):
    """The log-likelihoods of a batch, by particle filters."""

    def step(carry, given):
        (x, logs), (key, z), num = carry, given, len(carry[1])
        weights, (choice, draw) = jnp.exp(logs), jax.random.split(key)
        degenerate = 1 / (weights**2).sum() < num / 2
        x = jnp.where(degenerate, x[systematic(choice, weights)], x)
        x = move(x, jax.random.normal(draw, x.shape))
        logs = jnp.where(degenerate, -np.log(num), logs) + density(z, x)
        total = special.logsumexp(logs)
        return (x, logs - total), total

    def track(key, z):
        x, keys = start(key), jax.random.split(jax.random.fold_in(key, 1), len(z))
        _, densities = lax.scan(step, (x, jnp.full(len(x), -np.log(len(x)), x.dtype)), (keys, z))
        return densities.sum()

    return jax.vmap(track)(jax.random.split(key, len(z)), z)


def linear_bootstrap(num, key, model, z):
    F, Q, H, R, mean, cov = model
    root_Q, root_P, density = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(cov), logpdf(R)
    return bootstrap(
        lambda key: mean + jax.random.normal(key, (num, len(F))) @ root_P.T,
        lambda x, noise: x @ F.T + noise @ root_Q.T,
        lambda z, x: density(z - x @ H.T),
        key,
        z,
    )
