"""Linear problems with dense matrices and a correlated R, in float32. It imports no peer."""

import jax
import numpy as np

import kfjax


def problem(tracks, steps, n=4, m=2, shared=False):
    """(F, Q, H, R, mean, cov) and z. `tracks` is a batch shape."""
    rng = np.random.default_rng(0)
    batch = () if shared else tracks

    def covariance(size):
        root = rng.normal(size=(*batch, size, size))
        return root @ root.mT / size + 0.1 * np.eye(size)

    F = 0.95 * np.linalg.qr(rng.normal(size=(*batch, n, n)))[0]
    H, mean = rng.normal(size=(*batch, m, n)), rng.normal(size=(*batch, n))
    model = F, covariance(n), H, covariance(m), mean, covariance(n)
    return jax.tree.map(np.float32, (model, rng.normal(size=(*tracks, steps, m))))


def ours(function, model, z, **options):
    return function(kfjax.LinearModel(*model[:4]), kfjax.Gaussian(*model[4:]), z, **options)


def gradient_of(likelihood):
    def gradient(model, z):
        F, Q, H, R, *_ = jax.grad(lambda model: likelihood(model, z).sum())(model)
        return F, Q + Q.mT, H, R + R.mT  # Libraries split a symmetric entry's share differently.

    return gradient
