import pickle

import diffuse_models
import jax
import many_digits
import numpy as np
import pytest
from references import FORMS, UNIT, Problem, assert_close, direction_like, dot, problem, slope
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfjax
from kfjax import Gaussian, Kalman, LinearModel, diffuse


def with_statsmodels(given, d):
    n, m = len(given.F), len(given.H)
    model, start = KalmanSmoother(m, n, tolerance=0), Initialization(n)
    model.bind(given.z.copy())
    for name, x in zip(["transition", "state_cov", "design", "obs_cov"], given):
        model[name] = x
    model["selection"] = np.eye(n)
    start.set((0, d), "diffuse")
    if d < n:
        start.set((d, n), "known", constant=given.mean[d:], stationary_cov=given.cov[d:, d:])
    model.initialize(start)
    return model.smooth()


def run(function, given, d, **options):
    rest = Gaussian(given.mean[d:], given.cov[d:, d:]) if d < len(given.F) else None
    return function(
        LinearModel(*given[:4]), diffuse(d, rest), given.z, predict_first=False, **options
    )


def test_the_nile_in_float32():
    flow, model = nile.load_pandas().data["volume"], LinearModel(1, 1469.1, 1, 15099)
    result = kfjax.run_smoother(model, diffuse(1), flow, predict_first=False)
    found = result.log_likelihood, result.smoothed.mean[0, 0], result.smoothed.cov[0, 0, 0]
    np.testing.assert_allclose(found, [-633.46456, 1111.668, 4032.158], rtol=1e-6)


@pytest.mark.parametrize(
    ("form", "n", "m", "d"), [("covariance", 3, 2, 3), ("sqrt", 3, 1, 2), ("ud", 2, 2, 1)]
)
def test_a_run_equals_statsmodels(x64, form, n, m, d):
    given = problem(n, m)
    given.z[0, 0] = np.nan
    ours, theirs = (
        run(kfjax.run_smoother, given, d, method=Kalman(form=form)),
        with_statsmodels(given, d),
    )
    smoothed = theirs.smoothed_state.T, theirs.smoothed_state_cov.T
    assert_close((ours.innovation.log_likelihood, ours.smoothed), (theirs.llf_obs, smoothed), 1e-9)
    infinite = abs(theirs.predicted_diffuse_state_cov.T[:-1]) > 1e-9
    limit = np.where(
        infinite,
        np.copysign(np.inf, theirs.predicted_diffuse_state_cov.T[:-1]),
        theirs.predicted_state_cov.T[:-1],
    )
    unknown = np.diagonal(infinite, 0, 1, 2)
    limit[unknown[:, None] & unknown[..., None] & ~infinite] = 0  # as their correlation is
    assert_close(ours.predicted, (theirs.predicted_state.T[:-1], limit), 1e-9)
    assert np.isinf(ours.innovation.cov[0]).all() and np.isfinite(kfjax.nis(ours.innovation)).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS[::2])
def test_gradients_hold_also_where_the_model_has_zeros(x64, form):
    z = np.array([np.nan, 1.0, np.nan, 2.5, 3.0, 3.2, 5.0])

    @jax.jit
    def total(parts):
        result = kfjax.run_smoother(LinearModel(*parts), diffuse(2), z, method=Kalman(form=form))
        return result.log_likelihood + sum(x.sum() for x in result.smoothed)

    point = np.tri(2).T, np.diag([0.5, 0.1]), np.eye(1, 2), np.eye(1)
    direction = (
        jax.tree.map(lambda x: x + np.triu(x), direction_like(point)[0]),
        *direction_like(point)[1:],
    )
    assert_close(dot(jax.grad(total)(point), direction), slope(total, point, direction), 1e-7)


def test_units_do_not_matter_to_a_regression():
    rng, scales = np.random.default_rng(0), np.array([1e-6, 1, 1e5])
    X = rng.normal(size=(20, 3)) * scales
    X[1], X[2] = 3 * X[0], X[0] / 7  # These say nothing new of the coefficients.
    y = X @ (1 / scales) + rng.normal(size=20)

    def model(row):
        return LinearModel(np.eye(3), np.zeros((3, 3)), row[None], 1.0)

    result = kfjax.run_filter(model, diffuse(3), y, X)
    assert np.isinf(result.innovation.cov[:6, 0, 0]).tolist() == [1, 0, 0, 1, 1, 0]
    beta, (squares,), *_ = np.linalg.lstsq(X / scales, y)
    log_det = np.linalg.slogdet((X / scales).T @ (X / scales))[1] + 2 * np.log(scales).sum()
    expected = beta, -(squares + log_det + 20 * np.log(2 * np.pi)) / 2
    assert_close((result.filtered.mean[-1] * scales, result.log_likelihood), expected, 1e-5)


@pytest.mark.slow
def test_members_are_fixed_at_their_own_steps_and_a_stored_state_goes_on():
    model = LinearModel(np.tri(2).T, np.zeros((2, 2)), np.eye(1, 2), 1.0)
    z = np.array([[1, 2, 3, 4], [np.nan, np.nan, 3, 5]])[..., None]
    begun = kfjax.run_filter(model, diffuse(2), z[:, :3])
    assert np.isinf(begun.filtered.cov[..., 1, 1]).tolist() == [[1, 0, 0], [1, 1, 1]]
    later = kfjax.run_smoother(model, pickle.loads(pickle.dumps(begun.state)), z[:, 3:])
    assert_close(later.smoothed.mean[:, 0], np.array([[4, 1], [5, 2]]), 1e-6)
    assert_close(later.smoothed.cov[1, 0], np.array([[1, 1], [1, 2]]), 1e-6)


def test_exact_sensors_and_a_gate_follow_a_diffuse_start():
    twice = LinearModel(1.0, 1.0, [[3.0], [7.0]], np.zeros((2, 2)))
    z, method = np.outer([1000.1, 1001.1], [3, 7]), Kalman(outliers=kfjax.Gate())
    result = jax.jit(lambda z: kfjax.run_smoother(twice, diffuse(1), z, method=method))(z)
    assert_close(result.smoothed.mean[:, 0], np.array([1000.1, 1001.1]), 1e-6)
    assert_close(result.log_likelihood, -np.log(2 * np.pi * 9) - 0.5, 1e-4)


def test_reset_goes_to_and_from_a_diffuse_start():
    kalman = Kalman()
    state = kalman.reset(kalman.init(diffuse(1), batch_shape=2), (1.0, 2.0), [True, False])
    assert kalman.predict_measurement(state, UNIT).cov.ravel().tolist() == [3, np.inf]
    state = kalman.reset(kalman.update(state, UNIT, 1.0)[0], diffuse(1), [True, False])
    assert kalman.estimate(state).cov.ravel().tolist() == [np.inf, 1]


def test_what_a_singular_model_forgets_need_not_be_fixed():
    model = LinearModel([[1, 1], [1, 1]], np.zeros((2, 2)), [[1, 0]], 1)
    assert_close(
        kfjax.run_smoother(model, diffuse(2), [3.0]).smoothed.mean, np.full((1, 2), 3), 1e-6
    )


LINE = LinearModel(np.tri(2).T, np.eye(2), np.eye(1, 2), 1.0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: kfjax.run_smoother(LINE, diffuse(2), [1.0, np.nan]), "too few .* diffuse"),
        (lambda: kfjax.draw_smoothed(jax.random.key(0), LINE, diffuse(2), [1.0]), "too few"),
        (lambda: kfjax.run_filter(UNIT, diffuse(1), [1.0], parallel=True), "parallel.*diffuse"),
        (lambda: kfjax.Extended().init(diffuse(1)), "diffuse.*Kalman"),
        (lambda: kfjax.Extended().estimate(Kalman().init(diffuse(1))), "diffuse.*Extended"),
        (lambda: kfjax.IMM(Kalman()).init(diffuse(1)), "diffuse.*IMM"),
        (lambda: kfjax.Particle(5).init(diffuse(1), key=jax.random.key(0)), "diffuse.*Kalman"),
        (lambda: kfjax.simulate(jax.random.key(0), UNIT, diffuse(1), 2), "diffuse"),
        (lambda: Kalman().reset(Kalman().init((0, 1)), diffuse(1), True), "began with one"),
        (lambda: diffuse(0), "n must be at least 1"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m", "predict_first"), [(2, 1, True), (4, 2, False)])
def test_exact_sensors_with_derivatives_by_the_variances_that_are_zero(n, m, predict_first):
    for seed in range(40):
        errors = diffuse_models.errors(seed, n, m, "float32", predict_first, inward=True)
        assert np.max(errors) < 0.01, seed


@pytest.mark.parametrize("way", ["run", pytest.param("steps", marks=pytest.mark.slow)])
def test_an_exact_sensor_whose_response_has_no_stable_inverse(way):
    # z is the level plus 0.3 of the slope, so its second differences have a zero at −7/3.
    F, Q, H = np.array([[1, 1], [0, 1.0]]), np.diag([0, 1.0]), np.array([[1, 0.3]])
    z = np.random.default_rng(0).normal(size=(60, 1)).cumsum(0).cumsum(0)
    model, kalman = LinearModel(F, Q, H, 0.0), Kalman()

    def step(state, z):
        return kalman.update(kalman.predict(state, model), model, z)[0], None

    if way == "run":
        last = kfjax.run_filter(model, diffuse(2), z).state
    else:
        last = jax.lax.scan(step, kalman.init(diffuse(2)), z)[0]
    vague = Problem(F, Q, H, np.zeros((1, 1)), np.zeros(2), 1e50 * np.eye(2), z)
    assert_close(kalman.estimate(last), [x[-1] for x in many_digits.answer(vague).filtered], 1e-5)
