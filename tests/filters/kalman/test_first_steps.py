"""The first smoothed steps keep their digits where the data lie far from a vague start."""

import jax
import many_digits
import numpy as np
import pytest
from references import Problem

import kfjax
from kfjax import series

STEPS = 120
slow = pytest.mark.slow


def problem(F, Q, H, level, missing=0, prior=1e12):
    """A noisy line from `level` on, of which the first steps may be `missing`."""
    n, m = len(F), len(H)
    z = level + 0.02 * np.arange(STEPS)[:, None] + np.random.default_rng(0).normal(size=(STEPS, m))
    z[:missing] = np.nan
    given = F, Q, H, np.eye(m), np.zeros(n), prior * np.eye(n), z
    return Problem(*(np.float64(np.float32(x)) for x in given))


def line(axes=1):
    F = np.kron([[1, 0.7], [0, 1]], np.eye(axes))
    return F, np.kron(np.diag([0, 1e-8]), np.eye(axes)), np.eye(axes, 2 * axes)


def structural(period, **options):
    model, _ = series.combine(series.trend(1e-4, 0.0), series.seasonal(period, 0.0, **options))
    return model.F, model.Q, model.H


def assert_smoothed(means, given):
    """Within 1% of a deviation, beyond three spacings of the mean itself."""
    expected, cov = many_digits.answer(given).smoothed
    allowed = 0.01 * np.sqrt(np.diagonal(cov, 0, 1, 2)) + 3 * np.spacing(np.float32(abs(expected)))
    assert (abs(np.float64(means) - expected) <= allowed).all()


@pytest.mark.parametrize(
    "system",
    [
        line,
        pytest.param(lambda: line(7), marks=slow),
        pytest.param(lambda: structural(4), marks=slow),
    ],
)
def test_after_a_vague_prior(system):
    for level, missing in (1e3, 0), (1e5, 0), (1e5, 5):
        given = problem(*system(), level, missing)
        assert_smoothed(jax.jit(smoothed_means)(given), given)


def smoothed_means(given):
    return given.run(kfjax.run_smoother).smoothed.mean


@slow
@pytest.mark.parametrize(
    "system", [line, lambda: structural(4), lambda: structural(365.25, harmonics=1)]
)
def test_after_a_diffuse_start(system):
    given = problem(*system(), 1e5, prior=1e38)
    start = kfjax.LinearModel(*given[:4]), kfjax.diffuse(len(given.F))
    assert_smoothed(jax.jit(kfjax.run_smoother)(*start, given.z).smoothed.mean, given)


@slow
def test_for_modes():
    given = problem(*line(), 3e4, prior=1e10)
    model = kfjax.SwitchingModel([kfjax.LinearModel(*given[:4])] * 2, np.full((2, 2), 0.5))
    assert_smoothed(kfjax.run_smoother(model, given[4:6], given.z).smoothed.mean, given)


@slow
def test_with_a_model_function_and_in_drawn_paths():
    given, key = problem(*line(), 1e5), jax.random.key(0)

    def model(dt):
        return kfjax.LinearModel(np.eye(2) + dt * np.eye(2, k=1), *given[1:4])

    args = model, given[4:6], given.z, np.full(STEPS, 0.7)
    assert_smoothed(kfjax.run_smoother(*args).smoothed.mean, given)
    slopes = np.float64(kfjax.draw_smoothed(key, *args, sample_shape=4000))[:, 0, 1]
    mean, cov = many_digits.answer(given).smoothed
    assert abs(slopes.mean() - mean[0, 1]) < 0.06 * cov[0, 1, 1] ** 0.5
    np.testing.assert_allclose(slopes.var(), cov[0, 1, 1], rtol=0.08)
