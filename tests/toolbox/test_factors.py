import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import covariances, scaled_error

import kfjax

TESTS = ["udu", "eigen"]


def singular_family(n, count=2000):
    """G Gᵀ of every rank below n, with the rows of G scaled over six decades."""
    rng = np.random.default_rng(n)
    G = rng.normal(size=(count, n, n)) * 10 ** rng.uniform(-3, 3, (count, n, 1))
    G = np.float32(G * (np.arange(n) < rng.integers(1, n, (count, 1, 1))))
    return G @ G.mT


@pytest.mark.parametrize("n", [2, 4, 6, 7, 12, 13, 20])
@pytest.mark.optimized
@pytest.mark.slow
def test_singular_covariances_factor_accurately_in_float32(n):
    P = singular_family(n)
    C, (u, d) = np.float64(kfjax.cov_sqrt(P)), map(np.float64, kfjax.udu(P))
    assert (np.triu(C, 1) == 0).all() and (np.tril(u) == np.eye(n)).all() and (d >= 0).all()
    assert scaled_error(C @ C.mT, P) < 3e-5
    assert scaled_error(u * d[:, None] @ u.mT, P) < 3e-5
    assert kfjax.is_positive_semidefinite(P).all()
    assert not kfjax.is_positive_definite(P).any()


@pytest.mark.parametrize("n", [4, 9, 20])
@pytest.mark.slow
def test_eigenvalue_methods_handle_singular_covariances_too(may_fall_back, n):
    P = singular_family(n)
    C = np.float64(kfjax.cov_sqrt(P, method="svd"))
    assert scaled_error(C @ C.mT, P) < 3e-5
    assert kfjax.is_positive_semidefinite(P, method="eigen").all()
    assert not kfjax.is_positive_definite(P, method="eigen").any()


def test_roots_equal_numpys(x64):
    P = covariances(np.random.default_rng(0), 3, (5,))
    np.testing.assert_allclose(kfjax.cov_sqrt(P), np.linalg.cholesky(P), atol=1e-14)
    sigmas = np.sqrt(np.diagonal(P, 0, 1, 2))[..., None]
    U, S, _ = np.linalg.svd(P / sigmas / sigmas.mT)
    expected = sigmas * U * np.sqrt(S)[:, None]
    np.testing.assert_allclose(abs(kfjax.cov_sqrt(P, method="svd")), abs(expected), atol=1e-12)


@pytest.mark.parametrize("method", TESTS)
def test_definiteness_of_hard_cases(method):
    cases = [  # matrix, semidefinite, definite
        ([[0, 1, 0], [1, 0, 0], [0, 0, 1]], False, False),
        ([[1, 0, 1], [0, 1, 1], [1, 1, 1]], False, False),
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], False, False),
        (np.diag([1, np.nan, 1]), False, False),
        (np.diag([1, np.inf, 1]), False, False),
        (np.diag([1e8, -1e-12, 1]), False, False),
        (np.diag([1e8, 0, 1]), True, False),
        (np.zeros((3, 3)), True, False),
        (np.diag([1e8, 1e-12, 1]), True, True),
    ]
    matrices, semidefinite, definite = zip(*cases)
    assert tuple(kfjax.is_positive_semidefinite(matrices, method=method).tolist()) == semidefinite
    assert tuple(kfjax.is_positive_definite(matrices, method=method).tolist()) == definite
    assert not kfjax.is_positive_semidefinite([[0, 1], [1, 0]], method=method)


@pytest.mark.parametrize("method", ["cholesky", "svd"])
def test_gradients_at_singular_and_repeated_eigenvalues_are_finite(method):
    P = jnp.array([[[1.0, 1], [1, 1]], [[2, 0], [0, 2]], [[1, 0], [0, 0]], [[0, 0], [0, 0]]])
    with jax.debug_nans():
        gradient = jax.grad(lambda P: kfjax.cov_sqrt(P, method=method).sum())(P)
    assert np.isfinite(gradient).all()


def test_repair_clips_the_eigenvalues_of_the_correlation_matrix():
    A = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    values, U = np.linalg.eigh(A)
    scales = np.outer([1e4, 1, 1e-6], [1e4, 1, 1e-6])
    repaired = kfjax.repair_covariance(A * scales)
    assert scaled_error(repaired, U * np.maximum(values, 0) @ U.T * scales) < 1e-5
    np.testing.assert_array_equal(kfjax.repair_covariance(repaired), repaired)


def test_repair_raises_the_small_variance_of_an_impossible_pair():
    given = [[[1, 1e-3], [1e-3, 1e-12]], [[1e-9, -40], [-40, 1e4]], [[1, 2], [2, 1e-12]]]
    expected = [[[1, 1e-3], [1e-3, 1e-6]], [[0.16, -40], [-40, 1e4]], np.full((2, 2), 1.5)]
    np.testing.assert_allclose(kfjax.repair_covariance(given), expected, rtol=1e-5)


def test_repair_spares_the_large_variances_when_several_pairs_are_impossible():
    given = [
        [[1, 1e-3, 1e-4], [1e-3, 1e-12, 0], [1e-4, 0, 1e-14]],
        [[1, 1e-3, 0.5], [1e-3, 1e-12, 0], [0.5, 0, 1]],
    ]
    repaired = kfjax.repair_covariance(given)
    np.testing.assert_allclose(repaired, given, atol=3e-3)
    np.testing.assert_array_equal(kfjax.repair_covariance(repaired), repaired)
