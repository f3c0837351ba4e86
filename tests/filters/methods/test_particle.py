import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close, problem, slope, with_statsmodels
from scipy import stats

import kfjax

KEY = jax.random.key(0)


@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
@pytest.mark.slow
def test_estimates_converge_to_the_exact_ones(resampling):
    given, method = problem(2, 2), kfjax.Particle(100_000, resampling=resampling)
    result = given.run(kfjax.run_filter, method=method, key=KEY)
    filtered, predicted, _, innovation, total = with_statsmodels(given)
    assert_close((result.filtered, result.predicted), (filtered, predicted), 0.03)
    assert_close((result.innovation.error, result.innovation.cov), innovation[:2], 0.03)
    assert abs(result.log_likelihood - total) < 0.1


@pytest.mark.slow
def test_likelihood_and_gradient_converge_to_the_exact_ones():
    given = problem(1, 1, steps=10, seed=3)

    def exact(p):
        matrices = dict(zip("FQHR", np.reshape(p, (4, 1, 1))))
        return with_statsmodels(given._replace(**matrices))[-1]

    def estimate(p, key, num):
        model = kfjax.NonlinearModel(lambda x: p[0] * x, p[1], lambda x: p[2] * x, p[3])
        method = kfjax.Particle(num, threshold=1.0)
        return kfjax.log_likelihood(model, given[4:6], given.z, method=method, key=key)

    point = np.array([0.9, 0.5, 1.0, 2.0])
    expected = [exact(point), *(slope(exact, point, d) for d in np.eye(4))]
    errors = []
    for num in (200, 20_000):
        run = jax.vmap(jax.value_and_grad(lambda p, k, num=num: estimate(p, k, num)), (None, 0))
        found = np.column_stack(jax.jit(run)(point, jax.random.split(KEY, 20)))
        errors.append(np.sqrt(((found - expected) ** 2).mean(0)))
    assert (errors[1] < errors[0] / 5).all() and (errors[1] < 0.2).all()


def test_weights_are_remembered_between_resamplings():
    def log_density(model, z, x):
        return jnp.log(jnp.where(x[0] == 0, z[0], 1 - z[0]))

    method = kfjax.Particle(2, threshold=0.0, log_density=log_density)
    still = kfjax.LinearModel(F=1.0, Q=0.0)
    result = kfjax.run_filter(still, [[0.0], [1.0]], [0.8, 0.1], method=method, key=KEY)
    np.testing.assert_allclose(result.log_likelihood, np.log(0.13), rtol=1e-6)
    np.testing.assert_allclose(np.exp(result.state.log_weights), [4 / 13, 9 / 13], rtol=1e-6)


def test_an_own_density_from_the_toolbox():
    def log_density(model, z, x):
        return kfjax.student_t_logpdf(z - model.H @ x, model.R, 3.0)

    method = kfjax.Particle(50_000, log_density=log_density)
    found = kfjax.log_likelihood(UNIT, (0.0, 1.0), [4.0, np.nan], method=method, key=KEY)
    expected = stats.norm(0, 2**0.5).expect(lambda x: stats.t(3).pdf(4 - x))
    assert abs(found - np.log(expected)) < 0.03


@pytest.mark.slow
def test_members_are_independent_and_a_run_continues_from_its_state():
    z, method = np.tile(problem(1, 1).z, (2, 1, 1)), kfjax.Particle(100)
    whole = kfjax.run_filter(UNIT, (0.0, 1.0), z, method=method, key=KEY)
    first = kfjax.run_filter(UNIT, (0.0, 1.0), z[:, :6], method=method, key=KEY)
    second = kfjax.run_filter(UNIT, first.state, z[:, 6:], method=method)
    assert_close(second.filtered, [x[:, 6:] for x in whole.filtered], 1e-6)
    assert whole.log_likelihood[0] != whole.log_likelihood[1]


def test_a_far_outlier_leaves_finite_weights():
    method = kfjax.Particle(100)
    state, innovation = method.update(method.init((0.0, 1.0), key=KEY), UNIT, 1e4)
    assert np.isfinite(innovation.log_likelihood)
    np.testing.assert_allclose(method.estimate(state).mean, state.particles.max(0))


def test_the_estimate_averages_angles():
    model = kfjax.NonlinearModel(state_residual=lambda a, b: (a - b + np.pi) % (2 * np.pi) - np.pi)
    method = kfjax.Particle(2)
    mean, cov = method.estimate(method.init([[3.0], [3.2 - 2 * np.pi]], key=KEY), model)
    np.testing.assert_allclose([mean.item(), cov.item()], [3.1, 0.01], rtol=1e-4)


@pytest.mark.slow
def test_a_smoother_whose_paths_have_merged_is_refused():
    motion, start = kfjax.kinematic(1.0, sigma=1.0), (np.zeros(2), np.eye(2))
    model, key = kfjax.LinearModel(motion.F, motion.Q, [[1, 0]], 1.0), jax.random.key(0)
    z = kfjax.simulate(key, model, start, 200).z
    with pytest.raises(ValueError, match="paths have merged"):
        kfjax.run_smoother(model, start, z, method=kfjax.Particle(1000), key=key)
