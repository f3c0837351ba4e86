"""Long runs in which rounding must not pass for a variance, or for information."""

import jax
import many_digits
import numpy as np
import pytest
from references import Problem, assert_close, with_statsmodels
from scipy import linalg

import kfjax
from kfjax import series

STEPS = 6000


def conserving(n, flow, sigma):
    """Two noisy sensors on n stocks whose total stays 1, and a third that says so exactly."""
    rng = np.random.default_rng(n)
    rates = flow * rng.random((n, n))
    F, centring = rates + np.diag(1 - rates.sum(0)), np.eye(n) - 1 / n
    H, x, z = np.vstack([rng.normal(size=(2, n)), np.ones(n)]), np.ones(n) / n, []
    for _ in range(STEPS):
        x = F @ x + sigma * centring @ rng.normal(size=n)
        z.append([*(H[:2] @ x + rng.normal(0, 0.1, 2)), 1])
    R = np.diag([0.01, 0.01, 0])
    return Problem(F, sigma**2 * centring, H, R, np.ones(n) / n, centring, np.array(z))


def without_total(given):
    return given._replace(H=given.H[:2], R=given.R[:2, :2], z=given.z[:, :2])


def assert_within_a_percent(found, mean, cov):
    sigmas = np.sqrt(np.diagonal(cov, 0, 1, 2))
    assert (abs(found.mean - mean) <= 0.01 * sigmas).all()
    assert (abs(found.cov - cov) <= 0.01 * sigmas[:, None] * sigmas[..., None]).all()


@pytest.mark.parametrize(
    ("n", "flow", "sigma"),
    [(3, 0.05, 1e-4), (3, 0, 1e-4), (3, 0, 0), pytest.param(8, 0.05, 1e-4, marks=pytest.mark.slow)],
)
def test_a_conserved_total_may_be_measured_at_every_step(n, flow, sigma):
    given = conserving(n, flow, sigma)
    result = jax.jit(lambda x: x.run(kfjax.run_smoother))(given)
    filtered, _, smoothed, _, total = with_statsmodels(without_total(given))
    assert_close(result.log_likelihood, total, 1e-5)
    assert_within_a_percent(result.filtered, *filtered)
    assert_within_a_percent(result.smoothed, *smoothed)


@pytest.mark.slow
def test_sigma_points_take_no_information_from_a_constraint_that_they_meet():
    F, Q, H, R, mean, cov, z = given = conserving(3, 0, 1e-2)
    total = np.array([0, 0, 1.0])
    model = kfjax.NonlinearModel(lambda x: F @ x, Q, lambda x: H @ x - total, R)
    run = jax.jit(lambda z: kfjax.run_smoother(model, (mean, cov), z, method=kfjax.Unscented()))
    result = run(z - total)
    filtered, _, smoothed, *_ = with_statsmodels(without_total(given))
    assert_within_a_percent(result.filtered, *filtered)
    assert_within_a_percent(result.smoothed, *smoothed)


def test_comparing_clocks_says_nothing_of_their_common_drift():
    F, noise = np.array([[1, 1.0], [0, 1]]), np.diag([1e-4, 1e-8])
    model = kfjax.LinearModel(*(np.kron(np.eye(2), x) for x in (F, noise)), [[1, 0, -1, 0]], 1e-4)
    z, steps = np.random.default_rng(0).normal(0, 0.01, 30_000), np.arange(30_000.0)
    cov = jax.jit(kfjax.run_filter)(model, (np.zeros(4), np.eye(4)), z).filtered.cov[-1]
    # The average of the two clocks is never measured, and has half of one clock's variance.
    expected = (1 + len(z) ** 2 + (1e-4 + 1e-8 * steps**2).sum()) / 2
    np.testing.assert_allclose(cov[::2, ::2].mean(), expected, rtol=0.01)


def compared_clocks(dt):
    """F, H and the unseen pair of states, for offsets and drifts of which z mixes the offsets."""
    F = np.kron(np.eye(2), [[1, dt], [0, 1]])
    H = np.float32([[0.3, 0, -0.7, 0]])
    return F, H, np.kron([-H[0, 2], H[0, 0]], np.eye(2))


def tilt_and_bias(dt):
    """The same for a position and speed, whose acceleration is gravity × tilt + bias."""
    F = np.eye(4, dtype=np.float32)
    F[0, 1], F[1, 2], F[1, 3] = dt, 9.81 * dt, dt
    return F, np.eye(1, 4), np.array([[0, 0, F[1, 3], -F[1, 2]]])


@pytest.mark.parametrize(
    ("system", "more", "run", "backend"),
    [
        (compared_clocks, 0, kfjax.run_filter, "native"),
        (tilt_and_bias, 0, kfjax.run_filter, "native"),
        pytest.param(tilt_and_bias, 0, kfjax.run_filter, "portable", marks=pytest.mark.slow),
        pytest.param(tilt_and_bias, 0, kfjax.run_smoother, "native", marks=pytest.mark.slow),
        pytest.param(compared_clocks, 4, kfjax.run_smoother, "native", marks=pytest.mark.slow),
        pytest.param(tilt_and_bias, 10, kfjax.run_filter, "native", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(("prior", "noise"), [(1e6, 1e-8), (1e12, 0)])
def test_a_combination_that_z_never_sees_keeps_its_prior(
    system, more, run, backend, prior, noise, use_backend
):
    use_backend(backend)
    steps, n = 20_000, 4 + more
    F, H, unseen = system(0.1)
    F, H = linalg.block_diag(F, np.eye(more) / 2), np.hstack([H, np.ones((1, more))])
    model = kfjax.LinearModel(F, noise * np.eye(n), H, 1.0)
    z = np.random.default_rng(0).normal(size=steps)
    result = jax.jit(run)(model, (np.zeros(n), prior * np.eye(n)), z)
    mean, cov = jax.tree.map(np.float64, getattr(result, "smoothed", result.filtered))

    # All states have the same prior and noise, so the unseen ones are independent of z.
    basis = np.pad(np.float64(unseen), [(0, 0), (0, more)])
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    own, P, expected = basis @ np.float32(F) @ basis.T, prior * np.eye(len(basis)), []
    for _ in range(steps):
        expected.append(P := own @ P @ own.T + noise * np.eye(len(P)))
    assert_within_a_percent(kfjax.Gaussian(mean @ basis.T, basis @ cov @ basis.T), 0, expected)


@pytest.mark.slow
@pytest.mark.parametrize("function", [kfjax.log_likelihood, kfjax.run_filter])
@pytest.mark.parametrize("system", [compared_clocks, tilt_and_bias])
def test_the_gradient_by_what_would_make_that_combination_seen(system, function):
    (F, H, _), rng = system(0.1), np.random.default_rng(0)
    given = (
        F,
        1e-4 * np.eye(4),
        H,
        np.eye(1),
        np.zeros(4),
        1e6 * np.eye(4),
        rng.normal(size=(40, 1)),
    )
    given = Problem(*(np.float64(np.float32(x)) for x in given))

    def total(given):
        result = given.run(function)
        return getattr(result, "log_likelihood", result)

    gradient, step = jax.jit(jax.grad(total))(given), 2.0**-30
    for name in "FH":
        own, direction = getattr(given, name), rng.integers(-2, 3, getattr(given, name).shape)
        ahead, behind = (
            many_digits.answer(given._replace(**{name: own + h * direction})).log_likelihoods
            for h in (step, -step)
        )
        expected = (ahead - behind).sum() / (2 * step)
        assert_close((getattr(gradient, name) * direction).sum(), expected, 1e-3)


@pytest.mark.slow
def test_the_gradient_by_the_gains_of_many_sensors_that_leave_a_combination_unseen():
    H = np.array([np.eye(6)[i] - np.eye(6)[j] for i in range(6) for j in range(i)])
    z = np.float64(np.float32(np.random.default_rng(0).normal(size=(40, len(H)))))
    given = Problem(np.eye(6), np.eye(6) / 64, H, np.eye(len(H)), np.zeros(6), 1e8 * np.eye(6), z)
    direction, step = np.arange(len(H))[:, None] * H, 2.0**-30

    def total(H):
        return given._replace(H=H).run(kfjax.log_likelihood)

    ahead, behind = (
        many_digits.answer(given._replace(H=H + h * direction)).log_likelihoods
        for h in (step, -step)
    )
    found = (jax.jit(jax.grad(total))(H) * direction).sum()
    assert_close(found, (ahead - behind).sum() / (2 * step), 1e-3)


@pytest.mark.slow
def test_single_steps_add_up_no_rounding_for_a_moving_average_with_roots_near_one():
    theta, steps = -63 / 64, 2000
    weights = np.convolve([1, theta], np.r_[1, np.zeros(6), theta])
    y = np.float32(np.convolve(np.random.default_rng(0).normal(size=steps), weights)[:steps])
    model, start = series.combine(
        series.arima(ma=[theta], seasonal_ma=[theta], variance=1.0, period=7)
    )
    method = kfjax.Kalman()

    def step(state, y):
        state, innovation = method.update(method.predict(state, model), model, y)
        return state, innovation.log_likelihood

    found = jax.jit(lambda y: jax.lax.scan(step, method.init(start), y)[1])(y)
    V = linalg.toeplitz(np.pad(np.correlate(weights, weights, "full")[8:], (0, steps - 9)))
    expected = -(np.linalg.slogdet(2 * np.pi * V)[1] + y @ linalg.solve(V, y)) / 2
    assert abs(np.float64(found).sum() - expected) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("regressors", [0, 1])
def test_moving_averages_with_roots_near_one_add_up_no_rounding(regressors):
    theta, steps = -63 / 64, 2000
    rng = np.random.default_rng(0)
    y, u = np.float32(rng.normal(size=steps)), rng.normal(size=(steps, 1))
    orders = {"period": 7, "differences": 1, "seasonal_differences": 1}
    parts = [series.arima(ma=[theta], seasonal_ma=[theta], variance=1.0, **orders)]
    model, start = series.combine(*parts, *[series.regression(1)] * regressors)

    def total(y):
        inputs = u if regressors else None
        return kfjax.run_filter(model, start, y, inputs, predict_first=False).log_likelihood

    # The differences of y have a Toeplitz covariance, and the regression is least squares in it.
    weights = np.convolve([1, theta], np.r_[1, np.zeros(6), theta])
    w, x = (np.diff(np.float64(a[7:]) - a[:-7]) for a in (y, u[:, 0]))
    V = linalg.toeplitz(np.pad(np.correlate(weights, weights, "full")[8:], (0, len(w) - 9)))
    by_w, by_x = linalg.solve(V, np.column_stack([w, x])).T
    fitted = regressors * (np.log(x @ by_x) - (x @ by_w) ** 2 / (x @ by_x))
    expected = -(steps * np.log(2 * np.pi) + np.linalg.slogdet(V)[1] + w @ by_w + fitted) / 2
    assert abs(jax.jit(total)(y) - expected) < 0.02
