import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from references import UNIT

import kfjax


def test_ellipses_are_drawn_where_they_belong():
    ax = pyplot.figure().add_subplot()
    assert kfjax.plot.ellipse(np.eye(2), [[0, 0], [5, 0]], sigma=2, ax=ax, label="a") is ax
    np.testing.assert_allclose([line.get_xdata().max() for line in ax.lines], [2, 7])
    assert ax.get_legend_handles_labels()[1] == ["a"]


def test_ellipsoid_makes_3d_axes():
    ax = kfjax.plot.ellipsoid(np.diag([1, 1, 100]))
    assert ax.name == "3d" and ax.get_zlim()[1] >= 10 > ax.get_xlim()[1]


def test_track_draws_path_ellipses_measurements_and_truth():
    mean = np.arange(12.0).reshape(4, 3)
    ax = kfjax.plot.track((mean, np.eye(3)), mean[:, :2], truth=mean, dims=(2, 0), every=2)
    assert len(ax.lines) == 1 + 2 + 1 + 1
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), mean[:, [2, 0]])


def test_innovations_are_standardized():
    ax = kfjax.plot.innovations(kfjax.run_filter(UNIT, (0.0, 1.0), [3.0, np.nan]).innovation)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3**0.5, np.nan], rtol=1e-6)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"kfjax\[plot\]"):
        kfjax.plot.ellipse(np.eye(2))


def test_a_band_lies_over_dates_and_leaves_out_what_is_unknown():
    months = pd.period_range("2026-01", periods=3, freq="M")
    estimate = kfjax.Gaussian([[0.0], [1.0], [2.0]], [[[np.inf]], [[1.0]], [[4.0]]])
    ax = kfjax.plot.band(estimate, months, probability=0.6827)
    assert list(ax.lines[0].get_xdata()) == list(months.to_timestamp())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 1, 2])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([heights.min(), heights.max()], [0, 4], atol=1e-3)


def test_innovations_of_independent_sensors():
    model = kfjax.LinearModel(1.0, 1.0, 1.0, kfjax.Diagonal([1.0]))
    ax = kfjax.plot.innovations(kfjax.run_filter(model, (0.0, 1.0), [3.0]).innovation)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [3**0.5], rtol=1e-6)


def test_a_track_begins_where_its_position_is_known():
    cov = np.array([np.diag([np.inf] * 4), np.diag([1, 1, np.inf, np.inf]), np.eye(4)])
    path, *outlines = kfjax.plot.track(kfjax.Gaussian(np.ones((3, 4)), cov)).lines
    assert np.isnan(path.get_xdata()).tolist() == [True, False, False]
    np.testing.assert_array_equal([line.get_xdata()[0] for line in outlines], [np.nan, 2, 2])
