"""One long series in chunks, against statsmodels and against the same series in a batch."""

import jax
import numpy as np
import pytest
from references import assert_close
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import kfjax
from kfjax import series
from kfjax.filters.runs import chunks

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
GAPS = RNG.exponential(0.5, 50_001)
Y = np.where(RNG.random(50_001) < 0.1, np.nan, np.sin(GAPS.cumsum()) + RNG.normal(0, 0.5, 50_001))


@pytest.fixture
def fitted(monkeypatch):
    """For each run, whether its chunks fitted together."""
    found, original = [], chunks._fit_together

    def watched(*args):
        jax.debug.callback(lambda fits: found.append(bool(fits)), fits := original(*args))
        return fits

    monkeypatch.setattr(chunks, "_fit_together", watched)
    return found


def with_statsmodels(rate, density):
    peer = KalmanFilter(1, 1, design=[[1]], selection=[[1]], obs_cov=[[0.25]], tolerance=0)
    peer.bind(Y.copy())
    peer["transition"] = np.roll(np.exp(-rate * GAPS), -1)[None, None]
    peer["state_cov"] = np.roll(density * GAPS, -1)[None, None]
    peer.initialize_known([1.0], [[2.0]])
    return peer.loglike()


def ours(rate, density, y=Y):
    def model(dt):
        return kfjax.LinearModel(jax.numpy.exp(-rate * dt), density * dt, 1.0, 0.25)

    return kfjax.log_likelihood(model, (1.0, 2.0), y, GAPS, predict_first=False)


def test_value_and_gradient_are_right_whether_or_not_the_filter_forgets(x64, fitted):
    both = jax.jit(jax.value_and_grad(ours))
    for density in 0.3, 0.0:
        value, gradient = both(1e-4, density)
        ahead, behind = (with_statsmodels(1e-4 + h, density) for h in (1e-8, -1e-8))
        assert value == pytest.approx(with_statsmodels(1e-4, density), rel=1e-11)
        assert gradient == pytest.approx((ahead - behind) / 2e-8, rel=1e-4)
    assert fitted == [True, False]


def test_a_bad_value_names_its_own_step():
    with pytest.raises(ValueError, match="infinite.*step 40000"):
        ours(1.0, 1.0, np.where(np.arange(len(Y)) == 40_000, np.inf, Y))


def test_a_diffuse_trend_in_float32_gives_what_it_gives_in_a_batch(fitted):
    model = series.combine(series.trend(0.1), series.matern(1.0, 2.0), noise=0.25)
    alone = kfjax.log_likelihood(*model, Y + 20, GAPS)
    assert fitted == [True]
    assert_close(
        alone, kfjax.log_likelihood(*model, np.stack([Y, Y])[..., None] + 20, GAPS[None])[0], 1e-6
    )
