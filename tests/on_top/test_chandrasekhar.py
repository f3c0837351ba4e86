"""The likelihood of an ARIMA by its structure, and the cases that must leave it to the filter."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from references import slope
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import kfjax
from kfjax import series
from kfjax.filters.runs.chandrasekhar import Arima, task_for

PERIOD = 7
NOISE = np.random.default_rng(0).normal(size=90)


def part(p, **orders):
    return series.arima(p[:1], p[1:2], seasonal_ma=p[2:3], variance=p[3], period=PERIOD, **orders)


def polynomials(p):
    return np.convolve([1, p[1]], np.r_[1, np.zeros(PERIOD - 1), p[2]]), [1, -p[0]]


def dense(p, y, noise=0):
    """The density of the observed entries under the ARMA's Toeplitz covariance."""
    effects = lfilter(*polynomials(p), np.eye(1, 20_000)[0])
    cov = p[3] * toeplitz([effects[k:] @ effects[: len(effects) - k] for k in range(len(y))])
    cov, seen = cov + noise * np.eye(len(y)), ~np.isnan(y)
    L = np.linalg.cholesky(cov[seen][:, seen])
    return (
        multivariate_normal.logpdf(np.linalg.solve(L, y[seen])[:, None]).sum()
        - np.log(L.diagonal()).sum()
    )


def test_only_a_model_with_its_own_start_takes_the_recursions():
    own = part(np.array([0, -0.3, -0.6, 2]))
    model, initial = series.combine(own, noise=1)
    assert task_for(model, initial, None, False) == Arima(())
    others = [
        (replace(model, Q=2 * model.Q), initial),
        (model, initial._replace(cov=2 * initial.cov)),
        series.combine(replace(own, Q=2 * own.Q)),
        series.combine(own, series.trend(1.0)),
    ]
    assert not any(isinstance(task_for(*given, None, False), Arima) for given in others)


@pytest.mark.slow
def test_values_and_gradients_with_gaps_and_roots_near_the_unit_circle():
    points = np.array(
        [
            [0.5, -0.3, -0.6, 1e22],
            [0.999, 0.9, 0.9, 1e-22],
            [0, -0.995, -0.99, 1e8],
            [0.999, -0.999, -0.99, 1],
        ]
        * 2
    )
    ys = np.float32([lfilter(*polynomials(p), NOISE) * p[3] ** 0.5 for p in points])
    ys[4:, 20:23], points = np.nan, np.float32(points)

    def ours(p, y):
        return kfjax.log_likelihood(*series.combine(part(p), noise=p[3] / 100), y)

    found = jax.jit(jax.vmap(jax.value_and_grad(ours)))(points, ys)
    for value, gradient, p, y in zip(*found, np.float64(points), np.float64(ys)):

        def expected(p, y=y):
            return dense(p, y, p[3] / 100)

        assert value == pytest.approx(expected(p), abs=0.05)
        for axis in np.diag([0, 1, 1, p[3]])[1:]:
            assert gradient @ axis == pytest.approx(slope(expected, p, axis), rel=0.01, abs=0.1)


@pytest.mark.slow
def test_an_integrated_series_has_the_likelihood_of_its_differences():
    p, y = np.array([0.5, -0.3, -0.6, 2]), 1e4 + NOISE.cumsum()
    given = series.combine(part(p, differences=1, seasonal_differences=1))
    expected = dense(p, np.diff(y[PERIOD:] - y[:-PERIOD])) - (PERIOD + 1) * np.log(2 * np.pi) / 2
    assert kfjax.log_likelihood(*given, y, predict_first=False) == pytest.approx(expected, abs=1e-3)
