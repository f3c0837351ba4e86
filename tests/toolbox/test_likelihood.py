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
