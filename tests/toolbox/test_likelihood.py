import jax
import numpy as np
import pytest
from references import assert_close, covariances
from scipy import stats

import kfjax


@pytest.mark.parametrize("n", [1, 6, 7, 12, 13])
def test_gaussian_equals_scipy(n, dtype):
    rng = np.random.default_rng(n)
    errors, P = rng.normal(size=(3, n)), covariances(rng, n, (3,))
    expected = np.array([stats.multivariate_normal(cov=p).logpdf(e) for e, p in zip(errors, P)])
    assert_close(kfjax.gaussian_logpdf(errors, P), expected, 20 * np.finfo(dtype).eps)


def test_mixed_units():
    error, P = [1e4, 2e-6], np.diag([1e8, 1e-12])
    np.testing.assert_allclose(kfjax.mahalanobis_squared(error, P), 5, rtol=1e-6)
    np.testing.assert_allclose(kfjax.gaussian_pdf(error, P), 50 * np.exp(-2.5) / np.pi, rtol=1e-5)


def test_student_t_equals_scipy_up_to_huge_degrees_of_freedom():
    error, scale = [0.5, -2, 1], covariances(np.random.default_rng(0), 3)
    dofs = [0.5, 3, 31, 33, 1e3, 1e7]
    expected = [stats.multivariate_t(shape=scale, df=dof).logpdf(error) for dof in dofs]
    np.testing.assert_allclose(kfjax.student_t_logpdf(error, scale, dofs), expected, rtol=2e-6)


@pytest.mark.parametrize(("error", "variance"), [(3e19, 1e37), (-1e-20, 1e-37), (1e25, 1e30)])
def test_an_error_whose_square_is_out_of_range(error, variance):
    expected = stats.norm.logpdf(error, 0, variance**0.5)
    np.testing.assert_allclose(kfjax.gaussian_logpdf([error], [[variance]]), expected, rtol=1e-6)


def test_poisson_counts_keep_their_digits():
    counts = np.array([0, 0, 1, 3, 15, 16, 1000, 1e6, 1e6, 1e7])
    logs = np.float32([-20, 2, -12, 1, 3, 0, 7, np.log(1e6), np.log(1.002e6), np.log(1e7 - 3e3)])
    expected = stats.poisson.logpmf(counts, np.exp(np.float64(logs)))
    np.testing.assert_allclose(kfjax.poisson_logpmf(counts, logs), expected, rtol=5e-4, atol=1e-6)
    curvatures = jax.vmap(jax.hessian(kfjax.poisson_logpmf, 1))(counts, logs)
    np.testing.assert_allclose(curvatures, -np.exp(np.float64(logs)), rtol=1e-5)


def test_a_variance_whose_reciprocal_underflows():
    assert kfjax.mahalanobis_squared(3e19, 9e37) == pytest.approx(10)
