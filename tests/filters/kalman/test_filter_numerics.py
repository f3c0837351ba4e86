"""Cases in which filters as the textbooks write them fail, most of them in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import FORMS, UNIT, assert_close, problem, scaled_error, with_statsmodels

import kfjax

# These cases are hard on purpose. test_hard_cases.py holds the warnings.
pytestmark = pytest.mark.filterwarnings("ignore:Rounding may have cost")
each_form = pytest.mark.parametrize("form", FORMS)
RAMP = np.array([[1.0, 1.0], [0.0, 1.0]])


@each_form
@pytest.mark.optimized
@pytest.mark.slow
def test_random_models_stay_accurate_over_many_steps(form):
    given = problem(4, 2, steps=500, batch=(40,), gaps=False)
    given = given._replace(F=given.F * 1.1)
    with jax.debug_nans():
        result = given.run(kfjax.log_likelihood, method=kfjax.Kalman(form=form))
    expected = [with_statsmodels(given.member(i))[-1] for i in range(40)]
    np.testing.assert_allclose(result, expected, rtol=1e-5)


@each_form
@pytest.mark.parametrize("padding", [0, 11])
@pytest.mark.optimized
@pytest.mark.filterwarnings("error:.*The form .(ud|sqrt)")
def test_vague_prior_meets_precise_sensor(form, padding):
    """Without process noise, the filter is the least squares line through the points so far."""
    n, z = 2 + padding, 3 + 0.5 * np.arange(6.0)
    F = np.eye(n)
    F[:2, :2] = RAMP
    model, initial = kfjax.LinearModel(F, 0 * F, np.eye(1, n), 1e-4), (np.zeros(n), 1e8 * np.eye(n))
    mean, cov = kfjax.run_filter(model, initial, z, method=kfjax.Kalman(form=form)).filtered
    assert (np.diagonal(cov, 0, 1, 2) > 0).all() and kfjax.is_positive_semidefinite(cov).all()
    np.testing.assert_allclose(mean[-1, :2], [5.5, 0.5], rtol=1e-4)
    if form != "covariance":
        design = np.column_stack([np.ones(6), np.arange(-5, 1)])
        assert scaled_error(cov[-1, :2, :2], 1e-4 * np.linalg.inv(design.T @ design)) < 1e-4


@each_form
def test_two_precise_sensors_of_one_vague_state(form):
    model = kfjax.LinearModel(1.0, 0.0, [[1.0], [1.0]], 1e-4 * np.eye(2))
    result = kfjax.run_filter(model, (0.0, 1e8), [[1.0, 1.02]], method=kfjax.Kalman(form=form))
    np.testing.assert_allclose([x.item() for x in result.filtered], [1.01, 5e-5], rtol=1e-2)


@pytest.mark.optimized
def test_a_million_float32_steps_keep_the_likelihood():
    given = problem(2, 1, steps=10**6)
    single = given.run(kfjax.log_likelihood)
    with jax.enable_x64():
        double = float(given.run(kfjax.log_likelihood))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, rtol=1e-6)


@each_form
def test_sigma_points_see_the_process_noise(form):
    model = kfjax.NonlinearModel(lambda x: x, 1.0, lambda x: x, 1.0)
    result = kfjax.run_filter(model, (0.0, 1.0), [3.0], method=kfjax.Unscented(form=form))
    np.testing.assert_allclose([x.item() for x in result.filtered], [2, 2 / 3], rtol=1e-6)


@each_form
def test_a_tiny_alpha_works_in_float32(form):
    model = kfjax.NonlinearModel(lambda x: x, 1.0, lambda x: x, 1.0)
    method = kfjax.Unscented(form=form, alpha=1e-3)
    result = kfjax.run_filter(model, (1.0, 1.0), [4.0], method=method)
    np.testing.assert_allclose([x.item() for x in result.filtered], [3, 2 / 3], rtol=1e-3)


@each_form
def test_angles_are_averaged_as_angles(form):
    def wrap(x):
        return (x + np.pi) % (2 * np.pi) - np.pi

    model = kfjax.NonlinearModel(wrap, 0.0, state_residual=lambda a, b: wrap(a - b))
    method = kfjax.Unscented(form=form)
    mean, cov = method.estimate(method.predict(method.init((3.1, 0.04)), model), model)
    np.testing.assert_allclose([mean.item(), cov.item()], [3.1, 0.04], rtol=1e-5)


@each_form
def test_smoother_uses_each_steps_own_dynamics(form):
    def model(F):
        return kfjax.LinearModel(F, 1.0, 1.0, 1.0)

    result = kfjax.run_smoother(model, (0.0, 1.0), [0, 7], [1, 2], method=kfjax.Kalman(form=form))
    np.testing.assert_allclose([x[0].item() for x in result.smoothed], [2, 2 / 7], rtol=1e-6)


@each_form
@pytest.mark.slow
def test_smoother_after_a_vague_prior(form, dtype):
    model = kfjax.LinearModel(RAMP, np.zeros((2, 2)), [[1, 0]], 1)
    options = {"method": kfjax.Kalman(form=form), "predict_first": False}
    mean, cov = kfjax.run_smoother(model, ([0, 0], 1e8 * np.eye(2)), [0, 1], **options).smoothed
    assert_close(mean[0], np.array([0, 1]), 1e-6)
    assert kfjax.is_positive_semidefinite(cov).all() and (np.diagonal(cov, 0, 1, 2) > 0).all()
    assert_close(cov[0], np.array([[1, -1], [-1, 2]]), 1e-6)


@each_form
def test_smoother_with_no_variance_at_all(form):
    def smoothed(mean):
        model = kfjax.LinearModel(1.0, 0.0, 1.0, 1.0)
        return kfjax.run_smoother(
            model, (mean, 0.0), [1, 2], method=kfjax.Kalman(form=form)
        ).smoothed

    with jax.debug_nans():
        (mean, cov), (change, _) = jax.jvp(smoothed, (5.0,), (1.0,))
    assert (mean == 5).all() and (cov == 0).all() and (change == 1).all()


@pytest.mark.slow
@each_form
@pytest.mark.parametrize("n", [2, 13])
@pytest.mark.optimized
def test_a_measurement_with_no_predicted_variance(form, n):
    model = kfjax.LinearModel(np.eye(n), np.zeros((n, n)), np.eye(1, n), 0.0)
    z = np.array([[0.3, 0.3], [0.3, 0.4]])[..., None]
    initial = np.zeros(n), (np.eye(n) + 2) / 3
    result = kfjax.run_filter(model, initial, z, method=kfjax.Kalman(form=form))
    first = -(0.3**2 + np.log(2 * np.pi)) / 2
    assert_close(result.innovation.log_likelihood, np.array([[first, 0], [first, -np.inf]]), 1e-6)
    assert_close(result.filtered.mean[:, 1, :2], np.array([[0.3, 0.2]] * 2), 1e-6)


def test_rows_of_nan_forecast_and_add_no_gradient():
    def run(z):
        result = kfjax.run_filter(UNIT, (0.0, 1.0), z)
        return result.log_likelihood, result.filtered.cov

    gradient, cov = jax.grad(run, has_aux=True)(jnp.array([3.0, np.nan, np.nan]))
    assert_close((gradient, cov.ravel()), (np.array([-1, 0, 0]), 2 / 3 + np.arange(3)), 1e-6)
