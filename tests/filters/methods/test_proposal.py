import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close, problem, slope, with_statsmodels
from scipy import stats

import kfjax

KEY = jax.random.key(0)
GUIDED = kfjax.Particle(20_000, proposal=kfjax.Extended())


@pytest.mark.slow
def test_a_precise_sensors_likelihood_varies_far_less_and_stays_unbiased():
    given = problem(4, 4, steps=10, gaps=False)
    model = kfjax.LinearModel(*given[:3], R := 1e-3 * given.Q)
    z = np.array(kfjax.simulate(KEY, model, given[4:6], 10).z, float)
    exact, runs = with_statsmodels(given._replace(R=R, z=z))[-1], np.tile(z, (400, 1, 1))
    blind, guided = (
        kfjax.log_likelihood(model, given[4:6], runs, method=method, key=KEY) - exact
        for method in (kfjax.Particle(500, proposal=x) for x in (None, kfjax.Kalman()))
    )
    assert guided.var() < min(blind.var() / 100, 0.1)
    assert abs(np.exp(guided).mean() - 1) < 3 * np.exp(guided).std() / 20


def test_steps_in_any_order_give_the_kalman_filters_estimates():
    """Two predictions in a row, a gap, and two sensors, with a singular Q."""
    step = kfjax.kinematic(1.0, sigma=1.0)
    model, second = (
        kfjax.LinearModel(step.F, step.Q, [[1, 0]], 1e-2),
        kfjax.LinearModel(H=[[0, 1]], R=1),
    )

    def run(method):
        state = method.predict(
            method.predict(method.init(([0, 0], 0.01 * np.eye(2)), key=KEY), model), model
        )
        for sensor, z in (model, np.nan), (model, 2.0), (second, 0.0):
            state, _ = method.update(state, sensor, z)
        return method.estimate(state)

    assert_close(run(GUIDED), run(kfjax.Kalman()), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [kfjax.Extended(iterations=2), kfjax.Unscented(form="ud")])
def test_a_curved_sensor_with_a_density_of_its_own_is_weighed_by_that(proposal):
    def density(model, z, x):
        return kfjax.student_t_logpdf(z - jnp.exp(x), model.R, 30.0)

    model = kfjax.NonlinearModel(jnp.asarray, 1.0, jnp.exp, 0.01)
    method = kfjax.Particle(20_000, log_density=density, proposal=proposal)
    found = kfjax.log_likelihood(
        model, (0.5, 0.1), [2.0], method=method, key=KEY, predict_first=False
    )
    expected = stats.norm(0.5, 0.1**0.5).expect(
        lambda x: stats.t(30, np.exp(x), 0.1).pdf(2), lb=0, ub=1.5
    )
    assert abs(found - np.log(expected)) < 0.03


@pytest.mark.slow
def test_gradients_converge_and_a_discount_trades_bias_for_variance():
    given = problem(1, 1, steps=200, seed=3)
    point = np.array([0.9, 0.5, 1.0, 2.0])

    def exact(p):
        return with_statsmodels(given._replace(**dict(zip("FQHR", p.reshape(4, 1, 1)))))[-1]

    def estimates(**options):
        def estimate(p, key):
            method = kfjax.Particle(300, threshold=1.0, **options)
            return kfjax.log_likelihood(
                kfjax.LinearModel(*p), given[4:6], given.z, method=method, key=key
            )

        run = jax.vmap(jax.value_and_grad(estimate), (None, 0))
        return jax.jit(run)(point, jax.random.split(KEY, 100))

    expected = np.array([slope(exact, point, d) for d in np.eye(4)])
    values, whole = estimates(proposal=kfjax.Kalman())
    same, discounted = estimates(proposal=kfjax.Kalman(), discount=0.9)
    np.testing.assert_allclose(same, values, rtol=1e-6)
    assert (abs(whole.mean(0) - expected) < 0.4 * whole.std(0)).all()
    assert (discounted.var(0) < whole.var(0) / 3).all()
    np.testing.assert_allclose(discounted.mean(0), expected, rtol=0.1)


@pytest.mark.slow
def test_a_guided_state_is_forecast_and_reset():
    state = kfjax.run_filter(UNIT, (0.0, 1.0), [[[3.0]]] * 2, method=GUIDED, key=KEY).state
    ahead = kfjax.forecast(UNIT, GUIDED.reset(state, (-1.0, 1.0), [False, True]), 1)
    assert_close([x.ravel() for x in ahead.x], [np.array([2, -1]), np.array([5 / 3, 2])], 0.03)


def run(model=UNIT, **options):
    method = kfjax.Particle(5, **{"proposal": kfjax.Extended()} | options)
    return kfjax.run_filter(model, (0, 1), [1.0], method=method, key=KEY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(proposal="Extended"), "proposal must be Kalman"),
        (lambda: run(discount=1.5), "discount must be a fraction"),
        (lambda: run(proposal=kfjax.Extended(space=kfjax.spaces.Angle())), "Give it to Particle"),
        (
            lambda: run(kfjax.NonlinearModel(max, 1, abs, 1, f_takes_noise=True)),
            "with f_takes_noise",
        ),
        (lambda: run(kfjax.LinearModel(1, 1), log_density=max), "needs the model's R"),
        (
            lambda: run(kfjax.NonlinearModel(abs, 1, abs, 1), proposal=kfjax.Kalman()),
            "Kalman needs",
        ),
        (
            lambda: GUIDED.update_mixture(GUIDED.init((0, 1), key=KEY), UNIT, [[1.0]], [0.5]),
            "update_mixture doesn't work with a proposal",
        ),
    ],
)
def test_what_does_not_go_with_a_proposal_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
