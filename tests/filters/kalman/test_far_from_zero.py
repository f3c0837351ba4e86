"""Long runs with little process noise keep their digits where the data lie far from 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import Problem, with_statsmodels

import kfjax
from kfjax import spaces

STEPS, DT = 3000, np.float32(0.1)
F, H = np.array([[1, DT], [0, 1.0]]), np.eye(1, 2)


def walk(origin):
    noise = np.random.default_rng(0).normal(size=STEPS)
    return np.float64(np.float32(origin + DT * np.arange(STEPS) + noise))


def assert_within(share, found, mean, cov):
    """The mean may be off by its own spacing too, since it is stored in float32."""
    sigmas, (own_mean, own_cov) = np.sqrt(np.diagonal(cov, 0, -2, -1)), map(np.float64, found)
    assert (abs(own_mean - mean) <= share * sigmas + np.spacing(np.float32(abs(mean)))).all()
    assert (abs(own_cov - cov) <= share * sigmas[..., None] * sigmas[..., None, :]).all()


def fitted_line(z):
    """The position at the last step and the speed, by least squares, and their covariance."""
    X = np.column_stack([np.ones(STEPS), np.float64(DT) * np.arange(1 - STEPS, 1)])
    return np.linalg.lstsq(X, z)[0], np.linalg.inv(X.T @ X)


LINE = kfjax.LinearModel(F, np.zeros((2, 2)), H, 1.0)


@pytest.mark.parametrize("origin", [1e3, 1e5])
def test_a_diffuse_line_is_the_least_squares_one(origin):
    found = jax.jit(kfjax.run_filter)(LINE, kfjax.diffuse(2), z := walk(origin)).filtered
    assert_within(0.01, (found.mean[-1], found.cov[-1]), *fitted_line(z))


@pytest.mark.slow
@pytest.mark.slow
def test_the_smoother_fits_a_line_to_a_long_series():
    z = np.float32(np.random.default_rng(0).normal(size=100_000))
    found = jax.jit(kfjax.run_smoother)(LINE, kfjax.diffuse(2), z).smoothed
    X = np.column_stack([np.ones(len(z)), np.float64(DT) * np.arange(len(z))])
    expected = np.linalg.lstsq(X, z)[0], np.linalg.inv(X.T @ X)
    assert_within(0.001, (found.mean[0], found.cov[0]), *expected)


def test_so_it_is_in_single_steps():
    kalman, z = kfjax.Kalman(), walk(1e4)

    def step(state, z):
        return kalman.update(kalman.predict(state, LINE), LINE, z)[0], None

    last = jax.lax.scan(step, kalman.init(kfjax.diffuse(2)), z[:, None])[0]
    assert_within(0.01, kalman.estimate(last), *fitted_line(z))


@pytest.mark.slow
def test_so_it_is_in_the_smoother_and_in_its_paths():
    model, z = kfjax.LinearModel(1.0, 0.0, 1.0, 1.0), walk(1e4) - np.float64(DT) * np.arange(STEPS)
    z = np.float64(np.float32(z))
    found = jax.jit(kfjax.run_smoother)(model, kfjax.diffuse(1), z).smoothed
    assert_within(0.01, found, z.mean(keepdims=True), np.eye(1) / STEPS)
    paths = kfjax.draw_smoothed(jax.random.key(0), model, kfjax.diffuse(1), z, sample_shape=400)
    assert abs(np.float64(paths) - z.mean()).max() < 5 / STEPS**0.5


HALVES = spaces.Product(spaces.Vector(1), spaces.Vector(1))
RATES = np.float32([[0, 1], [0, 0]])


@pytest.mark.parametrize(
    ("method", "f"),
    [
        (kfjax.Extended(), lambda x: F @ x),
        pytest.param(kfjax.Unscented(), lambda x: F @ x, marks=pytest.mark.slow),
        pytest.param(kfjax.Extended(space=HALVES), lambda x: F @ x, marks=pytest.mark.slow),
        pytest.param(
            kfjax.Unscented(),
            lambda x: kfjax.rk4_step(lambda x: RATES @ x, x, DT, substeps=2),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            kfjax.Extended(),
            lambda x: x + jnp.linalg.solve(jnp.eye(2), (kfjax.expm(RATES * DT) - jnp.eye(2)) @ x),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_nonlinear_f_adds_up_no_rounding(method, f):
    Q, start, z = np.diag([0, 1e-9]), (np.array([1e4, 0]), 100 * np.eye(2)), walk(1e4)
    model = kfjax.NonlinearModel(f, Q, lambda x: x[:1], 1.0)
    found = jax.jit(lambda z: kfjax.run_filter(model, start, z, method=method))(z)
    expected = with_statsmodels(Problem(F, Q, H, np.eye(1), *start, z[:, None]))[0]
    assert_within(0.01, found.filtered, *expected)
