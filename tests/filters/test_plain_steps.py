"""The steps on plain arrays, against statsmodels and against the textbook in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close, covariances, direction_like, problem, slope, with_statsmodels

import kfjax
from kfjax import Gaussian, kalman_predict, kalman_update, rts_step


def own_smoother(F, Q, H, R, mean, cov, z):
    def forward(estimate, z):
        update = kalman_update(kalman_predict(estimate, F, Q), z, H, R)
        return update.estimate, (update.estimate, update.innovation.log_likelihood)

    def backward(following, filtered):
        return rts_step(filtered, following, F, Q).estimate, following

    last, (filtered, scores) = jax.lax.scan(forward, Gaussian(mean, cov), z)
    earlier = jax.tree.map(lambda x: x[:-1], filtered)
    first, later = jax.lax.scan(backward, last, earlier, reverse=True)
    return filtered, jax.tree.map(lambda a, b: jnp.vstack([a[None], b]), first, later), scores.sum()


@pytest.mark.parametrize(("n", "m"), [(3, 2), pytest.param(14, 15, marks=pytest.mark.slow)])
def test_a_filter_and_smoother_of_ones_own_equal_statsmodels(n, m):
    given = problem(n, m)
    filtered, _, smoothed, _, total = with_statsmodels(given)
    assert_close(jax.jit(own_smoother)(*given), (filtered, smoothed, total), 3e-5)


@pytest.mark.slow
def test_the_gradient_is_that_of_statsmodels():
    given = problem(3, 2)
    direction = direction_like(given)
    gradient = jax.jit(jax.grad(lambda given: own_smoother(*given)[2]))(given)
    found = sum(np.vdot(g, d) for g, d in zip(gradient, direction))
    assert_close(found, slope(lambda x: with_statsmodels(x)[-1], given, direction), 1e-4)


def textbook(x, P, error, H, R):
    seen = ~np.isnan(error)
    K = np.zeros(H.T.shape)
    K[:, seen] = P @ H[seen].T @ np.linalg.inv((H @ P @ H.T + R)[seen][:, seen])
    return (x + K @ np.nan_to_num(error), P - K @ H @ P), K


@pytest.mark.parametrize("states", [None, [7, 0, 4]])
def test_steps_on_some_states_equal_those_on_all(states):
    rng, n, chosen = np.random.default_rng(0), 9, np.arange(9) if states is None else states
    k, place = len(chosen), np.eye(n)[chosen]
    x, P, Q, R = rng.normal(size=n), covariances(rng, n), covariances(rng, k), covariances(rng, 3)
    F, H, z = rng.normal(size=(k, k)), rng.normal(size=(3, k)), np.array([1, np.nan, 2])

    whole = np.eye(n) + place.T @ (F - np.eye(k)) @ place
    predicted = jax.jit(kalman_predict)((x, P), F, Q, states=states)
    assert_close(predicted, (whole @ x, whole @ P @ whole.T + place.T @ Q @ place), 1e-6)

    update = jax.jit(kalman_update)((x, P), z, H, R, states=states)
    error = z - H @ x[chosen]
    assert_close((update.estimate, update.gain), textbook(x, P, error, H @ place, R), 1e-5)
    assert_close(update.innovation.cov, H @ place @ P @ place.T @ H.T + R, 1e-6)
    assert (update.gain[:, 1] == 0).all() and (update.estimate.cov == update.estimate.cov.T).all()


def test_a_new_landmark_may_have_a_vague_prior():
    P, H, R = np.diag([1e-2, 1, 1e8]), np.array([[-1.0, 1]]), kfjax.Diagonal([1e-2])
    update = kalman_update((np.zeros(3), P), 5.0, H, R, states=[0, 2])
    expected = [0, 0, 5], [[1e-2, 0, 1e-2], [0, 1, 0], [1e-2, 0, 2e-2]]
    assert_close(update.estimate, tuple(map(np.array, expected)), 1e-5)


def test_an_extended_step_takes_its_mean_and_wraps_its_angle():
    estimate = kalman_predict((1.0, 1.0), 1.0, 1.0, mean=3.0)

    def wrapped(a, b):
        return (a - b + np.pi) % (2 * np.pi) - np.pi

    update = kalman_update(estimate, -3.0, 1.0, 2.0, expected=3.1, residual=wrapped)
    assert_close(update.estimate.mean, np.array([3 + (2 * np.pi - 6.1) / 2]), 1e-6)
    assert rts_step((1.0, 1.0), (5.0, 1.0), 1.0, 1.0, mean=3.0).estimate.mean == 2


def two_fixes(prior):
    motion, estimate = kfjax.kinematic(0.1, sigma=0.1), (np.zeros(2), prior * np.eye(2))
    for z in 0.0, 0.1:
        estimate = kalman_predict(estimate, motion.F, motion.Q)
        estimate = kalman_update(estimate, z, [[1, 0]], 1e-4).estimate
    return estimate.cov[1, 1]


def test_a_prior_that_the_matrix_cannot_hold_is_refused():
    assert_close(two_fixes(100.0) / 0.020021, 1, 0.01)
    with pytest.raises(ValueError, match="too vague.*the method Kalman"):
        two_fixes(1e6)
    assert np.isnan(jax.jit(two_fixes)(1e6))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"expected": np.nan}, "expected must be finite"),
        ({"z": np.inf}, "z must not be infinite"),
        ({"R": -1.0}, "R is indefinite"),
        ({"states": [2]}, "states must be different indices from 0 to 1"),
        ({"states": [0.0]}, "states must hold integer indices"),
        ({"H": [[1, 0]]}, r"H must have shape \(..., rows, 1\) to match states"),
        ({"z": 5.4e6, "expected": 5.4e6 + 0.5}, "Subtract a nearby origin"),
    ],
)
def test_bad_input_is_named(change, cause):
    given = {"z": 1.0, "H": 1.0, "R": 1.0, "states": [1], "expected": 0.0} | change
    with pytest.raises(ValueError, match=cause):
        kalman_update((np.zeros(2), np.eye(2)), **given)
