"""What `Particle` does unasked: its choice of proposal, its effective size, and its keys."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close

import kfjax

KEY = jax.random.key(0)
MOTION = kfjax.kinematic(1.0, dim=2, density=1.0)
START = kfjax.Gaussian(np.zeros(4), np.eye(4))


def walker(sigma):
    model = kfjax.LinearModel(MOTION.F, MOTION.Q, np.eye(2, 4), sigma**2 * np.eye(2))
    return model, np.array(kfjax.simulate(KEY, model, START, 30).z)


@pytest.mark.parametrize("linear", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_sensor_of_a_centimetre_gives_the_kalman_filters_estimates(linear):
    model, z = walker(0.01)
    z[4], z[9, 0] = np.nan, np.nan
    exact = kfjax.run_filter(model, START, z)
    if not linear:
        model = kfjax.NonlinearModel(lambda x: MOTION.F @ x, model.Q, lambda x: x[:2], model.R)
    found = kfjax.run_filter(model, START, z, method=kfjax.Particle(1000), key=KEY)
    sigmas = [np.sqrt(np.einsum("...ii->...i", x.filtered.cov)) for x in (found, exact)]
    assert np.median(abs(found.filtered.mean - exact.filtered.mean) / sigmas[1]) < 0.1
    assert_close(np.median(sigmas[0] / sigmas[1], 0), np.ones(4), 0.05)
    assert abs(found.log_likelihood - exact.log_likelihood) < 2
    assert found.effective_size.shape == (30,) and np.median(found.effective_size) > 100


@pytest.mark.slow
def test_a_coarse_sensor_gets_the_bootstrap_and_none_always_does():
    def run(sigma, **options):
        model, z = walker(sigma)
        return kfjax.run_filter(model, START, z, method=kfjax.Particle(200, **options), key=KEY)

    default, bootstrap = (run(3.0, **options) for options in ({}, {"proposal": None}))
    assert_close(default.filtered.mean[:3], bootstrap.filtered.mean[:3], 1e-5)
    assert np.median(run(0.01, proposal=None).effective_size) < 2
    last = np.exp(default.state.log_weights)
    assert_close(default.effective_size[-1], 1 / (last**2).sum(), 1e-5)


@pytest.mark.slow
def test_the_likelihood_stays_unbiased_where_the_choice_varies():
    """The noise of h(x) = x³ against R crosses the threshold at x = 0.8."""
    model = kfjax.NonlinearModel(jnp.asarray, 0.04, lambda x: x**3, 0.04**2)
    grid = np.linspace(-2, 3, 200_001)
    joint = np.exp(-((grid - 0.8) ** 2) / 0.16 - (0.6 - grid**3) ** 2 / 0.0032)
    exact = np.trapezoid(joint, grid) / (2 * np.pi * 0.08**0.5 * 0.04)
    z, method = np.full((4000, 1, 1), 0.6), kfjax.Particle(20)
    found = np.exp(kfjax.log_likelihood(model, (0.8, 0.04), z, method=method, key=KEY))
    assert abs(found.mean() - exact) < 3 * found.std() / 4000**0.5


@pytest.mark.slow
def test_an_h_without_a_derivative_still_serves(may_fall_back):
    def h(x):
        return jax.pure_callback(np.negative, x, x, vmap_method="expand_dims")

    model = kfjax.NonlinearModel(jnp.asarray, 1.0, h, 1.0)
    found = kfjax.run_filter(model, (0, 1), [3.0], method=kfjax.Particle(2000), key=KEY)
    assert abs(found.filtered.mean[0, 0] + 2) < 0.15


@pytest.mark.slow
def test_methods_with_and_without_a_density_share_a_state():
    unit, default = kfjax.LinearModel(1.0, 1.0, 1.0, 1.0), kfjax.Particle(5000)
    own = dataclasses.replace(default, log_density=lambda _, z, x: -((z - x) ** 2) / 2)
    for first, second in (default, own), (own, default):
        start = first.init((0, 1), key=KEY)
        state = second.update(second.predict(start, unit), unit, 3.0)[0]
        state = second.reset(state, (0, 1), False)
        assert jax.tree.map(jnp.shape, state.draws) == jax.tree.map(jnp.shape, start.draws)
        assert abs(first.estimate(state).mean[0] - 2) < 0.1


@pytest.mark.parametrize(
    "method", [kfjax.Particle(3), kfjax.Ensemble(3)], ids=["particle", "ensemble"]
)
def test_copies_of_a_state_draw_apart_given_fresh_keys(method):
    state, model = method.init((0, 1), key=KEY), kfjax.LinearModel(1.0, 1.0)
    moved = jax.vmap(lambda key: method.predict(state, model, key).particles)
    a, b, again = moved(jax.random.split(KEY)[np.array([0, 1, 0])])
    assert (a != b).all() and (a == again).all()
