import jax
import numpy as np
import pytest
from references import assert_close, covariances, direction_like, dot, scaled_error, slope
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import kfjax
from kfjax import LinearModel

COUNT = 24  # Batches of one shape share a compilation.


def rounded(*arrays):
    return [np.float64(np.float32(x)) for x in arrays]


def models(n, m, radius, count=COUNT):
    """Every third F is singular, every second Q, and every fourth R."""
    rng = np.random.default_rng(0)
    F, Q, R = rng.normal(size=(count, n, n)), *(covariances(rng, k, (count,)) for k in (n, m))
    F[::3, :, 0] = Q[::2, 0] = Q[::2, :, 0] = R[1::4, 0] = R[1::4, :, 0] = 0
    F *= (np.linspace(radius, 0.1, count) / abs(np.linalg.eigvals(F)).max(-1))[:, None, None]
    return rounded(F, Q, rng.normal(size=(count, m, n)), R)


def units(size):
    return 2.0 ** np.random.default_rng(size).integers(-20, 20, (COUNT, size, 1))


def repeated(*matrices):
    """A model whose batch holds the same small one throughout."""
    return LinearModel(*(np.tile(np.float32(x), (COUNT, 1, 1)) for x in matrices))


@pytest.mark.parametrize("n", [3, 13])
def test_stationary_agrees_with_scipy_in_any_units(n):
    (F, Q, H, _), s = models(n, 1, 0.999), units(n)
    model = LinearModel(F * s / s.mT, Q * s * s.mT, state_offset=(H.mT * s)[..., 0])
    mean, cov = kfjax.stationary(model)
    assert cov.dtype == np.float32
    assert scaled_error(cov / (s * s.mT), list(map(solve_discrete_lyapunov, F, Q))) < 1e-6
    for found, expected in zip(mean[..., None] / s, np.linalg.solve(np.eye(n) - F, H.mT)):
        assert_close(found, expected, 1e-6)


@pytest.mark.optimized
@pytest.mark.parametrize("backend", ["native", "portable"])
def test_an_autoregression_with_close_roots_keeps_its_digits(use_backend, backend):
    use_backend(backend)
    (F,) = rounded(np.vstack([-np.poly([0.95] * 3)[1:], np.eye(2, 3)]))
    response = [np.eye(3)[0]]
    for _ in range(2000):
        response.append(F @ response[-1])
    cov = kfjax.stationary(LinearModel(F, np.diag([1, 0, 0]))).cov
    assert scaled_error(cov, np.transpose(response) @ response) < 1e-6


def test_a_singular_stationary_covariance_is_accepted():
    """Two states follow one noise, and the third is their difference."""
    a, g = np.linspace(0.5, 0.999, COUNT)[:, None, None], np.array([0.3, 0.7, 0])
    F = a * np.diag([1, 1, 0]) + np.outer([0, 0, 1], [0.7, -0.3, 0])
    model = LinearModel(F, np.outer(g, g) + 0 * F, state_offset=0 * F[:, 0])
    cov = kfjax.stationary(model).cov
    assert kfjax.is_positive_semidefinite(cov).all()
    assert_close(cov * (1 - a * a), model.Q, 1e-5)


@pytest.mark.parametrize(("n", "m"), [(3, 2), (8, 3)])
def test_steady_state_agrees_with_scipy_in_any_units(n, m):
    (F, Q, H, R), s, t = models(n, m, 1.5), units(n), units(m)
    found = kfjax.steady_state(LinearModel(F * s / s.mT, Q * s * s.mT, H * t / s.mT, R * t * t.mT))
    P = np.array(list(map(solve_discrete_are, F.mT, H.mT, Q, R)))
    S = H @ P @ H.mT + R
    K = P @ H.mT @ np.linalg.inv(S)
    assert scaled_error(found.predicted_cov / (s * s.mT), P) < 1e-5
    assert scaled_error(found.innovation_cov / (t * t.mT), S) < 1e-5
    assert_close(found.gain / s * t.mT, K, 1e-5)
    assert_close(found.filtered_cov / (s * s.mT), P - K @ S @ K.mT, 1e-5)
    assert kfjax.is_positive_semidefinite(found.filtered_cov).all()


def test_steady_state_has_the_closed_form_of_separate_states():
    """A very slow filter, an unstable state without noise, and a stable one that isn't seen."""
    q = 1e-10
    model = repeated(np.diag([1, 2, 0.5]), np.diag([q, 0, 3]), np.eye(2, 3), np.eye(2))
    expected = np.diag([q / 2 + np.sqrt(q * q / 4 + q), 3, 4])
    assert scaled_error(kfjax.steady_state(model).predicted_cov, expected) < 1e-6


@pytest.mark.parametrize("function", [kfjax.stationary, kfjax.steady_state])
def test_gradients_by_every_field_equal_finite_differences(x64, function):
    F, Q, H, R = (x[0] for x in models(2, 2, 0.9))
    point = F, np.linalg.cholesky(Q + np.eye(2)) * [1, 0], H, R, np.ones(2)

    def result(point):
        F, G, H, R, offset = point
        return function(LinearModel(F, G @ G.T, H, R, state_offset=offset))

    rng = np.random.default_rng(0)
    direction = rng.normal(size=(2, 2)), *direction_like(point[1:])
    expected = slope(result, point, direction)
    weights = jax.tree.map(lambda x: rng.normal(size=x.shape), expected)
    (pulled,) = jax.jit(lambda point: jax.vjp(result, point)[1](weights))(point)
    assert_close(dot(pulled, direction), dot(weights, expected), 1e-7)


def test_second_derivatives_have_their_closed_forms():
    def variances(x):
        walk = kfjax.steady_state(LinearModel(1.0, x[1], 1.0, 1.0))
        return (kfjax.stationary(LinearModel(x[0], 1.0)).cov + walk.predicted_cov).sum()

    a, q = 0.5, 2.0
    expected = np.diag([(2 + 6 * a * a) / (1 - a * a) ** 3, -2 / (q * q + 4 * q) ** 1.5])
    assert_close(jax.jit(jax.hessian(variances))(np.array([a, q])), expected, 1e-6)


TURN = [[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 0]]


@pytest.mark.parametrize("F", [np.eye(3), TURN, np.diag([0.5, 0.5, -1.01])])
def test_an_unstable_model_is_named_even_where_no_noise_enters(F):
    both = np.zeros((COUNT, 3, 3))
    both[2] = F
    with pytest.raises(ValueError, match="F is not stable.* index 2"):
        kfjax.stationary(LinearModel(both, 0 * both, state_offset=both[:, 0]))


@pytest.mark.parametrize(
    ("F", "Q", "H", "R", "message"),
    [
        ([1, 1, 1], [1, 1, 1], np.eye(2, 3), [1, 1], "H doesn't observe"),
        ([1, 1, 2], [1, 1, 0], np.eye(2, 3), [1, 1], "H doesn't observe"),
        ([1, 1, 0], [1, 0, 1], np.eye(2, 3), [1, 1], "gets no noise"),
        ([1, 0, 0], [1, 1, 1], [[1, 0, 0]] * 2, [0, 0], "R is singular"),
    ],
)
def test_a_model_without_a_steady_state_is_named(F, Q, H, R, message):
    with pytest.raises(ValueError, match=message):
        kfjax.steady_state(repeated(np.diag(F), np.diag(Q), H, np.diag(R)))


def test_a_member_that_never_settles_is_nan_alone_under_jit():
    def variances(F):
        model = LinearModel(F[:, None, None], 3.0, 0.0, 1.0)
        return kfjax.stationary(model).cov.ravel(), kfjax.steady_state(model).filtered_cov.ravel()

    assert_close(
        jax.jit(variances)(np.array([0.5, 1, 2])), [np.array([4, np.nan, np.nan])] * 2, 1e-6
    )


def test_the_wrong_kind_of_model_is_named():
    with pytest.raises(ValueError, match="stationary needs a LinearModel"):
        kfjax.stationary(kfjax.NonlinearModel(np.sin, 1.0))
    with pytest.raises(ValueError, match="no H, but steady_state needs"):
        kfjax.steady_state(LinearModel(0.5, 1.0))


@pytest.mark.slow
def test_the_gain_for_a_large_noise_of_rank_one_and_precise_sensors():
    rng, count = np.random.default_rng(0), 600
    F, H = (
        np.float32(rng.normal(size=(count, 3, 3)) / 2),
        np.float32(rng.normal(size=(count, 2, 3))),
    )
    G = np.round(16 * rng.normal(size=(count, 3, 1))) / 16
    Q, R = G @ G.mT, 1e-4 * np.eye(2)
    gains = kfjax.steady_state(kfjax.LinearModel(F, Q, H, R)).gain
    P = Q + np.eye(3)
    for _ in range(5000):
        K = P @ H.mT @ np.linalg.inv(H @ P @ H.mT + R)
        kept = np.eye(3) - K @ H
        P = F @ (kept @ P @ kept.mT + K @ R @ K.mT) @ F.mT + Q
    assert_close(list(gains), list(K), 1e-3)


def test_the_rounding_of_a_singular_Q_does_not_add_up_in_a_slow_mode():
    """The autoregression and the moving average cancel, which leaves white noise."""
    root = np.float32(0.9999)
    model = kfjax.LinearModel([[root, 1], [0, 0]], np.outer([1, -root], [1, -root]))
    np.testing.assert_allclose(kfjax.stationary(model).cov, model.Q, rtol=1e-5)
