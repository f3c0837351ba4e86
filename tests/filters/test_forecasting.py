import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close
from scipy import stats

import kfjax
from kfjax import Gaussian, LinearModel

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "method",
    [
        kfjax.Kalman(form="ud"),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (kfjax.Unscented(), kfjax.Particle(20_000), kfjax.Ensemble(20_000))
        ),
    ],
)
def test_a_batch_goes_on_from_the_state_of_any_method(method):
    """An AR(1) returns to zero, and its variance to Q / (1 − F²)."""
    linear, decay = LinearModel(0.5, 0.75, 2.0, 1.0), 0.5 ** np.arange(1, 4)
    curved = kfjax.NonlinearModel(lambda x: x / 2, 0.75, lambda x: 2 * x, 1.0)
    state = method.init(Gaussian([[4.0], [-2.0]], 3.0), key=KEY)
    found = kfjax.forecast(linear if isinstance(method, kfjax.Kalman) else curved, state, 3)
    mean, cov = (
        np.outer([4, -2], decay)[..., None],
        np.tile(1 + 2 * decay**2, (2, 1))[..., None, None],
    )
    assert_close(
        found, [mean, cov, 2 * mean, 4 * cov + 1], 0.03 if hasattr(method, "num") else 1e-6
    )


def test_a_switching_model_spreads_by_the_chances_of_its_modes():
    chances, Q = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([1.0, 10.0])
    model = kfjax.SwitchingModel([LinearModel(1, q, 1, 2) for q in Q], chances)
    state = kfjax.IMM(probabilities=[1, 0]).init(Gaussian(5.0, 0.0))
    steps = [np.linalg.matrix_power(chances, k)[0] @ Q for k in (1, 2, 3)]
    assert_close(kfjax.forecast(model, state, 3).z.cov.ravel(), np.cumsum(steps) + 2, 1e-6)


def test_inputs_and_a_batch_of_models():
    ahead = kfjax.forecast(lambda u: LinearModel(1, 1, 1, 0, state_offset=u), (0, 0), 2, [1, 2])
    assert ahead.z.mean.tolist() == [[1], [3]]
    each = kfjax.forecast(LinearModel(1, [[[1]], [[3]]], 1, 0), (0, 0), 2)
    assert each.z.cov.ravel().tolist() == [1, 2, 3, 6]


def test_an_interval_is_that_of_scipy_and_infinite_for_an_unknown_state():
    low, high = kfjax.interval(Gaussian([1.0, 2.0, 3.0], np.diag([4, 0, np.inf])), 0.999)
    assert_close((low[0], high[0]), stats.norm.interval(0.999, 1, 2), 1e-5)
    assert low[1:].tolist() == [2, -np.inf] and high[1:].tolist() == [2, np.inf]


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match=r"Give its \.state"):
        kfjax.forecast(UNIT, kfjax.run_filter(UNIT, (0.0, 1.0), [3.0, np.nan]), 2)
    with pytest.raises(ValueError, match="negative variance"):
        kfjax.interval(Gaussian(0.0, -1.0))


@pytest.mark.slow
def test_it_goes_on_by_the_method_of_the_run():
    square = kfjax.NonlinearModel(lambda x: x, 0.1, jnp.square, 1.0)
    switching = kfjax.SwitchingModel([square, square], np.eye(2))
    unscented = kfjax.Unscented(outliers=kfjax.Gate())
    for model, method in (square, unscented), (switching, kfjax.IMM(unscented)):
        ran = jax.jit(lambda z, m=model, how=method: kfjax.run_filter(m, (0, 1), z, method=how))
        stepped = method.predict(method.init((0.0, 1.0)), model)
        for state in pickle.loads(pickle.dumps(ran(np.full(1, np.nan)).state)), stepped:
            assert_close(kfjax.forecast(model, state, 1).z.mean, np.array([[1.2]]), 1e-5)


@pytest.mark.slow
def test_it_stays_in_the_space_of_the_run():
    turning = kfjax.NonlinearModel(lambda x: x + 1, 0.0, jnp.cos, 1.0)
    for kind in kfjax.Extended, partial(kfjax.Particle, 10), partial(kfjax.Ensemble, 10):
        state = kind(space=kfjax.spaces.Angle()).init((3.0, 1e-8), key=KEY)
        assert_close(kfjax.forecast(turning, state, 1).x.mean, np.array([[4 - 2 * np.pi]]), 1e-3)


def test_a_density_of_ones_own_is_not_taken_for_a_gaussian():
    method = kfjax.Particle(10, log_density=lambda _, z, x: kfjax.poisson_logpmf(z, x))
    state = pickle.loads(pickle.dumps(method.init((3.0, 0.01), key=KEY)))
    for given in None, method:
        with pytest.raises(ValueError, match="log_density doesn't tell how z is distributed"):
            kfjax.forecast(UNIT, state, 1, method=given)
