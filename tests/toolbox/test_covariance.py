import numpy as np
import pytest
import scipy.linalg
from filterpy.common import Q_continuous_white_noise, Q_discrete_white_noise, kinematic_kf
from references import assert_close, covariances

import kfjax


def test_kinematic_has_the_right_powers_of_dt():
    assert_close(kfjax.kinematic(2.0, density=1.0).Q, np.array([[8 / 3, 2], [2, 2]]), 1e-7)
    assert_close(kfjax.kinematic(3.0).Fq, np.array([[4.5], [3]]), 0)


@pytest.mark.parametrize("interleaved", [False, True])
def test_kinematic_equals_filterpy(interleaved):
    white = kfjax.kinematic(0.7, order=2, dim=2, density=3.0, interleaved=interleaved)
    held = kfjax.kinematic(0.7, dim=2, sigma=3.0, interleaved=interleaved)
    assert_close(white.F, kinematic_kf(2, 2, 0.7, order_by_dim=interleaved).F, 1e-6)
    assert_close(white.Q, Q_continuous_white_noise(3, 0.7, 3.0, 2, interleaved), 1e-6)
    assert_close(held.Q, Q_discrete_white_noise(2, 0.7, 9.0, 2, interleaved), 1e-6)


def test_kinematic_takes_a_level_for_each_axis():
    Q = kfjax.kinematic(1.0, order=0, dim=2, density=[[1.0, 2.0], [3.0, 4.0]]).Q
    assert_close(Q, np.array([np.diag([1, 2]), np.diag([3, 4])]), 0)


def test_blocks_broadcast():
    A, B = covariances(np.random.default_rng(0), 2, (3,)), np.array([[5.0]])
    expected = np.array([scipy.linalg.block_diag(a, B) for a in A])
    assert_close(kfjax.block_covariance(A, B), expected, 1e-7)


def test_initial_estimate_places_the_measured_states():
    mean, cov = kfjax.initial_estimate([7, 8], [[2, 1], [1, 3]], 9, measured=[2, 0])
    assert mean.tolist() == [8, 0, 7]
    assert cov.tolist() == [[3, 0, 1], [0, 9, 0], [1, 0, 2]]


def test_process_noise_with_correlated_sources(x64):
    rng = np.random.default_rng(0)
    joint, F = covariances(rng, 3), rng.normal(size=(4, 3))
    sources = (F[:, :2], joint[:2, :2]), (F[:, 2:], joint[2:, 2:])
    for cross in {(0, 1): joint[:2, 2:]}, {(1, 0): joint[2:, :2]}:
        assert_close(kfjax.process_noise(*sources, cross=cross), F @ joint @ F.T, 1e-14)


def test_parameters_and_covariances_convert_both_ways(x64):
    P = covariances(np.random.default_rng(0), 4, (3,)) * np.outer(*[[1e4, 1, 1, 1e-6]] * 2)
    np.testing.assert_allclose(kfjax.cov_from_params(kfjax.params_from_cov(P)), P, rtol=1e-12)
