"""The steps that a tracker of many targets adds to predict and update."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close, problem

import kfjax
from kfjax import IMM, Gaussian, Kalman, LinearModel

KEY = jax.random.key(0)
METHODS = {
    "covariance": (Kalman(), 1e-10),
    "sqrt": (Kalman(form="sqrt"), 1e-10),
    "unscented": (kfjax.Unscented(form="ud"), 1e-10),
    "imm": (IMM(probabilities=[0.25, 0.75]), 1e-10),
    "particle": (kfjax.Particle(200_000), 0.02),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_the_mixture_update_is_bar_shaloms(x64, name):
    (method, tolerance), (_, _, H, R, mean, P, z) = METHODS[name], problem(2, 2, 4, gaps=False)
    weights, model = np.array([0.3, 0.0, 0.1, 0.4]), LinearModel(H=H, R=R)
    z = z / 2 + H @ mean
    S = H @ P @ H.T + R
    K, errors = P @ H.T @ np.linalg.inv(S), z - H @ mean
    e = weights @ errors
    cov = (
        P - weights.sum() * K @ S @ K.T + K @ ((errors.T * weights) @ errors - np.outer(e, e)) @ K.T
    )
    z[1] = np.nan

    @jax.jit
    def steps(z):
        state = method.init(Gaussian(mean, P), key=KEY)
        updated = method.update_mixture(state, model, z, weights)
        return method.predict_measurement(state, model), method.estimate(updated)

    assert_close(steps(z), ((H @ mean, S), (mean + K @ e, cov)), tolerance)


def test_one_sure_detection_is_an_update_of_the_modes(x64):
    model = kfjax.SwitchingModel([UNIT, LinearModel(1, 9, 1, 2)], [[0.9, 0.1], [0.3, 0.7]])
    imm = IMM()
    state = imm.predict(imm.init(Gaussian(0.0, 1.0)), model)
    updated, innovation = imm.update(state, model, 3.0)
    assert_close(imm.update_mixture(state, model, [[3.0], [-1.0]], [1, 0]), updated, 1e-12)
    assert_close(imm.predict_measurement(state, model).cov.ravel(), np.array([6.6]), 1e-12)
    assert_close(innovation.cov.ravel(), np.array([6.6]), 1e-12)


def test_a_frame_may_have_no_detections():
    state = Kalman().init(Gaussian(1.0, 2.0), batch_shape=3)
    assert_close(Kalman().update_mixture(state, UNIT, np.zeros((0, 1)), np.zeros((3, 0))), state, 0)


@pytest.mark.parametrize("name", ["sqrt", "imm", "particle"])
def test_reset_restarts_only_the_chosen(name):
    method = METHODS[name][0]

    @jax.jit
    def steps(means):
        state, _ = method.update(method.init((0, 1), key=KEY, batch_shape=2), UNIT, 2.0)
        return method.estimate(method.reset(state, Gaussian(means, 4.0), np.array([False, True])))

    mean, cov = steps(np.array([[np.nan], [5.0]]))
    tolerance = max(METHODS[name][1], 1e-6)
    assert_close((mean.ravel(), cov.ravel()), (np.array([1, 5]), np.array([0.5, 4])), tolerance)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: Kalman().update_mixture(s, UNIT, [[1], [2]], [0.6, 0.5]), "sum to more than 1"),
        (lambda s: Kalman().update_mixture(s, UNIT, [[1], [2]], [0.6, -0.1]), "not be negative"),
        (lambda s: Kalman().update_mixture(s, UNIT, [[1], [2]], [0.6]), "for D detections"),
        (lambda s: Kalman().reset(s, Gaussian(np.nan, 1.0), True), "initial.mean must be finite"),
        (lambda s: Kalman().reset(s, Gaussian(0.0, 1.0), 1), "where must be true or false"),
        (lambda s: Kalman().reset(s, Gaussian([0, 0], np.eye(2)), True), "initial has 2 states"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(Kalman().init(Gaussian(0.0, 1.0)))


@pytest.mark.parametrize(
    ("m", "noise"), [(16, kfjax.Diagonal), (16, jnp.diag), (19, kfjax.Diagonal)]
)
@pytest.mark.slow
def test_empty_slots_among_many_beacons_leave_the_gradient_alone(m, noise):
    beacons = 10 * np.random.default_rng(0).normal(size=(10, m, 3))
    beacons[:, :3] = np.nan
    z = np.linalg.norm(beacons, axis=-1)

    @jax.jit
    @jax.grad
    def slope(p, beacons):
        def model(at):
            ranges = lambda x: jnp.linalg.norm(x[:3] - at, axis=-1)  # noqa: E731
            return kfjax.NonlinearModel(lambda x: x, p * np.eye(8), ranges, noise(p * np.ones(m)))

        return kfjax.log_likelihood(model, (np.zeros(8), np.eye(8)), z, beacons)

    np.testing.assert_allclose(slope(1.0, beacons), slope(1.0, np.nan_to_num(beacons, nan=3)), 1e-5)


@pytest.mark.parametrize(
    "method", [kfjax.Kalman(), kfjax.IMM(), kfjax.Particle(2), kfjax.Ensemble(2)]
)
@pytest.mark.slow
def test_a_prediction_of_z_is_nan_in_its_empty_slots_alone(method):
    state = method.init((3.0, 0.0), key=jax.random.key(0))
    model = kfjax.LinearModel(H=[[2], [1], [np.nan]], R=np.diag([1, np.nan, 1]))
    mean, cov = method.predict_measurement(state, model)
    np.testing.assert_allclose([mean, cov.diagonal()], [[6, np.nan, np.nan], [1, np.nan, np.nan]])
