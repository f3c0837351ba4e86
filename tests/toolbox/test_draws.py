import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import scaled_error
from scipy import stats

import kfjax

KEY = jax.random.key(0)
METHODS = ["cholesky", "svd"]


@pytest.mark.parametrize("method", METHODS)
def test_draws_are_gaussian_with_that_mean_and_covariance(method):
    scales = np.array([1e4, 1, 1e-6])
    P = np.array([[1, 0.9, -0.5], [0.9, 1, -0.3], [-0.5, -0.3, 1]]) * np.outer(scales, scales)
    draws = np.float64(kfjax.draw_gaussian(KEY, P, 100_000, mean=3 * scales, method=method))
    assert scaled_error(np.cov(draws.T), P) < 0.02
    white = np.linalg.solve(np.linalg.cholesky(P), (draws - 3 * scales).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001


def test_members_are_independent_and_have_their_own_covariance():
    draws = kfjax.draw_gaussian(KEY, [[[1.0]], [[9.0]]], (100, 200))
    assert draws.shape == (100, 200, 2, 1)
    assert scaled_error(np.cov(draws.reshape(-1, 2).T), np.diag([1, 9])) < 0.04


@pytest.mark.parametrize("method", METHODS)
def test_singular_covariances_are_drawn_in_their_range(method):
    P = [[1, 1, 0], [1, 1, 0], [0, 0, 0]]
    draws = kfjax.draw_gaussian(KEY, P, 1000, mean=[0, 0, 7], method=method)
    assert (draws[:, 2] == 7).all()
    assert abs(draws[:, 0] - draws[:, 1]).max() < 0.01 and 0.9 < draws[:, 0].std() < 1.1


@pytest.mark.parametrize("method", METHODS)
def test_gradient_at_repeated_eigenvalues(method):
    def total(s):
        return kfjax.draw_gaussian(KEY, s * jnp.eye(3), 5, method=method).sum()

    np.testing.assert_allclose(jax.grad(total)(4.0), total(4.0) / 8, rtol=1e-5)  # d√s = √s / 2s


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_many_draws_are_those_of_jax(impl):
    key = jax.random.key(3, impl=impl)
    expected = jax.random.normal(key, (50_001, 1))
    np.testing.assert_allclose(kfjax.draw_gaussian(key, 1.0, 50_001), expected, atol=1e-6)


@pytest.mark.slow
def test_random_covariances_have_uniform_eigenvalues_and_orientation():
    P = np.float64(kfjax.random_covariance(KEY, 3, 20_000, min_eig=1.0, max_eig=5.0))
    values, vectors = np.linalg.eigh(P)
    assert stats.kstest(values.ravel(), stats.uniform(1, 4).cdf).pvalue > 0.001
    # Each coordinate of a uniform direction in space is uniform (Archimedes).
    for coordinate in abs(vectors).reshape(-1, 9).T:
        assert stats.kstest(coordinate, "uniform").pvalue > 0.0001
