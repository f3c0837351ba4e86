"""Long runs in which rounding must not pass for a variance, or for information."""

import jax
import numpy as np
import pytest
from references import Problem, assert_close, with_statsmodels

import kfjax

STEPS = 6000


def conserving(n, flow, sigma):
    """Two noisy sensors on n stocks whose total stays 1, and a third that says so exactly."""
    rng = np.random.default_rng(n)
    rates = flow * rng.random((n, n))
    F, centring = rates + np.diag(1 - rates.sum(0)), np.eye(n) - 1 / n
    H, x, z = np.vstack([rng.normal(size=(2, n)), np.ones(n)]), np.ones(n) / n, []
    for _ in range(STEPS):
        x = F @ x + sigma * centring @ rng.normal(size=n)
        z.append([*(H[:2] @ x + rng.normal(0, 0.1, 2)), 1])
    R = np.diag([0.01, 0.01, 0])
    return Problem(F, sigma**2 * centring, H, R, np.ones(n) / n, centring, np.array(z))


def assert_within_a_percent(found, mean, cov):
    sigmas = np.sqrt(np.diagonal(cov, 0, 1, 2))
    assert (abs(found.mean - mean) <= 0.01 * sigmas).all()
    assert (abs(found.cov - cov) <= 0.01 * sigmas[:, None] * sigmas[..., None]).all()


@pytest.mark.parametrize(
    ("n", "flow", "sigma"),
    [(3, 0.05, 1e-4), (3, 0, 1e-4), (3, 0, 0), pytest.param(8, 0.05, 1e-4, marks=pytest.mark.slow)],
)
def test_a_conserved_total_may_be_measured_at_every_step(n, flow, sigma):
    given = conserving(n, flow, sigma)
    result = jax.jit(lambda x: x.run(kfjax.run_smoother))(given)
    without = given._replace(H=given.H[:2], R=given.R[:2, :2], z=given.z[:, :2])
    filtered, _, smoothed, _, total = with_statsmodels(without)
    assert_close(result.log_likelihood, total, 1e-5)
    assert_within_a_percent(result.filtered, *filtered)
    assert_within_a_percent(result.smoothed, *smoothed)


def test_comparing_clocks_says_nothing_of_their_common_drift():
    F, noise = np.array([[1, 1.0], [0, 1]]), np.diag([1e-4, 1e-8])
    model = kfjax.LinearModel(*(np.kron(np.eye(2), x) for x in (F, noise)), [[1, 0, -1, 0]], 1e-4)
    z, steps = np.random.default_rng(0).normal(0, 0.01, 30_000), np.arange(30_000.0)
    cov = jax.jit(kfjax.run_filter)(model, (np.zeros(4), np.eye(4)), z).filtered.cov[-1]
    # The average of the two clocks is never measured, and has half of one clock's variance.
    expected = (1 + len(z) ** 2 + (1e-4 + 1e-8 * steps**2).sum()) / 2
    np.testing.assert_allclose(cov[::2, ::2].mean(), expected, rtol=0.01)
