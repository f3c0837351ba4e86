"""Data as it comes from databases, text files, loggers and other filter libraries."""

import io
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


@pytest.mark.parametrize("z", [pd.read_csv(io.StringIO("z\n1\n2\n-\n"))["z"], [[1.0], ["2"]]])
def test_text_is_refused(z):
    with pytest.raises(ValueError, match="z must hold numbers"):
        kfjax.run_filter(UNIT, (0, 1), z)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: kfjax.Particle(10**10), "num must be at most 1,073,741,823"),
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

    assert run(dict(frame)) == [1, 4]
