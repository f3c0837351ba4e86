"""Input as people have it, and the slips that they make with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from references import UNIT, assert_close
from table import TABLE, UNBATCHED, batch, member

import kfjax

KEY, I2, START = jax.random.key(0), np.eye(2), (np.zeros(2), np.eye(2))
PLANE = kfjax.LinearModel(I2, I2, I2, I2)


def with_pandas(x):
    return [lambda x: x, pd.Series, pd.DataFrame][x.ndim](x)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(TABLE) - {"fit", "standard_errors"}))
def test_lists_integers_pandas_and_masked_arrays_equal_clean_arrays(strict, name):
    function, clean = TABLE[name].function, member(TABLE[name])
    expected = function(*map(jnp.asarray, clean))
    for convert in (np.ndarray.tolist, np.int32, with_pandas, np.ma.masked_array):
        assert_close(function(*map(convert, clean)), expected, 1e-6)


@pytest.mark.parametrize("name", sorted(set(TABLE) - UNBATCHED))
@pytest.mark.slow
def test_an_empty_batch_gives_an_empty_result(name):
    result = jax.jit(TABLE[name].function)(*(x[:0] for x in batch(TABLE[name])))
    assert all(len(x) == 0 for x in jax.tree.leaves(result))


@pytest.mark.parametrize("name", sorted(set(TABLE) - UNBATCHED - {"random_covariance"}))
@pytest.mark.parametrize(("kind", "words"), [(complex, "must be real"), (np.float16, "few digits")])
def test_complex_and_half_precision_are_refused(name, kind, words):
    with pytest.raises(ValueError, match=words):
        TABLE[name].function(*member(TABLE[name], kind))


def test_masked_and_pandas_missing_values_mean_nan():
    expected = kfjax.log_likelihood(UNIT, (0, 1), [1, np.nan, 2])
    for z in np.ma.masked_equal([1, 9, 2], 9), pd.Series([1, None, 2], dtype="Int64"):
        assert kfjax.log_likelihood(UNIT, (0, 1), z) == expected


def test_legacy_keys_equal_typed_ones():
    for draw in (
        lambda key: kfjax.draw_gaussian(key, 1),
        lambda key: kfjax.random_covariance(key, 1),
        lambda key: kfjax.resample(key, [1, 2, 4]),
        lambda key: kfjax.simulate(key, UNIT, (0, 1), 2),
        lambda key: kfjax.Particle(3).init((0, 1), key=key),
    ):
        assert_close(draw(jax.random.PRNGKey(0)), draw(KEY), 0)


@pytest.mark.parametrize("options", [{}, {"parallel": True}, {"predict_first": False}])
def test_an_empty_sequence_has_likelihood_zero(options):
    result = kfjax.run_smoother(PLANE, START, [], **options)
    assert result.log_likelihood == 0 and result.smoothed.cov.shape == (0, 2, 2)


def run(model=PLANE, initial=START, z=((1, 2),) * 3, *inputs, **options):
    return kfjax.run_filter(model, initial, z, *inputs, **options)


DATES = pd.date_range("2020-01-01", periods=3)
SLIPS = {
    r"initial.mean must.*column vector": lambda: run(initial=(np.zeros((2, 1)), I2)),
    r"mean must.*column vector": lambda: kfjax.draw_gaussian(KEY, I2, mean=np.zeros((2, 1))),
    r"z must.*transposed": lambda: run(z=np.zeros((2, 5))),
    r"z must.*z\[None\]": lambda: run(z=[1, 2]),
    r"z must.*z\[\.\.\., None\]": lambda: run(UNIT, (0, 1), np.zeros((4, 5))),
    r"R must.*diagonal_covariance": lambda: kfjax.LinearModel(H=I2, R=[1, 2]),
    r"Q must have shape \(\.\.\., 2, 2\)": lambda: kfjax.LinearModel(I2, 1.0),
    r"cov must.*diagonal_covariance": lambda: kfjax.ellipse([1, 2]),
    r"H must.*to match F": lambda: kfjax.LinearModel(I2, I2, np.eye(3), np.eye(3)),
    r"F must.*to match the state": lambda: run(initial=(np.zeros(3), np.eye(3))),
    r"model has batch.*inputs.*z\[None\]": lambda: run(kfjax.LinearModel([I2] * 3, I2, I2, I2)),
    r"dt holds dates.*timedelta64": lambda: kfjax.kinematic(np.diff(DATES)),
    r"dt holds dates": lambda: kfjax.discretize(I2, pd.Timedelta(seconds=1)),
    r"inputs holds dates": lambda: run(lambda dt: PLANE, START, np.zeros((3, 2)), DATES),
    r"inputs must begin.*x\[None\]": lambda: run(
        lambda u: PLANE, START, np.ones((4, 3, 2)), [1] * 3
    ),
    r"needs inputs": lambda: run(lambda dt: PLANE),
    r"model is fixed": lambda: run(PLANE, START, np.zeros((3, 2)), [1, 2, 3]),
    r"key must.*None.*jax.random.key": lambda: run(method=kfjax.Particle(10)),
    r"key must.*int": lambda: kfjax.resample(0, [1, 2]),
    r"method must be one of 'cholesky', 'svd'": lambda: kfjax.cov_sqrt(I2, method="eig"),
    r"method must be an object": lambda: run(method="ukf"),
    r"form must be one of": lambda: kfjax.Kalman(form="joseph"),
    r"resampling must be one of": lambda: kfjax.Particle(10, resampling="best"),
    r"Kalman needs a LinearModel": lambda: run(
        kfjax.NonlinearModel(jnp.sin, I2, jnp.sin, I2), method=kfjax.Kalman()
    ),
    r"result of h must.*to match z|z must": lambda: run(kfjax.NonlinearModel(abs, I2, sum, I2)),
    r"model has no F": lambda: run(kfjax.LinearModel(H=I2, R=I2)),
    r"run_smoother needs": lambda: kfjax.run_smoother(UNIT, (0, 1), [1], method=kfjax.Ensemble(9)),
    r"parallel=True needs": lambda: run(method=kfjax.Extended(), parallel=True),
    r"batch_shape=\(3,\)": lambda: kfjax.Kalman().update(
        kfjax.Kalman().init(START), PLANE, np.zeros((3, 2))
    ),
    r"state must come from": lambda: kfjax.Kalman().predict(START, PLANE),
    r"unequal length.*stack_tracks": lambda: run(UNIT, (0, 1), [[1, 2], [3]]),
    r"don't broadcast: error has \(3,\)": lambda: kfjax.gaussian_pdf(np.ones((3, 2)), [I2] * 2),
    r"dims must be 2 different": lambda: kfjax.ellipse(I2, dims=(0, 2)),
    r"sigma or probability": lambda: kfjax.ellipse(I2, sigma=1, probability=0.5),
    r"objective must return a scalar": lambda: kfjax.fit(lambda p: p, np.ones(2)),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named_with_the_way_out(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]()


@pytest.mark.parametrize(
    "z",
    [
        [4, None, 3],
        [4, pd.NA, 3],
        [[4], [None], np.array([3])],
        np.array([4, None, 3]),
        pd.DataFrame({"z": pd.array([4, None, 3], "Int64")}).to_numpy(object),
        pd.Series([4, None, 3], dtype="Float64"),
    ],
)
def test_none_and_na_are_missing(z):
    means = kfjax.run_filter(kfjax.LinearModel(1, 1, 1, 1), (0, 1), z).filtered.mean
    np.testing.assert_allclose(means.ravel(), [8 / 3, 8 / 3, 32 / 11], rtol=1e-6)
    assert np.isnan(kfjax.stack_tracks([z]).z.ravel()).tolist() == [False, True, False]


@pytest.mark.parametrize("given", [[5_000_000_000], np.array([5_000_000_000], np.uint64)])
def test_no_integer_wraps(given):
    def model(nanoseconds):
        return kfjax.LinearModel(1, nanoseconds * 1e-9, 1, 1)

    result = kfjax.run_filter(model, (0, 1), [np.nan], given)
    shifted = jax.tree_util.Partial(lambda far, x: x + far * 1e-9, np.array(given))
    moved = kfjax.run_filter(kfjax.NonlinearModel(shifted, 1, abs, 1), (0, 1), [np.nan])
    found = result.filtered.cov.item(), moved.filtered.mean.item()
    np.testing.assert_allclose(found, [6, 5], rtol=1e-6)
