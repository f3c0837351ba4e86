"""Which of the unknown states the data have fixed is a decision that rounding can blur."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close

import kfjax
from kfjax import series

STEPS = np.arange(60)
Y = STEPS + (-1.0) ** STEPS


def regress(X, y=Y, function=kfjax.run_filter):
    n = X.shape[1]

    def model(row):
        return kfjax.LinearModel(np.eye(n), np.zeros((n, n)), row[None], 1.0)

    return jax.jit(lambda X: function(model, kfjax.diffuse(n), y, X))(X)


def dense_likelihood(X, y, cov=None):
    """Generalized least squares with the rank of X. By default the noise is white and of size 1."""
    C = np.linalg.cholesky(np.eye(len(y)) if cov is None else cov)
    X, y = np.linalg.solve(C, X), np.linalg.solve(C, y)
    singular = np.linalg.svd(X, compute_uv=False)
    rest = y - X @ np.linalg.lstsq(X, y, 1e-12)[0]
    volume = np.log(singular[singular > 1e-12 * singular[0]]).sum() + np.log(C.diagonal()).sum()
    return -(len(y) * np.log(2 * np.pi) + rest @ rest) / 2 - volume


def dense_series(build, y):
    """The log-likelihood of the model and the start that `build` gives in float64."""
    with jax.enable_x64():
        model, start = build()
        F, Q, H, R, P = map(np.asarray, (model.F, model.Q, model.H, model.R, start.cov))
    rows = [H]
    while len(rows) < len(y):
        rows.append(rows[-1] @ F)
    X = np.vstack(rows)
    cov = X @ P @ X.T + R * np.eye(len(y))
    for k in range(1, len(y)):
        cov[k:, k:] += X[:-k] @ Q @ X[:-k].T
    return dense_likelihood(X[:, start.unknown], y, cov)


@pytest.mark.parametrize("origin", [2000, 101_325, 738_000, 4e6])
def test_a_regressor_far_from_zero(origin):
    found = regress(X := np.column_stack([STEPS**0, origin + STEPS]) * 1.0)
    assert abs(found.filtered.mean[-1, 1] - np.polyfit(STEPS, Y, 1)[0]) < 1e-4
    assert abs(found.log_likelihood - dense_likelihood(X - [0, origin], Y)) < 0.05


@pytest.mark.parametrize(("origin", "period"), [(738_000, 7), (2_460_000, 4), (45_000, 12)])
@pytest.mark.slow
def test_day_numbers_beside_a_season(origin, period):
    days, rng = np.arange(200), np.random.default_rng(0)
    y = 0.3 * days + rng.normal(size=period)[days % period] + rng.normal(size=200)
    parts = series.combine(series.regression(2), series.seasonal(period, 0.0), noise=1.0)
    X = np.column_stack([days**0, origin + days]) * 1.0
    found = jax.jit(lambda X: kfjax.run_filter(*parts, y, X, predict_first=False))(X)
    centred = np.column_stack([days, np.eye(period)[days % period]])
    sigma = np.linalg.inv(centred.T @ centred)[0, 0] ** 0.5
    assert abs(found.filtered.mean[-1, 1] - np.linalg.lstsq(centred, y)[0][0]) < 0.01 * sigma
    assert_close(found.filtered.cov[-1, 1, 1] / sigma**2, 1.0, 0.01)


@pytest.mark.parametrize("units", [(1e8, 1e-8, 1), (1e-9, 1, 1e9), (1e-10, 1e-10, 1e6)])
@pytest.mark.slow
def test_regressors_in_any_units(dtype, units):
    X = np.random.default_rng(0).normal(size=(60, 3))
    found = regress(X * units)
    assert_close(found.filtered.mean[-1] * np.array(units), np.linalg.lstsq(X, Y)[0], 1e-5)
    assert_close(found.log_likelihood, dense_likelihood(X, Y) - np.log(units).sum(), 1e-5)


@pytest.mark.parametrize("width", [18, 12, 40])
@pytest.mark.slow
def test_a_regressor_that_rises_from_almost_nothing(width):
    X = np.column_stack([np.exp(-((STEPS - 40) ** 2) / width)])
    found = regress(X)
    expected = np.linalg.lstsq(X, Y)[0], dense_likelihood(X, Y)
    assert_close((found.filtered.mean[-1], found.log_likelihood), expected, 1e-5)


@pytest.mark.parametrize("factor", [3, 1 / 7, 738_000.1])
@pytest.mark.slow
def test_a_regressor_that_repeats_another_is_never_fixed(factor):
    x = np.random.default_rng(0).normal(size=60)
    found = regress(X := np.column_stack([x, factor * x]))
    assert np.isinf(found.filtered.cov[-1]).all()
    np.testing.assert_allclose(found.log_likelihood, dense_likelihood(X, Y), rtol=1e-5)


@pytest.mark.slow
def test_a_constant_that_differencing_hides_leaves_other_coefficients_known():
    parts = series.combine(series.arima(variance=1.0, differences=1), series.regression(2))
    run = jax.jit(lambda X: kfjax.run_filter(*parts, Y, X, predict_first=False).filtered.cov[-1])
    for seed in range(20):
        walk = np.random.default_rng(seed).normal(size=60).cumsum() + 5 * seed
        cov = run(np.column_stack([walk, STEPS**0]))
        assert_close(cov[2, 2] * (np.diff(walk) ** 2).sum(), 1.0, 1e-3)
        assert cov[3, 3] == np.inf


def test_a_regressor_that_only_rounding_tells_from_a_constant_is_refused():
    X = np.column_stack([STEPS**0, 1.6e7 + STEPS])
    with pytest.raises(ValueError, match="Centre any regressors"):
        kfjax.checked(regress)(X)


SHARING = {
    "week and month": lambda: (
        series.trend(0.01),
        series.seasonal(7, 0.01),
        series.seasonal(28, 1e-3, harmonics=4),
    ),
    "quarters and months": lambda: (series.seasonal(4, 0.0), series.seasonal(12, 0.0, harmonics=6)),
    "two sets of waves": lambda: (
        series.trend(0.0),
        series.seasonal(7, 0.1, harmonics=3),
        series.seasonal(70, 0.0, harmonics=10),
    ),
    "trend and differences": lambda: (
        series.trend(0.1, 0.01),
        series.seasonal(4, 0.1),
        series.arima(variance=0.1, differences=1, seasonal_differences=1, period=4),
    ),
}


@pytest.mark.parametrize("name", SHARING)
@pytest.mark.slow
def test_components_that_share_a_frequency(name):
    def build():
        return series.combine(*SHARING[name](), noise=1.0)

    y = np.random.default_rng(0).normal(size=200)
    found = jax.jit(lambda y: kfjax.log_likelihood(*build(), y, predict_first=False))(y)
    assert abs(found - dense_series(build, y)) < 0.01


@pytest.mark.slow
def test_derivatives_by_rows_that_leave_a_state_unseen(x64):
    """A repeated row, a dummy that starts at zero and one that switches off each hide a state."""
    base = np.random.default_rng(0).normal(size=(60, 3))
    repeated, late, early = base.copy(), base.copy(), base.copy()
    repeated[1:4], late[:20, 1], early[:10, 1:] = base[0], 0, 1
    direction = np.random.default_rng(1).normal(size=base.shape)

    @jax.jit
    def slopes(X):
        total = jax.grad(lambda t: regress(X + t * direction, function=kfjax.log_likelihood))
        return jax.jvp(total, (0.0,), (1.0,))

    for X in repeated, late, early:
        behind, here, ahead = (dense_likelihood(X + t * direction, Y) for t in (-1e-4, 0, 1e-4))
        assert_close(slopes(X), ((ahead - behind) / 2e-4, (ahead - 2 * here + behind) / 1e-8), 1e-4)


@pytest.mark.slow
def test_the_derivative_by_a_sensor_that_repeats_another(x64):
    z = np.random.default_rng(0).normal(size=(6, 3))

    @jax.jit
    def total(a):
        H = jnp.array([[1, 1], [1, a], [1, -1]])
        model = kfjax.LinearModel(np.eye(2), np.eye(2), H, np.eye(3))
        return kfjax.log_likelihood(model, kfjax.diffuse(2), z)

    assert_close(jax.grad(total)(1.0), (total(1.0001) - total(0.9999)) / 2e-4, 1e-6)


def test_the_derivative_by_a_noise_of_zero(x64):
    """The differences d have the covariance I + r T, for T with 2 on the diagonal and −1 beside."""
    y = np.array([1, 4, 3, 3.5, 2])
    d, T = np.diff(y), 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)

    def total(r):
        model, start = series.combine(series.trend(1.0), noise=r)
        return kfjax.log_likelihood(model, start, y, predict_first=False)

    np.testing.assert_allclose(jax.grad(total)(0.0), (d @ T @ d - T.trace()) / 2)


@pytest.mark.slow
def test_the_derivative_by_a_level_noise_of_zero(x64):
    """The second differences have the covariance I + q T, with T as above."""
    y = np.array([1, 4, 3, 3.5, 2, 2.5])
    d, T = np.diff(y, 2), 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)

    def total(q):
        return kfjax.log_likelihood(*series.combine(series.trend(q, 1.0)), y, predict_first=False)

    np.testing.assert_allclose(jax.grad(total)(0.0), (d @ T @ d - T.trace()) / 2)


@pytest.mark.parametrize("noise", [1e-12, 1e-33])
@pytest.mark.slow
def test_a_fit_may_end_at_no_noise(noise):
    model, start = series.combine(series.trend(1e-9, 13.0), noise=noise)
    y = np.random.default_rng(0).normal(0, 3.6, 100).cumsum().cumsum().round()
    result = kfjax.run_filter(model, start, np.append(y, np.nan), predict_first=False)
    found = result.predicted.mean[-1, 0], result.innovation.cov[-1, 0, 0]
    np.testing.assert_allclose(found, [2 * y[-1] - y[-2], 13], rtol=1e-5)


@pytest.mark.slow
def test_an_exact_sensor_of_a_differenced_series():
    """ARIMA(0, 1, 1), whose first state is the last y. Its shocks follow by recursion."""
    y = np.float32(50 + np.random.default_rng(0).normal(0, 0.1, 150).cumsum())
    shocks, F = series.arma(ma=[-0.6], variance=0.01), [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    model = kfjax.LinearModel(F, jnp.pad(shocks.Q, (1, 0)), [[1, 1, 0]], 0.0)
    start = kfjax.diffuse(1, kfjax.Gaussian(np.zeros(2), shocks.cov))
    result = kfjax.run_filter(model, start, np.append(y, np.nan), predict_first=False)
    expected = y[-1] - 0.6 * np.diff(np.float64(y))[::-1] @ 0.6 ** np.arange(149)
    np.testing.assert_allclose(result.predicted.mean[-1, :2].sum(), expected, rtol=1e-6)
