"""Ordinary input that plain float32 arithmetic gets wrong, with default settings and under jit."""

import jax
import jax.numpy as jnp
import many_digits
import numpy as np
import pytest
from references import (
    Problem,
    assert_close,
    direction_like,
    problem,
    scaled_error,
    with_statsmodels,
)

import kfjax

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NORTHING = 5.4e6


def track(dt, acceleration, sensor, mean, cov, z):
    """Constant velocity, with the position measured."""
    F, G = np.array([[1, dt], [0, 1]]), acceleration * np.array([[dt * dt / 2], [dt]])
    return Problem(F, G @ G.T, np.eye(1, 2), np.array([[sensor**2]]), mean, cov, z[:, None])


def walker(dt, sensor, steps):
    noise = np.random.default_rng(0).normal(0, sensor, steps)
    z = NORTHING + 1.4 * dt * np.arange(1, steps + 1) + noise
    return track(dt, 0.5, sensor, np.array([NORTHING + 0.123, 0]), np.diag([100, 4.0]), z)


def compiled(given, function=kfjax.run_filter, **options):
    return jax.jit(lambda z: given._replace(z=z).run(function, **options))(given.z)


@pytest.mark.parametrize(
    "options",
    [{}]
    + [
        pytest.param(x, marks=pytest.mark.slow)
        for x in ({"parallel": True}, {"method": kfjax.Extended()}, {"method": kfjax.Unscented()})
    ],
)
def test_a_precise_sensor_meets_a_vague_prior(options):
    given = track(0.1, 0.1, 0.01, np.zeros(2), 1e6 * np.eye(2), np.array([0, 0.1]))
    found = compiled(given, **options).filtered.cov
    assert scaled_error(found, many_digits.answer(given).filtered[1]) < 1e-3


@pytest.mark.slow
def test_so_it_does_in_a_live_filter_and_in_a_larger_model():
    given = track(0.1, 0.1, 0.01, np.zeros(2), 1e6 * np.eye(2), np.array([0, 0.1]))
    expected, method = many_digits.answer(given).filtered[1][-1], kfjax.Kalman()
    model = kfjax.LinearModel(*(np.kron(np.eye(4), x) for x in given[:4]))
    state = method.init((np.zeros(8), 1e6 * np.eye(8)))

    def step(state, z):
        state, _ = method.update(method.predict(state, model), model, z)
        return state, method.estimate(state).cov

    live = kfjax.deploy.online(state, fix=(step, np.zeros(4)))
    covs = [live.fix(np.full(4, z, np.float32)) for z in (0, 0.1)]
    assert scaled_error(covs[-1], np.kron(np.eye(4), expected)) < 1e-3


@pytest.mark.slow
def test_recursive_least_squares():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.normal(20, 3, 200), rng.normal(size=200)]
    y, vague = X @ [1, 2, 3] + rng.normal(0, 0.01, 200), (np.zeros(3), 1e10 * np.eye(3))

    def model(x):
        return kfjax.LinearModel(np.eye(3), np.zeros((3, 3)), x[None], 1e-4)

    found = jax.jit(lambda y: kfjax.run_filter(model, vague, y, X).filtered.mean[-1])(y)
    assert_close(found, np.linalg.lstsq(X, y)[0], 1e-5)


def test_the_nis_of_two_sensors_on_one_vague_state():
    model = kfjax.LinearModel(1.0, 0.0, [[1.0], [1.0]], np.eye(2))
    result = kfjax.run_filter(model, (0.0, 1e7), [[101.0, 99.0]])
    assert_close(kfjax.nis(result.innovation), np.array([2.001]), 1e-4)


@pytest.mark.parametrize(("dt", "sensor", "steps"), [(0.01, 3, 3000), (0.1, 0.01, 600)])
@pytest.mark.slow
def test_a_walker_in_utm_coordinates(dt, sensor, steps):
    given = walker(dt, sensor, steps)
    (mean, _), *_, total = with_statsmodels(given)
    result = given.run(kfjax.run_filter)
    assert_close(result.filtered.mean[:, 1], mean[:, 1], 1e-4)
    assert_close(result.log_likelihood, total, 1e-5)


def test_under_jit_he_is_followed_or_refused_by_what_is_left_of_z():
    coarse = walker(0.01, 3, 3000)
    coarse = coarse._replace(z=np.float64(np.float32(coarse.z)))
    assert_close(compiled(coarse).filtered.mean[:, 1], with_statsmodels(coarse)[0][0][:, 1], 1e-4)
    with pytest.raises(ValueError, match="Subtract a nearby origin"):
        kfjax.checked(compiled)(walker(0.1, 0.01, 600))


@pytest.mark.slow
def test_changes_below_the_spacing_of_floats_add_up():
    draining = kfjax.LinearModel(1.0, 0.0, 1.0, 1.0, state_offset=-1.4e-8)
    charge = kfjax.run_filter(draining, (0.85, 0.0), np.full(360_000, np.nan)).filtered.mean[-1]
    assert_close(charge, np.array([0.85 - 360_000 * 1.4e-8]), 1e-6)
    creeping = kfjax.LinearModel(np.eye(2), np.diag([1, 5e-8]), [[1, 0]], 1.0)
    result = kfjax.run_filter(creeping, (np.zeros(2), np.eye(2)), np.zeros(2_000_000))
    assert_close(result.filtered.cov[-1, 1, 1], 1.1, 1e-5)


@pytest.mark.slow
def test_unix_times_are_used_whole_or_refused():
    rng = np.random.default_rng(0)
    times = 1.7e9 + np.cumsum(rng.uniform(0.9, 1.1, 301))
    z = 2 * (times[1:] - times[0]) + rng.normal(size=300)

    def model(ends):
        motion = kfjax.kinematic(ends[1] - ends[0], density=0.01)
        return kfjax.LinearModel(motion.F, motion.Q, [[1, 0]], 1.0)

    def run(times):
        ends = times[np.arange(300)[:, None] + np.arange(2)]
        return kfjax.run_filter(model, (np.zeros(2), 10 * np.eye(2)), z, ends).filtered.mean[:, 1]

    assert_close(run(times), run(times - times[0]), 1e-4)
    assert np.isnan(jax.jit(run)(times)).all()


@pytest.mark.slow
def test_a_singular_process_noise_is_not_enlarged():
    given = track(1, 1, 1, np.zeros(2), np.eye(2), np.zeros(30))
    given = given._replace(H=np.eye(2), R=1e-6 * np.eye(2), z=np.zeros((30, 2)))
    assert scaled_error(compiled(given).filtered.cov, many_digits.answer(given).filtered[1]) < 1e-3


@pytest.mark.parametrize("n", [3, 8])
@pytest.mark.slow
def test_derivatives_pass_from_one_call_to_the_next(x64, n):
    given, method = problem(n, 2, steps=8), kfjax.Kalman()
    direction = direction_like(given)

    def moved(t):
        return jax.tree.map(lambda x, d: x + t * d, given, direction)

    def total(t):
        *matrices, mean, cov, z = moved(t)
        model = kfjax.LinearModel(*matrices)

        def step(state, z):
            state, innovation = method.update(method.predict(state, model), model, z)
            return state, innovation.log_likelihood

        first = kfjax.run_filter(model, (mean, cov), z[:4])
        return first.log_likelihood + jax.lax.scan(step, first.state, z[4:])[1].sum()

    behind, here, ahead = (with_statsmodels(moved(t))[-1] for t in (-1e-4, 0, 1e-4))
    found = jax.jit(lambda t: jax.jvp(jax.grad(total), (t,), (1.0,)))(0.0)
    assert_close(found, [(ahead - behind) / 2e-4, (ahead - 2 * here + behind) / 1e-8], 1e-4)


@pytest.mark.parametrize("n", [2, 9])
@pytest.mark.slow
def test_dense_dynamics_far_from_the_origin(n):
    given, origin = problem(n, 2, steps=50), np.full(n, 2.0**17)
    given = given._replace(mean=given.mean + origin, z=given.z + given.H @ origin)
    given = jax.tree.map(lambda x: np.float64(np.float32(x)), given)
    offset = np.float32(origin - given.F @ origin)
    model = kfjax.LinearModel(*given[:4], state_offset=offset)
    found = jax.jit(lambda z: kfjax.run_filter(model, given[4:6], z))(given.z).innovation
    expected = many_digits.answer(given, offset=offset).log_likelihoods
    np.testing.assert_allclose(found.log_likelihood, expected, atol=1e-3)


@pytest.mark.parametrize("method", [kfjax.Particle(100), kfjax.Ensemble(100)])
@pytest.mark.slow
def test_samples_that_rounding_has_blurred_are_refused(method):
    with pytest.raises(ValueError, match="Subtract a nearby origin"):
        walker(0.01, 3, 100).run(kfjax.log_likelihood, method=method, key=jax.random.key(0))


@pytest.mark.slow
def test_exact_sensors_meet_a_vague_prior():
    given = problem(2, 3, steps=6)
    z = np.outer(np.arange(6.0), given.H[:, 0]) + given.H[:, 1]
    given = given._replace(cov=np.diag([1e12, 1]), R=np.diag([0, 0, 1.0]), z=z)
    expected = many_digits.answer(given)
    found = compiled(given)
    assert_close(found.filtered.mean, expected.filtered[0], 1e-5)
    assert_close(found.innovation.log_likelihood, expected.log_likelihoods, 1e-4)


def ranges(origin, f):
    """Two short ranges to beacons that lie as far out as the target does."""

    def h(x):
        east, north = x[0] - origin, x[1] - origin
        return jnp.stack([jnp.hypot(east + 30, north), jnp.hypot(east, north + 30)])

    z = np.random.default_rng(0).normal(30, 0.1, (200, 2))
    model = kfjax.NonlinearModel(f, np.diag([1e-4, 1e-4]), h, np.diag([0.01, 0.01]))
    return model, (np.full(2, origin), 25 * np.eye(2)), z


def test_short_ranges_far_from_the_origin_are_right():
    near, far = (kfjax.log_likelihood(*ranges(x, lambda x: x + 1e-4)) for x in (0.0, 2.0**15))
    np.testing.assert_allclose(far, near, atol=0.05)


@pytest.mark.parametrize("drift", [0, 0.1])
def test_ranges_are_refused_where_float32_cant_place_their_beacons(drift):
    with pytest.raises(ValueError, match="or the state is so far from the origin"):
        kfjax.log_likelihood(*ranges(2.0**20, lambda x: x + drift))
