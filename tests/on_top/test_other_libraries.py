"""NumPyro samples a likelihood, diffrax moves a state, and Equinox checks a model."""

import diffrax
import equinox
import jax
import numpy as np
import numpyro
import pytest
from references import assert_close
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax

pytestmark = pytest.mark.slow


def test_nuts_finds_the_posterior_of_a_drift():
    z = np.float32([0.4, 1.7, 1.9, 3.2, 3.1, 4.6])

    def model():
        drift = numpyro.sample("drift", numpyro.distributions.Normal(0, 1))
        walk = kfjax.LinearModel(1.0, 0.5, 1.0, 1.0, state_offset=drift)
        numpyro.factor("z", kfjax.log_likelihood(walk, (0, 0), z))

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    drifts = np.float64(sampler.get_samples()["drift"])

    # z is drift × t plus Gaussian noise, so the posterior is that of a regression.
    t = np.arange(1.0, len(z) + 1)
    weights = np.linalg.solve(0.5 * np.minimum.outer(t, t) + np.eye(len(t)), t)
    sigma = (1 + weights @ t) ** -0.5
    assert abs(drifts.mean() - sigma**2 * weights @ z) < 0.1 * sigma
    assert abs(drifts.std() / sigma - 1) < 0.1


Z, MEAN, EYE = np.array([[0.5, -1], [1, 0.25], [0, 2]]), np.array([1.0, -1]), np.eye(2)


def rates(damping):
    return np.array([[0, 1], [-2, 0]]) - damping * np.diag([0.0, 1.0])


def solved_likelihood(damping, method, **options):
    def f(x):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, x, A: A @ x),
            diffrax.Tsit5(),
            *(0.0, 0.5, 0.1, x, rates(damping)),
            stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-10),
            max_steps=64,
            **options,
        )
        return solution.ys[0]

    model = kfjax.NonlinearModel(f, EYE, lambda x: x, EYE)
    return kfjax.log_likelihood(model, (MEAN, EYE), Z, method=method)


def exact_likelihood(damping):
    F = expm(0.5 * rates(damping))
    peer = KalmanFilter(2, 2, design=EYE, obs_cov=EYE, transition=F, selection=EYE, state_cov=EYE)
    peer.bind(Z)
    peer.initialize_known(F @ MEAN, F @ F.T + EYE)
    return peer.loglike()


@pytest.mark.parametrize("method", [kfjax.Extended(), kfjax.Unscented()], ids=["ekf", "ukf"])
def test_diffrax_solves_the_dynamics(x64, may_fall_back, method):
    assert_close(solved_likelihood(0.3, method), exact_likelihood(0.3), 1e-8)


@pytest.mark.slow
def test_a_check_inside_a_model_raises_only_when_it_fails(may_fall_back):
    def model(dt):
        return kfjax.NonlinearModel(
            lambda x: x * equinox.error_if(dt, dt < 0, "back in time"), 1, abs, 1
        )

    def total(dt):
        return kfjax.log_likelihood(model, (1.0, 1.0), np.ones((3, 1, 1)), dt).block_until_ready()

    expected = -(np.log(2 * np.pi * 2.25) + 0.25 / 2.25) / 2
    np.testing.assert_allclose(total(np.full((3, 1), 0.5)), expected, rtol=1e-6)
    with pytest.raises(Exception, match="back in time"):
        total(np.array([[0.5], [-1], [2]]))
