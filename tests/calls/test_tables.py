"""pandas objects with other dates or other columns are never paired by position."""

import numpy as np
import pandas as pd
import pytest

import kfjax
from kfjax import series

DATES = pd.date_range("2020-01-01", periods=6)
X = pd.DataFrame({"a": [1.0, 0, 2, 1, 3, 1], "b": [0.0, 1, 1, 3, 0, 2]}, DATES)
Y = 2 * X.a + 11 * X.b


def run(y, x):
    model, start = series.combine(series.regression(2), noise=1.0)
    return model, kfjax.run_filter(model, start, y, x, predict_first=False).state


def test_future_regressors_must_have_the_same_columns():
    model, state = run(Y, X)
    future = pd.DataFrame({"a": [1.0], "b": [0.0]})
    for given in future, future.to_numpy():
        np.testing.assert_allclose(kfjax.forecast(model, state, 1, given).z.mean, 2, rtol=1e-5)
    for given in future[["b", "a"]], future.rename(columns={"b": "c"}):
        with pytest.raises(ValueError, match=r"inputs has the columns .* had \['a', 'b'\]"):
            kfjax.forecast(model, state, 1, given)


@pytest.mark.slow
def test_a_run_goes_on_only_with_the_same_sensors():
    model = kfjax.LinearModel(1.0, 1.0, [[1.0], [2.0]], np.eye(2))
    state = kfjax.Kalman().predict(kfjax.run_filter(model, (0, 1), X).state, model)
    with pytest.raises(ValueError, match="z has the columns"):
        kfjax.run_filter(model, state, X[["b", "a"]])


@pytest.mark.parametrize(
    ("y", "x"),
    [
        (Y, X[::-1]),
        (Y, X.shift(1, "D")),
        (Y.to_period(), X[::-1]),
        (Y.reset_index(drop=True)[::-1], X.reset_index(drop=True)),
    ],
)
def test_rows_must_have_the_same_labels(y, x):
    with pytest.raises(ValueError, match=r"Row 0 is labelled .* in z, but .* in inputs"):
        run(y, x)


def test_labels_of_another_kind_are_not_compared():
    for x in X.reset_index(drop=True), X.to_period():
        np.testing.assert_allclose(kfjax.Kalman().estimate(run(Y, x)[1]).mean, [2, 11], rtol=1e-5)
