"""Test problems, and their answers from statsmodels."""

from typing import NamedTuple

import jax
import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import kfjax

FORMS = ["auto", "covariance", "sqrt", "ud"]
UNIT = kfjax.LinearModel(1.0, 1.0, 1.0, 1.0)


def covariances(rng, n, batch=()):
    root = rng.normal(size=(*batch, n, n))
    return root @ root.mT / n + 0.1 * np.eye(n)


def scaled_error(actual, expected):
    """The worst error of covariances, against the geometric mean of each entry's variances."""
    sigmas = np.sqrt(np.diagonal(expected, 0, -2, -1))
    return np.max(abs(np.float64(actual) - expected) / (sigmas[..., None] * sigmas[..., None, :]))


def assert_close(actual, expected, tolerance):
    """Pytrees agree, each array relative to its largest entry or to 1."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        assert a.shape == b.shape
        scale = np.max(abs(b), initial=1, where=np.isfinite(b))
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * scale)


class Problem(NamedTuple):
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    z: np.ndarray

    def run(self, function, **options):
        model, initial = kfjax.LinearModel(*self[:4]), kfjax.Gaussian(self.mean, self.cov)
        return function(model, initial, self.z, **options)

    def member(self, index):
        return Problem(*(x[index] for x in self))


def problem(n, m, steps=12, batch=(), varying=False, gaps=True, seed=0):
    """Dense, with a correlated R. If `varying`, the model has an axis for time."""
    rng = np.random.default_rng(seed)
    axes = (*batch, steps) if varying else batch
    F = 0.95 * np.linalg.qr(rng.normal(size=(*axes, n, n)))[0]
    model = F, covariances(rng, n, axes), rng.normal(size=(*axes, m, n)), covariances(rng, m, axes)
    z = rng.normal(size=(*batch, steps, m))
    if gaps:
        z[..., 3, :] = np.nan
        z[rng.random(z.shape) < 0.2] = np.nan
    return Problem(*model, rng.normal(size=(*batch, n)), covariances(rng, n, batch), z)


def with_statsmodels(given, predict_first=True):
    """What `comparable` takes from kfjax's result, for one track."""
    (steps, m), n = given.z.shape, len(given.mean)
    F, Q, H, R = (np.broadcast_to(x, (steps, *x.shape[-2:])) for x in given[:4])
    model = KalmanSmoother(m, n, tolerance=0)
    model.bind(given.z.copy())
    # Its transition k leads away from z[k], where ours leads to it.
    matrices = np.roll(F, -1, 0), np.roll(Q, -1, 0), H, R
    for name, x in zip(["transition", "state_cov", "design", "obs_cov"], matrices):
        model[name] = np.moveaxis(x, 0, -1).copy()
    model["selection"] = np.eye(n)
    if predict_first:
        model.initialize_known(F[0] @ given.mean, F[0] @ given.cov @ F[0].T + Q[0])
    else:
        model.initialize_known(given.mean, given.cov)
    result = model.smooth()

    def series(kind):
        parts = getattr(result, f"{kind}_state"), getattr(result, f"{kind}_state_cov")
        return [np.moveaxis(x, -1, 0)[:steps] for x in parts]

    mean, cov = series("predicted")
    innovation = given.z - (H @ mean[..., None])[..., 0], H @ cov @ H.mT + R, result.llf_obs
    return series("filtered"), (mean, cov), series("smoothed"), innovation, result.llf


def comparable(result):
    innovation = result.innovation.error, result.innovation.cov, result.innovation.log_likelihood
    return result.filtered, result.predicted, result.smoothed, innovation, result.log_likelihood


def slope(function, point, direction, step=1e-6):
    """The central difference of a function of a pytree along a direction."""
    ahead, behind = (
        function(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction)) for h in (step, -step)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def direction_like(point, seed=1):
    """A random direction that keeps symmetric matrices symmetric."""
    rng = np.random.default_rng(seed)

    def draw(x):
        d = rng.normal(size=np.shape(x))
        square = d.ndim > 1 and d.shape[-1] == d.shape[-2]
        return (d + d.mT) / 2 if square else d

    return jax.tree.map(draw, point)


def dot(a, b):
    return sum(np.vdot(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))
