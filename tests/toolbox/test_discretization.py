import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from references import assert_close, covariances, direction_like, dot, scaled_error, slope

import kfjax


def exact_expm(A):
    with mpmath.workdps(60):
        return np.array(mpmath.expm(mpmath.matrix(np.float64(A).tolist())).tolist(), float)


@pytest.mark.parametrize("n", [1, 4, 6, 7, 12, 13])
@pytest.mark.slow
def test_expm_equals_mpmath_and_scipy(n, dtype):
    scales = np.array([1e-6, 0.1, 1, 4])[:, None, None] / np.sqrt(n)
    A = (np.random.default_rng(n).normal(size=(4, n, n)) * scales).astype(dtype)
    found, eps = list(kfjax.expm(A)), np.finfo(dtype).eps
    assert_close(found, list(map(exact_expm, A)), 50 * eps)
    # SciPy itself is over a hundred roundings away from mpmath here.
    assert_close(found, list(scipy.linalg.expm(np.float64(A))), max(50 * eps, 1e-13))


@pytest.mark.optimized
def test_expm_of_hard_cases_in_one_float32_batch():
    cases = np.float32(
        [
            -1e6 * np.array([[2, 1], [1, 2]]),
            -1e37 * np.array([[2, 1], [1, 2]]),
            1e-20 * np.array([[2, 1], [1, 2]]),
            [[-1, 3e8], [-1e-8, -2]],  # seconds beside metres
            [[-1e6, 1], [0, -1e-3]],  # a slow mode beside a fast one
            [[0, 1e20], [0, 0]],
        ]
    )
    for together, A in zip(kfjax.expm(cases), cases):
        expected = np.zeros((2, 2)) if A[0, 0] < -1e30 else exact_expm(A)
        np.testing.assert_allclose(together, expected, rtol=5e-6, atol=1e-37)
        np.testing.assert_allclose(together, kfjax.expm(A), rtol=1e-6)


def test_expm_ends_at_once_on_infinite_and_overflowing_matrices():
    A = jnp.array([[[np.inf, 0], [0, 1]], [[3e38, 3e38], [3e38, 3e38]], [[0, 1], [0, 0]]])
    result = jax.jit(kfjax.expm)(A)
    assert not np.isfinite(result[:2]).any()
    np.testing.assert_array_equal(result[2], [[1, 1], [0, 1]])


@pytest.mark.parametrize("n", [3, 13])
def test_expm_has_scipys_frechet_derivative(n, x64):
    A, E, W = np.random.default_rng(0).normal(size=(3, 2, n, n))
    expected = np.array([scipy.linalg.expm_frechet(a, e)[1] for a, e in zip(A, E)])
    assert_close(jax.jvp(kfjax.expm, (A,), (E,))[1], expected, 1e-12)
    assert_close(dot(jax.grad(lambda A: (W * kfjax.expm(A)).sum())(A), E), dot(W, expected), 1e-12)


@pytest.mark.slow
def test_hessian_of_discretize(x64):
    def variance(rate):
        return kfjax.discretize(-rate, 3.0, density=1.0).Q[0, 0]

    expected = mpmath.diff(lambda a: (1 - mpmath.exp(-6 * a)) / (2 * a), 2, 2)
    np.testing.assert_allclose(jax.hessian(variance)(2.0), float(expected), rtol=1e-10)


@pytest.mark.parametrize(("method", "theirs"), [("expm", "zoh"), ("euler",) * 2, ("tustin",) * 2])
@pytest.mark.parametrize("n", [3, 7, 13])
def test_discretize_equals_scipy(method, theirs, n, x64):
    rng = np.random.default_rng(0)
    Fc, B = rng.normal(size=(n, n)), rng.normal(size=(n, 3))
    Fc[0] = 0
    F, G, *_ = scipy.signal.cont2discrete((Fc, B, np.eye(n), 0 * B), 0.3, theirs)
    step = kfjax.discretize(Fc, 0.3, Fu=B[:, :1], Fq=B[:, 1:], method=method)
    assert_close((step.F, step.Fu, step.Fq), (F, G[:, :1], G[:, 1:]), 1e-13)
    assert step.Q is None


@pytest.mark.parametrize("n", [3, 7, 13])
def test_white_noise_equals_van_loans_in_float64(n, x64):
    rng = np.random.default_rng(0)
    Fc, Fq, density = rng.normal(size=(n, n)), rng.normal(size=(n, 2)), covariances(rng, 2)
    block = scipy.linalg.expm(0.7 * np.block([[-Fc, Fq @ density @ Fq.T], [0 * Fc, Fc.T]]))
    step = kfjax.discretize(Fc, 0.7, Fq=Fq, density=density)
    assert scaled_error(step.Q, block[n:, n:].T @ block[:n, n:]) < 1e-11
    assert step.Fq is None and step.Fu is None


def test_noise_of_a_fast_mode_and_of_no_time():
    with jax.debug_nans():
        step = kfjax.discretize(-1000.0, [1.0, 0.0], density=1.0)
    np.testing.assert_allclose(step.Q.ravel(), [0.0005, 0], rtol=1e-6)
    np.testing.assert_array_equal(step.F.ravel(), [0, 1])


def test_approximate_methods_give_their_noise():
    euler, tustin = (
        kfjax.discretize(-1.0, 2.0, density=3.0, method=m) for m in ("euler", "tustin")
    )
    np.testing.assert_allclose([euler.Q, tustin.Q], [[[6]], [[1.5]]], rtol=1e-6)


def test_gradient_at_a_zero_step(x64):
    def total(args):
        step = kfjax.discretize(args[0], args[1], density=args[2])
        return (step.F + step.Q).sum()

    point = np.array([[0, 1], [-2, -3.0]]), 0.0, np.diag([0, 2.0])
    assert_close(jax.grad(total)(point), (np.zeros((2, 2)), -4.0 + 2.0, np.zeros((2, 2))), 1e-12)
    point = point[0], 2.5, np.eye(2)
    direction = direction_like(point)
    assert_close(dot(jax.grad(total)(point), direction), slope(total, point, direction), 1e-8)


def test_linearize_takes_the_arguments_that_are_given():
    linear = kfjax.linearize(lambda x, q: x[::-1] ** 2 * q, [[1.0, 2.0], [3.0, 4.0]], q=[5.0])
    assert linear.Fu is None
    assert_close(linear.F, np.array([[[0, 20], [10, 0]], [[0, 40], [30, 0]]]), 0)
    assert_close(linear.Fq[..., 0], np.array([[4, 1], [16, 9]]), 0)


@pytest.mark.parametrize("substeps", [1, 3])
def test_rk4_is_the_taylor_polynomial_of_degree_four(substeps, x64):
    h = 0.6 / substeps
    expected = 2 * (1 + h + h**2 / 2 + h**3 / 6 + h**4 / 24) ** substeps
    np.testing.assert_allclose(kfjax.rk4_step(lambda x: x, 2.0, 0.6, substeps=substeps), expected)


@pytest.mark.slow
def test_an_exponential_is_accurate_or_refused_as_decided_by_rounding():
    chain, turn = np.array([[-3, 3], [1, -1]]), np.array([[0, 1], [-1, 0]])
    for A in chain, turn, turn - np.eye(2), [[-1, 1], [0, 0]], [[-1, 1], [1e-8, -2e-8]]:
        for rate in 10.0 ** np.arange(9):
            given = np.float32(rate * np.array(A))
            found = jax.jit(kfjax.expm)(given)
            if np.isnan(found).all() and rate > 1e4 and (A is chain or A is turn):
                continue
            expected = mpmath.expm(mpmath.matrix(given.tolist())).tolist()
            np.testing.assert_allclose(found, np.array(expected, float), atol=0.01)
    assert np.isnan(jax.jit(kfjax.expm)(np.multiply.outer([1e11, 1e20], chain))).all()
    with pytest.raises(ValueError, match="decided by rounding"):
        kfjax.discretize(chain, 1e7)
