import jax
import mpmath
import numpy as np
import pytest
from references import slope
from scipy import stats

import kfjax

INF = np.inf


def exactly(low, high):
    """A standard normal's mean and variance between bounds. SciPy's cancel in narrow intervals."""
    with mpmath.workdps(60):
        a, b = mpmath.mpf(low), mpmath.mpf(high)
        mass = mpmath.ncdf(-a) - mpmath.ncdf(-b)
        mean = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
        second = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass
        return float(mean), float(second - mean**2)


def standard(low, high, dtype):
    unit = kfjax.Gaussian(np.zeros(1, dtype), np.ones((1, 1), dtype))
    mean, cov = kfjax.truncate(unit, *(np.array(x, dtype)[:, None] for x in (low, high)))
    return mean[:, 0], cov[:, 0, 0]


def test_it_is_scipys_truncated_normal_also_30_deviations_out():
    low, high = np.transpose(
        [
            (0, INF),
            (-1, 2),
            (-INF, 0.5),
            (-4, INF),
            (-9, 9),
            (3, 4),
            (30, INF),
            (-INF, -30),
            (30, 31),
        ]
    )
    mean, variance = standard(low, high, np.float32)
    expected = stats.truncnorm.stats(low, high)
    np.testing.assert_allclose(mean, expected[0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(variance, expected[1], rtol=1e-5)


def test_narrow_and_far_intervals_keep_their_digits(dtype):
    bounds = [(1, 1 + 2**-12), (-(2**-20), 2**-20), (1000, 1001), (30, 30 + 2**-10), (-5, 6)]
    mean, variance = standard(*np.transpose(bounds), dtype)
    expected, eps = np.transpose([exactly(*pair) for pair in bounds]), np.finfo(dtype).eps
    np.testing.assert_allclose(mean, expected[0], rtol=8 * eps, atol=32 * eps)
    np.testing.assert_allclose(variance, expected[1], rtol=200 * eps)


def test_correlated_entries_follow_in_any_units():
    scales, P = np.array([1e-6, 1.0, 1e5]), np.array([[2, 1, 0.5], [1, 4, -1], [0.5, -1, 3]])
    given = kfjax.Gaussian(scales, P * np.outer(scales, scales))
    mean, cov = kfjax.truncate(given, lower=[-INF, 2, -INF])
    own, gain = stats.truncnorm(0.5, INF, 1, 2), P[1] / 4
    np.testing.assert_allclose(mean / scales, 1 + gain * (own.mean() - 1), rtol=1e-5)
    expected = P + np.outer(gain, gain) * (own.var() - 4)
    np.testing.assert_allclose(cov / np.outer(scales, scales), expected, rtol=1e-5)


@pytest.mark.slow
def test_several_correlated_bounds_hold_together():
    """Against the moments on a fine grid, in units of their deviations."""
    grid = np.stack(np.meshgrid(*[np.linspace(0.002, 5.998, 1500)] * 2), -1).reshape(-1, 2)
    run = jax.jit(lambda mean, cov: kfjax.truncate((mean, cov), 0.0, 6.0))
    for mean, correlation in (
        ([-1, -1], -0.9),
        ([0.5, -2], -0.5),
        ([-1, 0.3], 0.6),
        ([2, -3], -0.95),
    ):
        cov = np.array([[1, correlation], [correlation, 1]])
        weights = stats.multivariate_normal(mean, cov).pdf(grid)
        expected, spread = np.average(grid, 0, weights), np.cov(grid.T, aweights=weights)
        found, sigmas = run(np.float32(mean), cov), np.sqrt(spread.diagonal())
        np.testing.assert_allclose(found.mean / sigmas, expected / sigmas, atol=0.01)
        np.testing.assert_allclose(np.sqrt(found.cov.diagonal()), sigmas, rtol=0.02)


def test_equal_bounds_condition_and_exact_entries_stay():
    given = kfjax.Gaussian([0, 0, 5], [[2, 1, 0], [1, 3, 0], [0, 0, 0]])
    mean, cov = kfjax.truncate(given, [4, -INF, 5], [4, INF, 6])
    np.testing.assert_allclose(mean, [4, 2, 5], rtol=1e-6)
    np.testing.assert_allclose(cov, np.diag([0, 2.5, 0]), rtol=1e-6)


@pytest.mark.parametrize("point", [(0.0, 1.0, 0.0), (-3.0, 0.25, 2.0)])
def test_gradients_are_those_of_scipys_moments(point):
    def ours(p):
        mean, cov = kfjax.truncate((p[0], p[1]), p[2])
        return mean.sum() + cov.sum()

    def theirs(p):
        return sum(stats.truncnorm.stats((p[2] - p[0]) / p[1] ** 0.5, INF, p[0], p[1] ** 0.5))

    expected = [slope(theirs, np.array(point), d) for d in np.eye(3)]
    np.testing.assert_allclose(jax.grad(ours)(np.array(point)), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("variance", "lower", "upper", "message"),
    [
        (1.0, 2.0, 1.0, "lower must not be above upper"),
        (1.0, np.nan, 1.0, "lower must not be NaN"),
        (0.0, 1.0, 2.0, "without variance that is outside its bounds"),
        (1.0, [0.0, 1.0], 2.0, r"lower must have shape \(..., 1\)"),
    ],
)
def test_bad_bounds_are_named(variance, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        kfjax.truncate((0.0, variance), lower, upper)
