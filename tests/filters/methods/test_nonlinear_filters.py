import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dynamax import nonlinear_gaussian_ssm as dynamax
from filterpy.kalman import ExtendedKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from references import FORMS, assert_close, problem, slope

import kfjax

F = np.kron([[1, 0.5], [0, 1]], np.eye(2))
Q, R = 0.05 * np.eye(4), np.array([[0.25, 0.004], [0.004, 0.001]])
INITIAL = kfjax.Gaussian(np.array([10, 5, -0.5, 0.3]), np.diag([4, 4, 1, 1.0]))
Z = np.array([11, 0.5]) + np.random.default_rng(0).normal(size=(15, 2)) * [0.5, 0.03]


def radar(x):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def wrapped(a, b):
    return (a - b).at[1].set((a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi)


def test_extended_equals_filterpy_across_the_bearings_jump(x64):
    def jacobian(x):
        r = np.hypot(*x[:2])
        return np.array([[x[0] / r, x[1] / r, 0, 0], [-x[1] / r**2, x[0] / r**2, 0, 0]])

    z = np.column_stack([Z[:, 0], np.angle(-np.exp(1j * (Z[:, 1] - 0.5)))])
    mean = np.array([-10, 0.1, 0, 0])
    assert z[:, 1].min() < -3 and z[:, 1].max() > 3
    theirs, expected = ExtendedKalmanFilter(4, 2), []
    theirs.x, theirs.P, theirs.F, theirs.Q, theirs.R = mean, INITIAL.cov, F, Q, R
    for row in z:
        theirs.predict()
        theirs.update(
            row, jacobian, radar, residual=lambda *x: np.array(wrapped(*map(jnp.array, x)))
        )
        expected.append((theirs.x, theirs.P, theirs.log_likelihood))
    model = kfjax.NonlinearModel(lambda x: F @ x, Q, radar, R, measurement_residual=wrapped)
    result = kfjax.run_filter(model, (mean, INITIAL.cov), z)
    ours = *result.filtered, result.innovation.log_likelihood
    assert_close(ours, list(map(np.array, zip(*expected))), 1e-10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_unscented_equals_dynamax_and_filterpy(form, x64):
    def f(x):
        return F @ x + 0.1 * jnp.sin(x[::-1])

    params = dynamax.ParamsNLGSSM(
        *map(jnp.asarray, INITIAL), f, jnp.asarray(Q), radar, jnp.asarray(R)
    )
    theirs = dynamax.unscented_kalman_filter(
        params, jnp.asarray(Z), dynamax.UKFHyperParams(0.8, 2, 1)
    )
    method = kfjax.Unscented(form=form, alpha=0.8, beta=2, kappa=1)
    model = kfjax.NonlinearModel(f, Q, radar, R)
    result = kfjax.run_filter(model, INITIAL, Z, method=method, predict_first=False)
    expected = theirs.filtered_means, theirs.filtered_covariances, theirs.marginal_loglik
    assert_close((result.filtered, result.log_likelihood), expected, 1e-6)  # It adds 1e-9 to S.

    points = MerweScaledSigmaPoints(4, 0.8, 2, 1)
    peer = UnscentedKalmanFilter(4, 2, 1, lambda x: np.array(radar(x)), lambda x, _: f(x), points)
    peer.x, peer.P, peer.Q, peer.R = *(np.array(x[0]) for x in result.filtered), Q, R
    assert_close([x[1:] for x in result.filtered], peer.batch_filter(Z[1:]), 1e-10)


@pytest.mark.parametrize("method", [kfjax.Extended(), kfjax.Unscented()])
def test_noise_may_depend_on_the_state(method):
    model = kfjax.NonlinearModel(lambda x: 2 * x, lambda x: x[0] ** 2, lambda x: x, lambda x: x[0])
    result = kfjax.run_filter(model, (3.0, 1.0), [0.0], method=method)
    assert_close([result.predicted.cov.item(), result.innovation.cov.item()], [13, 19], 1e-6)


@pytest.mark.parametrize(
    "method", [kfjax.Kalman(), kfjax.Extended(form="ud"), kfjax.Unscented(form="sqrt")]
)
@pytest.mark.slow
def test_gradients_reach_what_functions_close_over(method, x64):
    @jax.jit
    def total(p):
        def model(dt):
            if method == kfjax.Kalman():
                return kfjax.LinearModel(p[0], p[2] * dt, p[1], 1.0)
            return kfjax.NonlinearModel(
                lambda x: jnp.sin(p[0] * x), p[2] * dt, lambda x: p[1] * x, 1
            )

        z = problem(1, 1, batch=(2,)).z
        return kfjax.log_likelihood(
            model, (0.5, 1.0), z, np.full((1, 12), 0.5), method=method
        ).sum()

    point = np.array([0.9, 1.3, 0.4])
    assert_close(list(jax.grad(total)(point)), [slope(total, point, d) for d in np.eye(3)], 1e-7)


@pytest.mark.slow
def test_functions_are_traced_anew_and_not_kept():
    gains = [1.0]

    def f(x):
        return gains[-1] * x

    for gain in (2.0, 3.0):
        gains.append(gain)
        model = kfjax.NonlinearModel(f, 0.0, lambda x: x, 1.0)
        assert kfjax.run_filter(model, (1.0, 0.0), [0.0]).filtered.mean.item() == gain
    reference = weakref.ref(f)
    del f, model
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_functions_that_close_over_tracers_leak_none():
    def total(gain):
        model = kfjax.NonlinearModel(lambda x: gain * x, 0.0, lambda x: x, 1.0)
        return kfjax.log_likelihood(model, (1.0, 0.0), [0.0])

    with jax.checking_leaks():
        assert jax.jit(jax.grad(total))(3.0) == -3


def test_a_partial_is_a_pytree_child():
    def prediction(model):
        return kfjax.run_filter(model, (2.0, 0.0), [0.0]).predicted.mean.sum()

    model = kfjax.NonlinearModel(jax.tree_util.Partial(jnp.multiply, 3.0), 0.0, lambda x: x, 1.0)
    assert jax.jit(jax.grad(prediction))(model).f.args == (2.0,)
