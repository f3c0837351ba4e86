"""The gradient by backward recursions, against differences of statsmodels' log-likelihood."""

import jax
import jax.numpy as jnp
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
