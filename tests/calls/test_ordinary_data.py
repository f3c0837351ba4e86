"""Data as it comes from databases, text files, loggers and other filter libraries."""

import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from references import UNIT, assert_close

import kfjax

WALK = kfjax.LinearModel(1, 1, 1, 2)


@pytest.mark.parametrize(
    "z",
    [
        [[4.0], None, [3.0]],
        [np.array([4]), pd.NA, np.array([3])],
        [[[4], None, [3]]],
        [Decimal("4.0"), None, Decimal(3)],
        pd.DataFrame({"z": [Decimal(4), None, Decimal(3)]}),
    ],
)
def test_gaps_for_rows_and_decimals(z):
    assert_close(
        kfjax.run_filter(WALK, (0, 1), z).filtered.mean.ravel(), np.array([2, 2, 2.6]), 1e-6
    )


def test_a_sparse_matrix_is_its_numbers():
    model = kfjax.LinearModel(scipy.sparse.eye_array(2, k=1), scipy.sparse.csr_matrix(np.eye(2)))
    assert model.F.tolist() == [[0, 1], [0, 0]] and model.Q.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("z", "cause"),
    [
        (pd.read_csv(io.StringIO("z\n1\n2\n-\n"))["z"], "'-' at index 2"),
        (pd.read_csv(io.StringIO("z\n1\n1,5\n"), sep=";"), "'1,5' at index 1, 0"),
        ([[1.0], ["2"]], "'2' at index 1, 0"),
    ],
)
def test_text_is_quoted_with_its_place(z, cause):
    with pytest.raises(ValueError, match=f"z must hold numbers, but has the text {cause}"):
        kfjax.run_filter(UNIT, (0, 1), z)


def run_with(inputs):
    return kfjax.log_likelihood(lambda _: UNIT, (0, 1), np.zeros((1, 50, 1)), {"t": inputs[None]})


@pytest.mark.parametrize("times", [1.8e9 + np.arange(50.0), 1_800_000_000_000 + 10 * np.arange(50)])
def test_rounded_time_stamps_warn(times):
    with pytest.warns(UserWarning, match="Rounding inputs to float32"):
        run_with(times)


@pytest.mark.parametrize(
    "inputs", [np.arange(50) / 10, np.diff(np.arange(51) / 10), 1_800_000_000 + np.arange(50)]
)
def test_small_times_jitter_and_integers_do_not(inputs):
    with warnings.catch_warnings(action="error"):
        assert np.isfinite(run_with(inputs))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: kfjax.Particle(10**10), "num must be at most 1073741823"),
        (lambda: kfjax.series.seasonal(10**6, 1.0), "at most 16384 states.*harmonics"),
    ],
)
def test_absurd_sizes_are_refused_at_once(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_table_of_inputs_has_names_only_as_a_dict():
    frame = pd.DataFrame({"dt": [1.0, 3.0]})

    def run(inputs):
        given = (lambda u: kfjax.LinearModel(1, u["dt"], 1, 1)), (0, 0), [np.nan] * 2
        return kfjax.run_filter(*given, inputs).filtered.cov.ravel().tolist()

    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        run(frame)
    assert run(dict(frame)) == [1, 4]
