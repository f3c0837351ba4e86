"""Lag-one covariances and draws, against the joint Gaussian of a whole path."""

import jax
import numpy as np
import pytest
from references import UNIT, assert_close, problem
from scipy import linalg

import kfjax


def posterior(given):
    """The means (T, n) and covariances (T, n, T, n), for predict_first=False."""
    (steps, _), n, power = given.z.shape, len(given.F), np.linalg.matrix_power
    rows = range(steps)
    A = np.block([[power(given.F, max(i - j, 0)) * (i >= j) for j in rows] for i in rows])
    mean, cov = (
        A[:, :n] @ given.mean,
        A @ linalg.block_diag(given.cov, *[given.Q] * (steps - 1)) @ A.T,
    )
    seen = ~np.isnan(given.z.ravel())
    H, R = np.kron(np.eye(steps), given.H)[seen], np.kron(np.eye(steps), given.R)[seen][:, seen]
    gain = np.linalg.solve(H @ cov @ H.T + R, H @ cov).T
    mean, cov = mean + gain @ (given.z.ravel()[seen] - H @ mean), cov - gain @ H @ cov
    return mean.reshape(steps, n), cov.reshape(steps, n, steps, n)


BASE = problem(2, 1, steps=7, seed=3)
CASES = {
    "regular": BASE,
    "singular Q": BASE._replace(Q=np.outer([1.0, -2.0], [1.0, -2.0])),
    "zero R": BASE._replace(R=np.zeros((1, 1))),
    "diffuse": BASE._replace(mean=np.zeros(2), cov=1e7 * np.eye(2)),
}


@pytest.mark.parametrize("name", CASES)
def test_draws_and_lag_one_covariances_are_the_posteriors(name):
    given, (mean, cov) = CASES[name], posterior(CASES[name])
    initial = kfjax.diffuse(2) if name == "diffuse" else kfjax.Gaussian(given.mean, given.cov)
    args = kfjax.LinearModel(*given[:4]), initial, given.z
    result = kfjax.run_smoother(*args, predict_first=False, lag_one=True)
    assert_close(result.lag_one_cov, np.array([cov[k + 1, :, k] for k in range(6)]), 2e-5)

    paths = kfjax.draw_smoothed(jax.random.key(0), *args, sample_shape=40_000, predict_first=False)
    paths = np.float64(paths).reshape(40_000, 14)
    sigmas = np.sqrt(abs(np.diag(cov.reshape(14, 14)))) + 1e-4
    assert abs((paths.mean(0) - mean.ravel()) / sigmas).max() < 4 / 200
    assert abs((np.cov(paths.T) - cov.reshape(14, 14)) / np.outer(sigmas, sigmas)).max() < 6 / 200


@pytest.mark.slow
def test_the_parallel_smoother_has_lag_one_covariances(x64):
    given = BASE._replace(z=BASE.z[:4])
    result = given.run(kfjax.run_smoother, predict_first=False, lag_one=True, parallel=True)
    cov = posterior(given)[1]
    assert_close(result.lag_one_cov, np.array([cov[k + 1, :, k] for k in range(3)]), 1e-10)


def test_members_draw_independently_and_in_their_space():
    space = kfjax.spaces.Angle()
    model = kfjax.NonlinearModel(lambda x: x, 0.01, lambda x: x, 1.0)
    z, method = np.full((3, 2, 1), np.nan), kfjax.Extended(space=space)
    paths = kfjax.draw_smoothed(
        jax.random.key(0), model, (3.1, 0.01), z, sample_shape=(50, 40), method=method
    )
    assert paths.shape == (50, 40, 3, 2, 1) and abs(paths).max() <= np.pi
    offsets = space.residual(paths[..., -1, :], np.array([3.1])).reshape(-1, 3)
    assert_close(np.cov(offsets.T) / 0.03, np.eye(3), 0.12)


def test_other_methods_are_refused():
    key, switching = jax.random.key(0), kfjax.SwitchingModel([UNIT], [[1]])
    with pytest.raises(ValueError, match="draw_smoothed needs .* Ensemble"):
        kfjax.draw_smoothed(key, UNIT, (0, 1), [1.0], method=kfjax.Ensemble(5))
    with pytest.raises(ValueError, match="draw_smoothed needs .* IMM"):
        kfjax.draw_smoothed(key, switching, (0, 1), [1.0])
    with pytest.raises(ValueError, match="lag_one=True .* IMM"):
        kfjax.run_smoother(switching, (0, 1), [1.0], lag_one=True)
