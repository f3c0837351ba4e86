"""Standardized innovations and the Ljung-Box test, against NumPy and statsmodels."""

import jax
import numpy as np
import pytest
from references import UNIT, problem
from scipy.stats import kstest
from statsmodels.stats.diagnostic import acorr_ljungbox

import kfjax


def as_innovation(errors):
    variances = np.ones((*errors.shape, 1))
    return kfjax.Innovation(errors, variances, ~np.isnan(errors), np.zeros(errors.shape[:-1]))


def test_the_observed_entries_are_whitened_by_their_cholesky_factor():
    innovation = problem(2, 3).run(kfjax.run_filter).innovation
    found = np.asarray(kfjax.standardized(innovation))
    assert (np.isnan(found) == ~innovation.observed).all()
    for row, error, S, seen in zip(found, *jax.device_get(jax.tree.leaves(innovation)[:3])):
        expected = np.linalg.solve(np.linalg.cholesky(S[seen][:, seen]), error[seen])
        np.testing.assert_allclose(row[seen], expected, atol=1e-5)


def test_an_entry_without_a_variance_of_its_own_is_nan():
    S = np.array([[[np.inf, 1], [1, 4]], [[1e8, 1e8], [1e8, 1e8 + 1]], [[0, 0], [0, 1]]])
    innovation = kfjax.Innovation(np.ones((3, 2)), S, np.ones((3, 2), bool), np.zeros(3))
    expected = [[np.nan, 0.5], [1e-4, np.nan], [np.nan, 1]]
    np.testing.assert_allclose(kfjax.standardized(innovation), expected, rtol=1e-6)


def test_a_diagonal_noise_standardizes_each_entry_alone():
    model = kfjax.LinearModel(1.0, 0.0, [[1.0], [1.0]], kfjax.Diagonal([3.0, 8.0]))
    innovation = kfjax.run_filter(model, (0.0, 1.0), [[2.0, 6.0]]).innovation
    np.testing.assert_allclose(kfjax.standardized(innovation), [[1, 2]], rtol=1e-6)


@pytest.mark.slow
def test_the_statistic_is_statsmodels_after_a_diffuse_start_and_before_padding():
    y = np.random.default_rng(0).normal(size=60).cumsum()
    result = kfjax.run_filter(UNIT, kfjax.diffuse(1), np.append(y, [np.nan] * 9))
    expected = acorr_ljungbox(np.float64(kfjax.standardized(result.innovation)[1:60, 0]), [7])
    found = kfjax.ljung_box(result.innovation, 7)
    np.testing.assert_allclose([found.statistic, found.p_value], expected.T, rtol=1e-4)


def test_white_noise_with_gaps_has_uniform_p_values():
    rng = np.random.default_rng(1)
    errors = np.where(rng.random((1000, 400, 1)) < 0.5, np.nan, rng.normal(size=(1000, 400, 1)))
    errors[0, 1:] = np.nan
    found = kfjax.ljung_box(as_innovation(errors), 5)
    assert (found.statistic[0, 0], found.p_value[0, 0]) == (0, 1)
    assert kstest(found.p_value[1:, 0], "uniform").pvalue > 0.01


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="lags must be below the 3 steps"):
        kfjax.ljung_box(as_innovation(np.ones((3, 1))), 3)
    with pytest.raises(ValueError, match="must be a run's"):
        kfjax.ljung_box(as_innovation(np.ones(1)), 1)
    spoiled = jax.jit(lambda z: kfjax.run_filter(UNIT, (0.0, 1.0), z))(np.array([1, np.inf, 2]))
    assert np.isnan(jax.jit(lambda x: kfjax.ljung_box(x, 1))(spoiled.innovation).p_value)
