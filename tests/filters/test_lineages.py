"""The particle smoother and its draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, problem, with_statsmodels
from scipy import stats

import kfjax

KEY = jax.random.key(0)


def simulated(n, m, steps, **changes):
    given = problem(n, m, steps)._replace(**changes)
    z = kfjax.simulate(KEY, kfjax.LinearModel(*given[:4]), given[4:6], steps).z
    return given._replace(z=np.where(np.isnan(given.z), np.nan, z))


def errors(found, expected):
    """Those of the means in deviations, and those of the variances as fractions."""
    ours, theirs = (np.diagonal(cov, 0, -2, -1) for _, cov in (found, expected))
    return abs(found[0] - expected[0]) / np.sqrt(theirs), abs(ours / theirs - 1)


@pytest.mark.slow
def test_it_is_the_kalman_smoother_also_at_the_first_of_1000_steps():
    given = simulated(1, 1, 1000)
    options = {"predict_first": False, "lag_one": True}
    result = given.run(kfjax.run_smoother, method=kfjax.Particle(4000), key=KEY, **options)
    for error in errors(result.smoothed, with_statsmodels(given, predict_first=False)[2]):
        assert error[0].max() < 0.1 and error.mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [None, kfjax.Kalman()])
def test_vectors_lags_and_draws_are_those_of_the_kalman_smoother(proposal):
    given, method = simulated(2, 2, 40), kfjax.Particle(10_000, proposal=proposal)
    exact = given.run(kfjax.run_smoother, lag_one=True)
    result = given.run(kfjax.run_smoother, method=method, key=KEY, lag_one=True)
    assert max(x.mean() for x in errors(result.smoothed, exact.smoothed)) < 0.04
    assert abs(result.lag_one_cov - exact.lag_one_cov).mean() < 0.015
    model = kfjax.LinearModel(*given[:4])
    paths = kfjax.draw_smoothed(KEY, model, given[4:6], given.z, method=method, sample_shape=3000)
    deviations = paths - paths.mean(0)
    moments = paths.mean(0), np.einsum("sti,stj->tij", deviations, deviations) / 3000
    assert max(x.mean() for x in errors(moments, exact.smoothed)) < 0.05
    lags = np.einsum("sti,stj->tij", deviations[:, 1:], deviations[:, :-1]) / 3000
    assert abs(lags - exact.lag_one_cov).mean() < 0.02


@pytest.mark.slow
def test_it_is_a_grids_smoother_where_noise_and_volatility_depend_on_the_state():
    def f(x):
        return 0.9 * x + 0.2 * jnp.sin(2 * x)

    def Q(x):
        return 0.1 + 0.1 * jnp.tanh(x) ** 2

    z, grid = np.random.default_rng(0).standard_t(4, 1000), np.linspace(-6, 6, 400)
    moves = stats.norm.pdf(grid[:, None], f(grid), np.sqrt(Q(grid)))
    filtered, chances = [], stats.norm.pdf(grid)
    for fit in stats.norm.pdf(z[:, None], 0, np.exp(grid / 2)):
        chances = moves @ chances * fit
        filtered.append(chances := chances / chances.sum())
    smoothed = [filtered.pop()]
    for chances in reversed(filtered):
        smoothed.insert(0, chances * (moves.T @ (smoothed[0] / (moves @ chances + 1e-300))))
    mean = np.array(smoothed) @ grid
    expected = mean[:, None], (np.array(smoothed) @ grid**2 - mean**2)[:, None, None]

    def density(model, z, x):
        return jax.scipy.stats.norm.logpdf(z, 0, jnp.exp(x / 2))

    model, method = (
        kfjax.NonlinearModel(f, lambda x: Q(x[0])),
        kfjax.Particle(5000, log_density=density),
    )
    result = kfjax.run_smoother(model, (0.0, 1.0), z, method=method, key=KEY)
    for error in errors(result.smoothed, expected):
        assert error[0].max() < 0.1 and error.mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("takes_noise", [False, True])
def test_without_a_density_paths_follow_their_ancestors(takes_noise):
    step = kfjax.kinematic(1.0, sigma=1.0)
    given = simulated(2, 1, 6, F=step.F, Q=step.Q, H=np.eye(1, 2))
    pushed = kfjax.NonlinearModel(
        lambda x, q: step.F @ x + q * np.array([0.5, 1]),
        1.0,
        lambda x: x[0],
        given.R,
        f_takes_noise=True,
    )
    model, method = pushed if takes_noise else kfjax.LinearModel(*given[:4]), kfjax.Particle(50_000)
    paths = kfjax.draw_smoothed(KEY, model, given[4:6], given.z, method=method, sample_shape=4000)
    pushes = paths[:, 1:] - paths[:, :-1] @ step.F.T
    # Factoring a singular Q adds eight roundings to its variances.
    np.testing.assert_allclose(pushes[..., 1], 2 * pushes[..., 0], atol=10 * (8 * 2**-23) ** 0.5)
    mean, cov = with_statsmodels(given)[2]
    assert (abs(paths.mean(0) - mean) < 0.1 * np.sqrt(np.diagonal(cov, 0, 1, 2))).all()


@pytest.mark.slow
def test_angles_are_smoothed_across_their_jump_in_a_batch_with_inputs():
    space, dt = kfjax.spaces.Angle(), np.linspace(0.5, 1.5, 30)[None]
    z = np.pi + 0.3 * np.random.default_rng(0).normal(size=(2, 30, 1))

    def model(dt):
        return kfjax.NonlinearModel(
            jnp.asarray, 0.01 * dt, jnp.asarray, 0.09, measurement_residual=space.residual
        )

    method = kfjax.Particle(5000, space=space, proposal=kfjax.Extended())
    mean, cov = kfjax.run_smoother(model, (3.0, 0.1), z, dt, method=method, key=KEY).smoothed
    line = kfjax.run_smoother(
        lambda dt: kfjax.LinearModel(1, 0.01 * dt, 1, 0.09), (3.0, 0.1), z, dt
    )
    assert max(x.mean() for x in errors((mean % (2 * np.pi), cov), line.smoothed)) < 0.04


@pytest.mark.slow
def test_only_the_smoothed_moments_have_no_derivative():
    def run(Q):
        model = kfjax.LinearModel(1.0, Q, 1.0, 1.0)
        return kfjax.run_smoother(model, (0, 1), [1.0, 2.0], method=kfjax.Particle(9000), key=KEY)

    exact = jax.grad(lambda Q: kfjax.log_likelihood(kfjax.LinearModel(1, Q, 1, 1), (0, 1), [1, 2]))
    assert abs(jax.grad(lambda Q: run(Q).log_likelihood)(1.0) - exact(1.0)) < 0.03
    assert np.isnan(jax.grad(lambda Q: run(Q).smoothed.mean.sum())(1.0))


def test_draws_from_a_state_depend_on_their_key():
    method = kfjax.Particle(50)
    state = method.init((0.0, 1.0), key=KEY)
    a, b = (
        kfjax.draw_smoothed(k, UNIT, state, np.ones(9), method=method)
        for k in jax.random.split(KEY)
    )
    assert a.shape == (9, 1) and (a != b).any()
