"""Components in continuous time, against the dense Gaussian process."""

import pickle

import jax
import mpmath
import numpy as np
import pytest
from references import scaled_error, slope
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import kfjax
from kfjax import series

RNG = np.random.default_rng(0)
GAPS = np.concatenate([[0.3, 0, 1e-9, 1e-4, 50], RNG.exponential(0.5, 35)])
TIMES, Y = np.cumsum(GAPS), RNG.normal(size=40)


def kernel(variance, length, order, times=TIMES):
    nu = order + 0.5
    r = np.maximum(np.sqrt(2 * nu) * abs(times - times[:, None]) / length, 1e-30)
    return variance * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)


def dense(params, order):
    return multivariate_normal.logpdf(Y, cov=kernel(*params[:2], order) + params[2] * np.eye(40))


def ours(params, order):
    model = series.combine(series.matern(params[0], params[1], order=order), noise=params[2])
    return kfjax.log_likelihood(*model, Y, GAPS)


@pytest.mark.parametrize(
    "order", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 2, 3))]
)
def test_the_likelihood_is_the_dense_one(order):
    params = np.array([2.0, 1.5, 0.1])
    assert ours(params, order) == pytest.approx(dense(params, order), rel=1e-5)


@pytest.mark.slow
def test_the_gradient_is_the_dense_one():
    params = np.array([2.0, 1.5, 0.1])
    expected = [slope(lambda p: dense(p, 2), params, axis) for axis in np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda p: ours(p, 2)))(params), expected, rtol=1e-3)


@pytest.mark.parametrize("order", [1, 3])
def test_the_noise_keeps_its_digits_for_any_step(order):
    model, _ = series.combine(series.matern(1.0, np.sqrt(2 * order + 1), order=order))
    steps = np.float32([1e-30, 1e-12, 1e-7, 1e-4, 0.1, 0.9, 1.1, 1.9, 2.1, 10, 1e30])
    Q = jax.jit(jax.vmap(lambda dt: model(dt).Q))(steps)
    assert kfjax.is_positive_semidefinite(Q).all()

    with mpmath.workdps(60):  # P − F P Fᵀ, in which nothing cancels with so many digits
        A = mpmath.matrix(np.round(model.base.F).tolist())
        P = mpmath.matrix(np.round(15 * np.float64(model.base.Q)).tolist()) / 15
        for dt, found in zip(steps[3:-1], Q[3:-1]):
            F = mpmath.expm(A * float(dt))
            assert scaled_error(found, np.array((P - F * P * F.T).tolist(), float)) < 3e-5


@pytest.mark.slow
def test_trends_waves_and_regressors_follow_the_times_too(x64):
    x, t = RNG.normal(size=(40, 1)), TIMES - TIMES[0]
    parts = (
        series.trend(0.2, 0.01),
        series.matern(2.0, 1.5),
        series.seasonal(7.5, 0.05, harmonics=2),
        series.regression(1),
    )
    model, initial = pickle.loads(pickle.dumps(series.combine(*parts, noise=0.1)))
    result = kfjax.run_smoother(model, initial, Y, (GAPS, x), predict_first=False)

    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    angles = 2 * np.pi / 7.5 * np.outer(t, [1, 2])
    waves = np.hstack([np.cos(angles), np.sin(angles)])
    own = kernel(2.0, 1.5, 1)
    K = own + early * (0.2 + 0.01 * early * (3 * late - early) / 6 + 0.05 * waves @ waves.T)
    K, X = K + 0.1 * np.eye(40), np.column_stack([t**0, t, waves, x])
    weights = np.linalg.solve(K, X)
    rest = Y - X @ np.linalg.solve(X.T @ weights, weights.T @ Y)
    expected = multivariate_normal.logpdf(rest, cov=K) - np.linalg.slogdet(X.T @ weights)[1] / 2
    assert result.log_likelihood == pytest.approx(expected, rel=1e-8)
    found = series.contributions(parts, result.smoothed, x).mean[:, 1]
    np.testing.assert_allclose(found, own @ np.linalg.solve(K, rest), atol=1e-7)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="length must be positive"):
        series.matern(1.0, 0.0)
    with pytest.raises(ValueError, match=r"components\[1\] has only whole steps"):
        series.combine(series.matern(1.0, 1.0), series.seasonal(4, 1.0))
    with pytest.raises(ValueError, match="step 1. Q follows from the inputs"):
        kfjax.log_likelihood(*series.combine(series.matern(1.0, 1.0, order=0)), [1, 2], [1, -1])
