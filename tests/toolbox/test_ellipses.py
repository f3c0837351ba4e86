import numpy as np
import pytest
from matplotlib.path import Path
from references import covariances
from scipy import stats

import kfjax


def test_axes_and_angle():
    axes = kfjax.ellipse_axes([[[5, 2], [2, 2]], [[1, -1], [-1, 1]], [[0, 0], [0, 0]]])
    np.testing.assert_allclose(axes.major, [6**0.5, 2**0.5, 0], rtol=1e-6)
    np.testing.assert_allclose(axes.minor, [1, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(axes.angle, [0.46365, -np.pi / 4, 0], atol=1e-5)


def test_probability_has_two_degrees_of_freedom():
    np.testing.assert_allclose(kfjax.ellipse_axes(np.eye(2), probability=0.95).major, 2.44775, 1e-5)


def test_minor_axis_survives_mixed_units():
    np.testing.assert_allclose(kfjax.ellipse_axes(np.diag([1e8, 1e-12])).minor, 1e-6, rtol=1e-6)


def test_ellipse_is_closed_and_covers_its_probability():
    rng, center = np.random.default_rng(0), np.array([1.0, 2.0, 3.0])
    P = np.array([[4, 0, 1.8], [0, 9, 0], [1.8, 0, 1]])
    outline = kfjax.ellipse(P, center, dims=(2, 0), probability=0.8, num=400)
    draws = rng.multivariate_normal(center, P, 50_000)[:, [2, 0]]
    assert (outline[0] == outline[-1]).all()
    assert abs(Path(outline).contains_points(draws).mean() - 0.8) < 0.007


@pytest.mark.parametrize("probability", [1e-3, 0.5, 0.999])
def test_ellipsoid_lies_at_the_chi_square_quantile(probability, x64):
    P, center = covariances(np.random.default_rng(0), 4), np.arange(4.0)
    offsets = kfjax.ellipsoid(P, center, dims=(1, 2, 3), probability=probability) - center[1:]
    distances = np.einsum("...i,ij,...j", offsets, np.linalg.inv(P[1:, 1:]), offsets)
    np.testing.assert_allclose(distances, stats.chi2(3).ppf(probability), rtol=1e-10)


def test_flat_ellipse_is_a_line():
    x, y = kfjax.ellipse([[1, 2], [2, 4]], sigma=3).T
    np.testing.assert_allclose(y, 2 * x, atol=0.01)
    np.testing.assert_allclose(x.max(), 3, rtol=1e-5)


def test_states_that_are_not_shown_may_be_unknown():
    cov = np.diag([np.inf, 4, np.inf, 1])
    axes = kfjax.ellipse_axes(cov, dims=(1, 3))
    np.testing.assert_allclose([axes.major, axes.minor], [2, 1], rtol=1e-6)
    assert kfjax.ellipse(cov, [np.nan, 1, 0, 0], dims=(1, 3))[0].tolist() == [3, 0]
    with pytest.raises(ValueError, match="cov must be finite"):
        kfjax.ellipse_axes(cov)
