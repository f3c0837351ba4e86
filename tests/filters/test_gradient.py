"""The gradient by backward recursions, against differences of statsmodels' log-likelihood."""

import jax
import jax.numpy as jnp
import many_digits
import numpy as np
import pytest
from references import assert_close, direction_like, dot, problem, slope, with_statsmodels
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax
from kfjax import series

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("n", "m", "form"), [(3, 2, "auto"), (2, 2, "ud"), (14, 3, "auto")])
def test_a_long_series_whose_matrices_converge_between_gaps(x64, n, m, form):
    given = problem(n, m, steps=3000, gaps=False)
    given.z[1000:1005], given.z[2000:, 0] = np.nan, np.nan
    method = kfjax.Kalman(form=form)
    gradient = jax.jit(jax.grad(lambda x: x.run(kfjax.log_likelihood, method=method)))(given)
    for name, direction in direction_like(given)._asdict().items():
        own = jax.tree.map(np.zeros_like, given)._replace(**{name: direction})
        expected = slope(lambda x: with_statsmodels(x)[-1], given, own)
        assert dot(gradient, own) == pytest.approx(expected, rel=1e-6, abs=1e-5)


def test_the_steps_after_a_vague_prior_keep_their_digits_in_float32():
    given = problem(3, 2, steps=30)
    given = given._replace(cov=1e6 * given.cov)
    gradient = jax.jit(jax.grad(lambda x: x.run(kfjax.log_likelihood)))(given)
    for name in "FQHR":
        direction = getattr(direction_like(given), name)
        own = jax.tree.map(np.zeros_like, given)._replace(**{name: direction})
        expected = slope(lambda x: with_statsmodels(x)[-1], given, own, 1e-4)
        assert dot(gradient, own) == pytest.approx(expected, rel=1e-3)


def test_a_vague_state_that_one_update_fixes_keeps_the_digits_of_the_gradient():
    """Before and after that update the covariance is diagonal, and so well conditioned."""
    given = problem(2, 1, steps=20, gaps=False)
    given = given._replace(F=np.diag([0.9, 0.7]), H=np.array([[0.3, 0.7]]), cov=np.diag([1e9, 1]))
    gradient = jax.jit(jax.grad(lambda x: x.run(kfjax.log_likelihood)))(given)
    own = jax.tree.map(np.zeros_like, given)._replace(F=direction_like(given).F)
    expected = slope(lambda x: many_digits.answer(x).log_likelihoods.sum(), given, own, 1e-7)
    assert dot(gradient, own) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("predict_first", [True, False])
def test_a_model_function_with_a_long_gap_in_the_middle(predict_first):
    """The steps up to the gap need factors, and those after it take the recursions."""
    dts = np.r_[np.ones(10), 1000, np.ones(19)]
    z = np.random.default_rng(0).normal(size=30).cumsum()

    def ours(p, dts):
        def model(dt):
            motion = kfjax.kinematic(dt, density=p[0])
            return kfjax.LinearModel(motion.F, motion.Q, p[1] * jnp.eye(1, 2), p[2])

        return kfjax.log_likelihood(
            model, (np.zeros(2), np.eye(2)), z, dts, predict_first=predict_first
        )

    def textbook(given):
        (q, h, r), x, P, total = given[0], np.zeros(2), np.eye(2), 0
        for k, (dt, y) in enumerate(zip(given[1], z)):
            if k or predict_first:
                F, Q = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 3, dt / 2], [dt / 2, 1]])
                x, P = F @ x, F @ P @ F.T + q * dt * Q
            s, error = h * P[0, 0] * h + r, y - h * x[0]
            gain = P[0] * h / s
            kept = np.eye(2) - np.outer(gain, [h, 0])
            x, P = x + gain * error, kept @ P @ kept.T + r * np.outer(gain, gain)
            total -= (np.log(2 * np.pi * s) + error**2 / s) / 2
        return total

    given = np.array([0.3, 0.8, 0.5]), dts
    gradient = jax.jit(jax.grad(ours, (0, 1)))(*given)
    for direction in [(axis, 0 * dts) for axis in np.eye(3)] + [(np.zeros(3), dts)]:
        expected = slope(textbook, given, direction, 1e-4)
        assert dot(gradient, direction) == pytest.approx(expected, rel=2e-3, abs=2e-3)


def test_offsets_and_the_hessian_equal_those_of_a_model_function(x64):
    F, Q, H, R, mean, cov, z = problem(2, 2, steps=40)

    def likelihood(p, fixed):
        offsets = {"state_offset": p[:2], "measurement_offset": p[1:3]}
        model = kfjax.LinearModel(F * p[3], Q * p[4], H * p[5], R * p[0], **offsets)
        given = (model, (mean, cov), z) if fixed else (lambda _: model, (mean, cov), z, np.ones(40))
        return kfjax.log_likelihood(*given, predict_first=False)

    p, direction = np.linspace(0.5, 1, 6), np.arange(6.0)
    plain = jax.jit(jax.grad(lambda p: likelihood(p, False)))
    found = jax.jit(lambda p: jax.jvp(jax.grad(lambda p: likelihood(p, True)), (p,), (direction,)))
    assert_close(found(p), (plain(p), slope(plain, p, direction)), 1e-7)


def test_a_diffuse_part_ends_once_the_data_have_fixed_it():
    y = np.random.default_rng(0).normal(size=(2, 300)).cumsum(1) + [[0], [1000]]
    y[1, 2:40] = np.nan

    def ours(p, y):
        parts = series.trend(p[1], p[2]), series.seasonal(6, p[3])
        return kfjax.log_likelihood(*series.combine(*parts, noise=p[0]), y, predict_first=False)

    p = np.array([0.5, 1.0, 0.01, 0.1])
    found = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(jnp.array(p), y)
    for value, gradient, own in zip(*found, y):
        peer = UnobservedComponents(own, "lltrend", seasonal=6, use_exact_diffuse=True)
        assert value == pytest.approx(peer.loglike(p), rel=1e-5)
        expected = [slope(peer.loglike, p, axis) for axis in np.eye(4)]
        np.testing.assert_allclose(gradient, expected, rtol=1e-3)
