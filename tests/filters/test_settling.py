"""Holding a covariance that has settled changes no result."""

import jax
import numpy as np
import pytest
from references import (
    FORMS,
    assert_close,
    comparable,
    direction_like,
    dot,
    problem,
    slope,
    with_statsmodels,
)

import kfjax


def with_a_late_gap(n, m):
    given = problem(n, m, steps=600, gaps=False)
    given.z[300:305] = np.nan
    given.z[450:, 0] = np.nan
    return given


@pytest.mark.parametrize(
    ("n", "m", "form"),
    [(4, 2, "covariance")]
    + [
        pytest.param(*size, form, marks=pytest.mark.slow)
        for size in [(8, 2), (14, 3), (3, 14)]
        for form in FORMS
    ],
)
def test_it_is_held_and_lets_go_at_a_gap(n, m, form):
    given = with_a_late_gap(n, m)
    result = given.run(kfjax.run_smoother, method=kfjax.Kalman(form=form))
    assert_close(comparable(result), with_statsmodels(given), 2e-5)
    for held in result.filtered.cov[280:300], result.filtered.cov[590:]:
        assert (held == held[0]).all()


@pytest.mark.slow
def test_a_track_with_a_gap_leaves_the_others_as_they_are():
    given = with_a_late_gap(3, 2)
    whole = given._replace(z=np.nan_to_num(given.z))
    mixed, alike = (
        given._replace(z=np.stack([whole.z, other.z])).run(kfjax.run_filter)
        for other in (given, whole)
    )
    np.testing.assert_array_equal(mixed.filtered.cov[0], alike.filtered.cov[0])
    assert_close([x[1] for x in mixed.filtered], with_statsmodels(given)[0], 2e-5)


@pytest.mark.parametrize("form", ["covariance", "ud"])  # A square root's own rounding is coarser.
def test_a_variance_that_creeps_is_not_held(form):
    """A constant's variance is 1 / k, which at last changes by only 8 roundings a step."""
    steps, constant = 10**6, kfjax.LinearModel(1.0, 0.0, 1.0, 1.0)
    run = jax.jit(lambda z: kfjax.run_filter(constant, (0, 1), z, method=kfjax.Kalman(form=form)))
    variances = run(np.zeros(steps)).filtered.cov.ravel()
    np.testing.assert_allclose(variances, 1 / np.arange(2, steps + 2), rtol=2e-3)


def test_nor_one_that_grows_unseen_beside_a_large_one():
    model = kfjax.LinearModel(np.eye(2), np.diag([1e6, 1e-9]), [[1, 0]], 1e6)
    result = kfjax.run_filter(model, ([0, 0], np.diag([1e6, 1e-3])), np.zeros(20_000))
    np.testing.assert_allclose(result.filtered.cov[-1, 1, 1] - 1e-3, 2e-5, rtol=0.1)


@pytest.mark.slow
def test_a_derivative_goes_on_after_its_variance_has_settled(x64):
    """It starts at the fixed point, which moves with the model."""
    given = problem(2, 1, steps=200, gaps=False)
    given = given._replace(cov=with_statsmodels(given)[0][1][-1])
    direction = direction_like(given)
    expected = slope(lambda x: with_statsmodels(x)[-1], given, direction)
    assert_close(
        dot(jax.grad(lambda x: x.run(kfjax.log_likelihood))(given), direction), expected, 1e-7
    )
