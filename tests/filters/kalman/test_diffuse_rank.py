"""Which of the unknown states the data have fixed is a decision that rounding can blur."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax
from kfjax import series

STEPS = np.arange(60)
Y = STEPS + (-1.0) ** STEPS


def regress(X):
    n = X.shape[1]

    def model(row):
        return kfjax.LinearModel(np.eye(n), np.zeros((n, n)), row[None], 1.0)

    return kfjax.run_filter(model, kfjax.diffuse(n), Y, X)


def dense_likelihood(X, y):
    """For unit noise, and the rank of X."""
    singular = np.linalg.svd(X, compute_uv=False)
    rest = y - X @ np.linalg.lstsq(X, y, 1e-12)[0]
    volume = np.log(singular[singular > 1e-12 * singular[0]]).sum()
    return -(len(y) * np.log(2 * np.pi) + rest @ rest) / 2 - volume


@pytest.mark.parametrize("origin", [2000, 101_325, 738_000])
def test_a_regressor_far_from_zero(origin):
    found = regress(X := np.column_stack([STEPS**0, origin + STEPS]) * 1.0)
    assert abs(found.filtered.mean[-1, 1] - np.polyfit(STEPS, Y, 1)[0]) < 1e-3
    assert abs(found.log_likelihood - dense_likelihood(X, Y)) < 0.05


@pytest.mark.parametrize("factor", [3, 1 / 7, 738_000.1])
@pytest.mark.slow
def test_a_regressor_that_repeats_another_is_never_fixed(factor):
    x = np.random.default_rng(0).normal(size=60)
    found = regress(X := np.column_stack([x, factor * x]))
    assert np.isinf(found.filtered.cov[-1]).all()
    np.testing.assert_allclose(found.log_likelihood, dense_likelihood(X, Y), rtol=1e-5)


def test_a_change_that_was_taken_for_rounding_is_reported():
    with pytest.warns(UserWarning, match="Centre any regressors"):
        regress(np.column_stack([STEPS**0, 8e6 + STEPS]))


@pytest.mark.parametrize("periods", [(7, 28, 4), (4, 12, 3), (7, 70, 10)])
@pytest.mark.slow
def test_components_that_share_a_frequency_are_right_or_warn(periods, dtype, recwarn):
    short, long, waves = periods
    y = np.random.default_rng(0).normal(size=100)

    def combined():
        parts = series.trend(0.0), series.seasonal(short, 0.0)
        return series.combine(*parts, series.seasonal(long, 0.0, harmonics=waves), noise=1.0)

    found = kfjax.log_likelihood(*combined(), y, predict_first=False)
    with jax.enable_x64():
        F, H = (np.asarray(x) for x in (combined()[0].F, combined()[0].H))
    X = np.vstack([H @ np.linalg.matrix_power(F, k) for k in range(100)])
    warned = any("share a frequency" in str(each.message) for each in recwarn)
    assert warned or abs(found - dense_likelihood(X, y)) < 0.01


def test_the_derivative_by_a_noise_of_zero(x64):
    """The differences d have the covariance I + r T, for T with 2 on the diagonal and −1 beside."""
    y = np.array([1, 4, 3, 3.5, 2])
    d, T = np.diff(y), 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)

    def total(r):
        model, start = series.combine(series.trend(1.0), noise=r)
        return kfjax.log_likelihood(model, start, y, predict_first=False)

    np.testing.assert_allclose(jax.grad(total)(0.0), (d @ T @ d - T.trace()) / 2)


@pytest.mark.parametrize("noise", [1e-12, 1e-33])
@pytest.mark.slow
def test_a_fit_that_ends_at_no_noise_does_not_warn(noise):
    model, start = series.combine(series.trend(1e-9, 13.0), noise=noise)
    y = np.random.default_rng(0).normal(0, 3.6, 100).cumsum().cumsum().round()
    result = kfjax.run_filter(model, start, np.append(y, np.nan), predict_first=False)
    found = result.predicted.mean[-1, 0], result.innovation.cov[-1, 0, 0]
    np.testing.assert_allclose(found, [2 * y[-1] - y[-2], 13], rtol=1e-5)


@pytest.mark.slow
def test_an_exact_sensor_of_a_differenced_series_does_not_warn():
    """ARIMA(0, 1, 1), whose first state is the last y. Its shocks follow by recursion."""
    y = np.float32(50 + np.random.default_rng(0).normal(0, 0.1, 150).cumsum())
    shocks, F = series.arma(ma=[-0.6], variance=0.01), [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    model = kfjax.LinearModel(F, jnp.pad(shocks.Q, (1, 0)), [[1, 1, 0]], 0.0)
    start = kfjax.diffuse(1, kfjax.Gaussian(np.zeros(2), shocks.cov))
    result = kfjax.run_filter(model, start, np.append(y, np.nan), predict_first=False)
    expected = y[-1] - 0.6 * np.diff(np.float64(y))[::-1] @ 0.6 ** np.arange(149)
    np.testing.assert_allclose(result.predicted.mean[-1, :2].sum(), expected, rtol=1e-6)
