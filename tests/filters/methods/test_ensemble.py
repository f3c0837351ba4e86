import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from references import UNIT, assert_close, problem, with_statsmodels
from scipy import stats
from scipy.integrate import odeint
from scipy.linalg import toeplitz

import kfjax
from kfjax import Ensemble

KEY = jax.random.key(0)


@pytest.mark.slow
def test_it_tends_to_the_kalman_filter_with_gaps():
    given = problem(2, 2)
    result = given.run(kfjax.run_filter, method=Ensemble(30_000), key=KEY)
    filtered, predicted, _, innovation, total = with_statsmodels(given)
    assert_close((result.filtered, result.predicted), (filtered, predicted), 0.03)
    assert_close((result.innovation.error, result.innovation.cov), innovation[:2], 0.03)
    assert abs(result.log_likelihood - total) < 0.1


@pytest.mark.slow
def test_one_update_follows_the_equations():
    """Without noise nothing is random. The last sensor is missing, and so is its row of H."""
    rng = np.random.default_rng(0)
    x, H, z = rng.normal(size=(5, 4)), rng.normal(size=(3, 4)), np.array([1, -1, np.nan])
    tapers = rng.random((4, 3)), toeplitz([1, 0.5, 0.25])
    method = Ensemble(5, inflation=1.5, localization=tapers)
    sensor = kfjax.LinearModel(H=H, R=np.zeros((3, 3)))
    broken = kfjax.LinearModel(H=H + 0 * z[:, None], R=sensor.R)
    state = method.init(x, key=KEY)
    updated, innovation = method.update(state, broken, z)

    cross, S = tapers[0] * (np.cov(x.T) @ H.T), tapers[1] * (H @ np.cov(x.T) @ H.T)
    assert_close(method.predict_measurement(state, sensor), (H @ x.mean(0), S), 1e-6)
    errors, S = (z - x @ H.T)[:, :2], S[:2, :2]
    x += errors @ np.linalg.solve(S, cross[:, :2].T)
    assert_close(updated.particles, x.mean(0) + 1.5 * (x - x.mean(0)), 1e-5)
    assert_close(
        innovation.log_likelihood, stats.multivariate_normal(cov=S).logpdf(errors.mean(0)), 1e-5
    )

    skipped, innovation = method.update(state, broken, z + np.nan)
    assert (skipped.particles == state.particles).all() and innovation.log_likelihood == 0


@pytest.mark.slow
def test_it_tracks_lorenz_96():
    def slope(x):
        index = np.arange(40)
        return (x[(index + 1) % 40] - x[index - 2]) * x[index - 1] - x + 8

    def step(x):
        return kfjax.rk4_step(slope, x, 0.05)

    rng, times = np.random.default_rng(0), 0.05 * np.arange(801)
    truth = odeint(lambda x, _: slope(x), rng.normal(size=40), times, rtol=1e-6)
    start, truth = kfjax.Gaussian(truth[200] + rng.normal(size=40), np.eye(40)), truth[201:]
    model = kfjax.NonlinearModel(step, np.zeros((40, 40)), lambda x: x, np.eye(40))
    z, method = truth + rng.normal(size=truth.shape), Ensemble(40, inflation=1.06)
    means = kfjax.run_filter(model, start, z, method=method, key=KEY).filtered.mean
    errors = np.sqrt(((np.array(means) - truth) ** 2).mean(1))
    assert errors[200:].mean() < 0.25  # once the start, which is off by 1, is forgotten


def shapes(jaxpr):
    for equation in jaxpr.eqns:
        yield from (variable.aval.shape for variable in equation.outvars)
        program = equation.params.get("program")
        for inner in [program.jaxpr.jaxpr] if program else jaxprs_in_params(equation.params):
            yield from shapes(inner)


def test_only_a_result_holds_a_matrix_of_the_states():
    n, method = 101, Ensemble(7, inflation=1.1, localization=(np.ones((101, 2)), np.eye(2)))
    model = kfjax.NonlinearModel(jnp.add, 1.0, lambda x: x[:2], np.eye(2), f_takes_noise=True)

    def state_axes(function):
        traced = jax.make_jaxpr(
            lambda x: function(model, x, np.ones((3, 2)), method=method, key=KEY)
        )
        found = set(shapes(traced(np.ones((7, n))).jaxpr))
        assert (n, 2) in found  # P Hᵀ, so the search reaches into the update
        return max(shape.count(n) for shape in found)

    assert (state_axes(kfjax.log_likelihood), state_axes(kfjax.run_filter)) == (1, 2)


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.slow
def test_an_angle_is_updated_across_the_cut_with_noise_inside_h():
    method = Ensemble(10_000, space=kfjax.spaces.Angle())
    model = kfjax.NonlinearModel(
        h=lambda x, r: wrapped(x + 2 * r),
        R=lambda x: 0.01 + 0 * x[0],
        measurement_residual=method.space.residual,
        h_takes_noise=True,
    )

    @jax.jit
    def update(z):
        return method.estimate(method.update(method.init((3.1, 0.04), key=KEY), model, z)[0])

    mean, cov = update(wrapped(3.3))
    assert abs(mean.item() - wrapped(3.2)) < 0.01 and abs(cov.item() - 0.02) < 0.002


def test_reset_restarts_only_the_chosen_members():
    method, x = Ensemble(2), np.arange(4.0).reshape(2, 2, 1)
    state = method.reset(method.init(x, key=KEY), x[0] + 5, [False, True])
    assert state.particles[..., 0].tolist() == [[0, 1], [5, 6]]


def test_methods_with_other_tapers_share_no_compiled_code():
    first, same, other = (Ensemble(2, localization=(x, 1)) for x in (1, [[1.0]], 0.5))
    assert first == same != other and hash(first) == hash(same)


def run(model=UNIT, function=kfjax.log_likelihood, **options):
    return function(model, (0, 1), [1.0], method=Ensemble(2, **options), key=KEY)


def state(method):
    return jax.eval_shape(lambda: method.init((0, 1), key=KEY))


SLIPS = {
    "num must be at least 2": lambda: Ensemble(1),
    "inflation must be above 0": lambda: run(inflation=0),
    "must be a pair of tapers": lambda: run(localization=np.eye(2)),
    r"have shapes \(3, 2\) and \(3, 3\)": lambda: run(localization=(np.ones((3, 2)), np.eye(3))),
    r"localization\[0\] must have shape \(1, 1\)": lambda: run(localization=([[1], [1]], 1)),
    "localization must be finite": lambda: run(localization=(np.nan, 1)),
    "not symmetric": lambda: run(localization=(np.eye(2), np.tri(2))),
    "must be constant": lambda: jax.jit(lambda x: run(localization=(x, 1)))(1.0),
    r"H P Hᵀ \+ R is not positive definite": lambda: run(kfjax.LinearModel(1, 1, 0, 0)),
    "Ensemble .* state_residual": lambda: run(kfjax.NonlinearModel(state_residual=jnp.subtract)),
    "run_smoother .* Ensemble": lambda: run(function=kfjax.run_smoother),
    "SwitchingModel .* Ensemble": lambda: run(kfjax.SwitchingModel([UNIT], 1.0)),
    "state must come from Ensemble": lambda: Ensemble(2).estimate(state(kfjax.Particle(2))),
    "update_mixture .* Ensemble": lambda: jax.eval_shape(
        lambda state: Ensemble(2).update_mixture(state, UNIT, [[1.0]], [0.5]), state(Ensemble(2))
    ),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]()


@pytest.mark.slow
def test_each_state_may_have_its_own_inflation():
    samples = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    blind = kfjax.LinearModel(H=[[0, 0]], R=1)

    def updated(inflation):
        method = kfjax.Ensemble(4, inflation=inflation)
        return method.update(method.init(samples, key=jax.random.key(0)), blind, 0.0)[0].particles

    np.testing.assert_allclose(updated(np.array([1.5, 1])), samples * [1.5, 1])
    with pytest.raises(ValueError, match="one for each of the 2 states, but has 3"):
        updated([1, 1, 1])
