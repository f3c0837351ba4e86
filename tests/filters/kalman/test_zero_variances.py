"""Derivatives where a variance is exactly zero are the limits from the positive side."""

import jax
import jax.numpy as jnp
import many_digits
import numpy as np
import pytest
from references import FORMS, Problem, assert_close, problem, slope

import kfjax

Z = np.array([1.0, 3.0, -1.0, 2.0])
METHODS = [kind(form=form) for kind in (kfjax.Kalman, kfjax.Unscented) for form in FORMS]


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, kfjax.Extended(), None], ids=str)
def test_derivative_by_a_measurement_noise_of_zero(method):
    def total(R):
        model = kfjax.LinearModel(1.0, 1.0, 1.0, R)
        if isinstance(method, kfjax.Extended | kfjax.Unscented):
            model = kfjax.NonlinearModel(lambda x: x, 1.0, lambda x: x, R)
        options = {"method": method, "parallel": method is None, "predict_first": False}
        return kfjax.log_likelihood(model, (0.0, 1.0), Z, **options)

    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), 44, rtol=1e-5)


def boundary_problems():
    """Pairs of a problem on the boundary and a direction that leads inside."""
    given, other = problem(2, 2, steps=5), problem(2, 2, steps=5, seed=1)
    still = Problem(*(np.zeros_like(x) for x in given))
    for names in ["Q"], ["R"], ["cov"], ["Q", "cov"]:
        for kept in 0, np.diag([0, 1]), np.diag([1, 0]):
            point = given._replace(**{name: getattr(given, name) * kept for name in names})
            yield point, still._replace(**{name: getattr(other, name) for name in names})
    yield given._replace(R=0 * given.R), still._replace(R=np.diag([1.0, 2.0]))
    known = given._replace(F=np.eye(2), Q=np.diag([0, 1.0]), cov=np.diag([0, 1.0]))
    yield known, still._replace(F=other.F)
    yield given._replace(H=np.eye(2), R=np.diag([0, 1.0])), still._replace(H=other.H)


def one_sided(point, direction, pick):
    step = 1e-8
    ahead = Problem(*(x + step * d for x, d in zip(point, direction)))
    return (pick(many_digits.answer(ahead)) - pick(many_digits.answer(point))) / step


def stacked():
    points, directions = zip(*boundary_problems())
    return [Problem(*map(np.stack, zip(*each))) for each in (points, directions)]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("way", [*FORMS, "own scan"])
@pytest.mark.slow
def test_gradient_by_every_covariance_at_zero(way):
    method = kfjax.Kalman(form="sqrt" if way == "own scan" else way)

    def total(given):
        if way != "own scan":
            return given.run(kfjax.log_likelihood, method=method).sum()
        model = kfjax.LinearModel(*given[:4])

        def step(state, z):
            state, innovation = method.update(method.predict(state, model), model, z)
            return state, innovation.log_likelihood

        return jax.lax.scan(step, method.init(given[4:6]), given.z.swapaxes(0, 1))[1].sum()

    points, directions = stacked()
    gradient = jax.jit(jax.grad(total))(points)
    found = sum((g * d).reshape(len(d), -1).sum(1) for g, d in zip(gradient, directions))
    expected = [one_sided(*x, lambda a: a.log_likelihoods.sum()) for x in boundary_problems()]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", FORMS)
def test_derivatives_of_the_estimates_at_zero(form):
    def estimates(given):
        result = given.run(kfjax.run_smoother, method=kfjax.Kalman(form=form))
        return [*result.filtered, *result.smoothed]

    found = jax.jit(lambda x, d: jax.jvp(estimates, (x,), (d,))[1])(*stacked())
    for i, (point, direction) in enumerate(boundary_problems()):
        for k, change in enumerate(found):
            expected = one_sided(point, direction, lambda a, k=k: [*a.filtered, *a.smoothed][k])
            assert_close(change[i], expected, 1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", FORMS)
def test_sigma_points_feel_the_curvature_at_a_known_state(form):
    method, model = kfjax.Unscented(form=form), kfjax.NonlinearModel(jnp.exp, 0.0)

    def predicted(variance):
        return method.estimate(method.predict(method.init((1.0, variance)), model))

    mean, cov = jax.jit(jax.jacfwd(predicted))(0.0)
    assert_close([mean.item(), cov.item()], [np.e / 2, np.e**2], 1e-6)


def test_discretization_is_linear_in_a_density_of_zero():
    def noise(density):
        Fc = np.eye(2, k=1)
        by_hand = kfjax.discretize(Fc, 2.0, density=jnp.diag(jnp.array([0.0, density]))).Q
        return by_hand, kfjax.kinematic(2.0, density=density).Q

    assert_close(jax.jit(jax.jacrev(noise))(0.0), [np.array([[8 / 3, 2], [2, 2]])] * 2, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_hold_in_tiny_units(form):
    def total(log_noise, unit):
        model = kfjax.LinearModel(1.0, unit**2, 1.0, jnp.exp(log_noise) * unit**2)
        method = kfjax.Kalman(form=form)
        return kfjax.log_likelihood(model, (0.0, unit**2), Z * unit, method=method)

    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(gradient(0.0, 1e-12), gradient(0.0, 1.0), rtol=1e-5)


def fixed_season(log_sigma, steps, function, form):
    parts = (
        kfjax.series.trend(jnp.exp(2 * log_sigma)),
        kfjax.series.seasonal(7 if steps > 99 else 3, 0.0),
    )
    y, method = np.random.default_rng(0).normal(size=steps), kfjax.Kalman(form=form)
    return function(*kfjax.series.combine(*parts, noise=0.1), y, method=method)


@pytest.mark.slow
def test_a_factors_gradient_stays_finite_over_a_long_fixed_season():
    def likelihood(form):
        return jax.jit(lambda p: fixed_season(p, 300, kfjax.log_likelihood, form))

    expected = slope(likelihood("covariance"), -1.0, 1.0, 0.02)
    np.testing.assert_allclose(jax.grad(likelihood("ud"))(-1.0), expected, rtol=2e-3)


@pytest.mark.slow
def test_the_smoother_has_a_hessian_beside_a_variance_of_zero():
    def level(p):
        return fixed_season(p, 20, kfjax.run_smoother, "covariance").smoothed.mean[5, 0]

    expected = slope(jax.jit(jax.grad(level)), -3.0, 1.0, 0.02)
    np.testing.assert_allclose(jax.jit(jax.hessian(level))(-3.0), expected, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_derivative_where_two_exact_entries_fix_a_diffuse_trend():
    y = np.random.default_rng(0).normal(size=20).cumsum().cumsum()

    def total(noise):
        model = kfjax.series.combine(kfjax.series.trend(0.0, 1.0), noise=noise)
        return kfjax.log_likelihood(*model, y, predict_first=False)

    # The second differences D y have the covariance I + noise D Dᵀ.
    D = np.diff(np.eye(20), 2, axis=0)
    expected = (((D.T @ D @ y) ** 2).sum() - (D**2).sum()) / 2
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.0), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", ["auto", "sqrt"])
def test_the_smoother_continues_from_a_state_with_a_variance_of_zero(form):
    given, method = problem(2, 2, steps=5), kfjax.Kalman(form=form)
    point = given._replace(cov=np.diag([0, 1.0]))
    direction = Problem(*map(np.zeros_like, given))._replace(cov=given.cov)

    def smoothed(x):
        start = method.init((x.mean, x.cov))
        return kfjax.run_smoother(kfjax.LinearModel(*x[:4]), start, x.z, method=method).smoothed

    found = jax.jit(lambda x, d: jax.jvp(smoothed, (x,), (d,))[1])(point, direction)
    for k, change in enumerate(found):
        assert_close(change, one_sided(point, direction, lambda a, k=k: a.smoothed[k]), 1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", ["ud", "sqrt"])
def test_second_derivatives_hold_after_exact_measurements(form):
    given, other = problem(3, 2, steps=6), problem(3, 2, steps=6, seed=1)
    given = given._replace(H=np.eye(2, 3), R=np.diag([0, 1.0]))

    def moved(t):
        return given._replace(F=given.F + t * other.F, H=given.H + t * other.H)

    def total(t):
        return moved(t).run(kfjax.log_likelihood, method=kfjax.Kalman(form=form))

    step = 1e-4
    totals = [many_digits.answer(moved(t)).log_likelihoods.sum() for t in (-step, 0, step)]
    expected = np.diff(totals, 2).item() / step**2
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(0.0), expected, rtol=1e-5)


def singular_problem(seed, n, m):
    """Chains of integrators with singular covariances, and a direction that makes them definite."""
    rng = np.random.default_rng([seed, n])

    def covariance(size, rank):
        root = np.round(4 * rng.normal(size=(size, rank))) / 4 * (rng.random((size, 1)) < 0.7)
        return root @ root.T

    F, H, Q = np.eye(n) + np.eye(n, k=m), np.eye(m, n), np.diag(1.0 * (np.arange(n) >= n - m))
    H += rng.integers(2) * rng.uniform(-0.4, 0.4, H.shape)
    z = rng.normal(size=(8, m)).cumsum(0)
    point = Problem(F, Q, H, covariance(m, rng.integers(m)), np.zeros(n), np.eye(n), z)
    still = Problem(*map(np.zeros_like, point))
    return point, still._replace(Q=covariance(n, n) + np.eye(n), R=covariance(m, m) + np.eye(m))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("n", "m", "diffuse"), [(5, 2, True), (7, 3, False), (7, 3, True)])
def test_the_smoother_by_all_of_a_singular_q_and_r(n, m, diffuse):
    def estimates(given):
        initial = kfjax.diffuse(n) if diffuse else given[4:6]
        result = kfjax.run_smoother(kfjax.LinearModel(*given[:4]), initial, given.z)
        return [result.log_likelihood, *result.smoothed]

    derivative = jax.jit(lambda x, d: jax.jvp(estimates, (x,), (d,))[1])
    picks = lambda a: a.log_likelihoods.sum(), lambda a: a.smoothed[0], lambda a: a.smoothed[1]
    for seed in range(12):
        point, direction = singular_problem(seed, n, m)
        vague = point._replace(cov=1e30 * point.cov) if diffuse else point
        for change, pick in zip(derivative(point, direction), picks):
            assert_close(change, one_sided(vague, direction, pick), 1e-3)


@pytest.mark.slow
def test_the_smoother_by_a_noisy_sensor_beside_a_constraint_that_is_measured_again():
    z = np.column_stack([np.full(5, 0.5), np.random.default_rng(0).normal(size=5)])
    H = np.array([[1, 0.25], [0.2, 1]])
    point = Problem(np.eye(2), np.zeros((2, 2)), H, np.diag([0, 1.0]), np.zeros(2), np.eye(2), z)
    direction = Problem(*map(np.zeros_like, point))._replace(R=point.R)
    smoothed = jax.jit(lambda x: x.run(kfjax.run_smoother).smoothed)
    for k, change in enumerate(jax.jvp(smoothed, (point,), (direction,))[1]):
        assert_close(change, one_sided(point, direction, lambda a, k=k: a.smoothed[k]), 1e-4)
