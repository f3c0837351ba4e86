import jax
import numpy as np
import pytest
from references import problem, scaled_error
from scipy import stats

import kfjax


@pytest.mark.slow
def test_a_filter_is_consistent_on_its_own_simulation():
    given = problem(3, 2)
    model = kfjax.LinearModel(*given[:4])
    truth = kfjax.simulate(jax.random.key(0), model, given[4:6], 5, batch_shape=20_000)
    first = given.F @ given.cov @ given.F.T + given.Q
    assert scaled_error(np.cov(truth.x[:, 0].T), first) < 0.04
    result = kfjax.run_filter(model, given[4:6], truth.z.at[:, 3, 0].set(np.nan))
    nees, nis = kfjax.nees(truth.x, result.filtered), kfjax.nis(result.innovation)
    for values, dof in (nees[:, 4], 3), (nis[:, 0], 2), (nis[:, 3], 1):
        assert stats.kstest(values, stats.chi2(dof).cdf).pvalue > 0.001


def test_nees_takes_a_residual():
    found = kfjax.nees([359.0], ([1.0], 1.0), residual=lambda a, b: (a - b + 180) % 360 - 180)
    assert found == 4


@pytest.mark.parametrize("probability", [0.5, 0.95, 0.999])
@pytest.mark.slow
def test_chi2_interval_equals_scipy(probability, dtype):
    samples = np.array([0.5, 1, 3, 70, 200, 1e4, 1e7])
    found = kfjax.chi2_interval(2, probability=probability, samples=samples)
    expected = np.array(stats.chi2(2 * samples).interval(probability)) / samples
    np.testing.assert_allclose(found, expected, rtol=2e-4 if dtype == np.float32 else 1e-8)
