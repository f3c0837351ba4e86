"""Random models with a diffuse start and exact sensors, and their errors against 300 digits."""

from functools import partial

import jax
import many_digits
import numpy as np
from references import Problem

import kfjax

STEPS, VAGUE = 14, 1e50


def diffuse_model(seed, n, m):
    """Chains of integrators with noise at their ends, so that early entries of z lack variance."""
    rng = np.random.default_rng([seed, n, m])
    F = np.eye(n) + np.eye(n, k=m)
    F += np.diag(rng.choice([0, 0, -0.25], n))
    mixing = np.eye(m) + rng.integers(2) * rng.uniform(-0.4, 0.4, (m, m))
    H = np.hstack([mixing, rng.choice([0, 0, 1]) * rng.uniform(0, 0.4, (m, n - m))])
    G = np.diag((np.arange(n) >= n - m) | (rng.random(n) < 0.2)) * rng.uniform(0.5, 2, n)
    C = np.diag((rng.random(m) < 0.4) * rng.uniform(0.5, 2, m))
    x, z = rng.normal(size=n), []
    for _ in range(STEPS):
        z.append(H @ (x := F @ x + G @ rng.normal(size=n)) + C @ rng.normal(size=m))
    z = np.where(rng.random((STEPS, m)) < rng.choice([0, 0.2]), np.nan, z)
    given = F, G @ G.T, H, C @ C.T, np.zeros(n), np.zeros((n, n)), z
    return Problem(*(np.float64(np.float32(x)) for x in given))


def reference(problem, predict_first):
    """The likelihood, the last filtered estimate and the smoothed ones, from a vast prior."""
    n = len(problem.F)
    answer = many_digits.answer(problem._replace(cov=VAGUE * np.eye(n)), predict_first)
    total = answer.log_likelihoods.sum() + n * np.log(VAGUE) / 2
    return [total, *(x[-1] for x in answer.filtered), *answer.smoothed]


@partial(jax.jit, static_argnums=2)
def results(problem, direction, predict_first):
    """What `reference` gives, and its derivatives along `direction`."""

    def run(problem):
        given = kfjax.LinearModel(*problem[:4]), kfjax.diffuse(len(problem.F)), problem.z
        result = kfjax.run_smoother(*given, predict_first=predict_first)
        return [result.log_likelihood, *(x[-1] for x in result.filtered), *result.smoothed]

    return jax.jvp(run, (problem,), (direction,))


def errors(seed, n, m, dtype, predict_first, inward):
    """The errors of the results, and of their derivatives by the variances.

    With `inward`, the variances that are zero grow too.
    """
    problem, step = diffuse_model(seed, n, m), 1e-7
    direction = Problem(*map(np.zeros_like, problem))._replace(
        Q=problem.Q + inward * np.eye(n), R=2 * problem.R + inward * np.eye(m)
    )
    here = reference(problem, predict_first)
    ahead = reference(jax.tree.map(lambda x, d: x + step * d, problem, direction), predict_first)
    slopes = [(b - a) / step for a, b in zip(here, ahead)]
    with jax.enable_x64(dtype == "float64"):
        given = jax.tree.map(lambda x: x.astype(dtype), (problem, direction))
        found = jax.tree.map(np.float64, results(*given, predict_first))
    return [
        np.array([abs(a - b).max() / max(abs(b).max(), 1) for a, b in zip(*pair)])
        for pair in zip(found, (here, slopes))
    ]
