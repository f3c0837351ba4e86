"""An exact measurement that the estimate meets already changes nothing, however often it comes."""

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


@pytest.mark.parametrize(
    ("n", "flow", "sigma"),
    [(3, 0.05, 1e-4), (3, 0, 1e-4), (3, 0, 0), pytest.param(8, 0.05, 1e-4, marks=pytest.mark.slow)],
)
def test_a_conserved_total_may_be_measured_at_every_step(n, flow, sigma):
    given = conserving(n, flow, sigma)
    result = jax.jit(lambda x: x.run(kfjax.run_smoother))(given)
    without = given._replace(H=given.H[:2], R=given.R[:2, :2], z=given.z[:, :2])
    expected = with_statsmodels(without)
    assert_close(result.log_likelihood, expected.log_likelihood, 1e-5)
    for found, (mean, cov) in (result.filtered, expected.filtered), (result.smoothed, expected.smoothed):
        sigmas = np.sqrt(np.diagonal(cov, 0, 1, 2))
        assert (abs(found.mean - mean) <= 0.01 * sigmas).all()
        assert (abs(found.cov - cov) <= 0.01 * sigmas[:, None] * sigmas[..., None]).all()
