"""What the GPU's report and its check share: the work, and how to compile and print it."""

import os
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp

import kfjax
from benchmarks.dense import ours

SIZES = (4, 2), (9, 3)  # states and measurements


def lower(function, args, kernels):
    """With that value of KFJAX_GPU_KERNELS. With "0", it is the portable back end on any device."""
    backend = "portable" if kernels == "0" else ""
    with mock.patch.dict(os.environ, KFJAX_GPU_KERNELS=kernels, KFJAX_BACKEND=backend):
        # Under the same function, JAX would find the code for the other setting.
        return jax.jit(lambda *args: function(*args)).lower(*args)


def heading(*columns):
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def shapes(n, m, steps):
    """For one track: those of (F, Q, H, R, mean, cov), and that of z."""
    return [(n, n), (n, n), (m, n), (m, m), (n,), (n, n)], (steps, m)


def gradient(model, z):
    return jax.grad(lambda model: ours(kfjax.log_likelihood, model, z).sum())(model)


def nonlinear(method, model, z):
    _, Q, H, R, *initial = model
    curved = kfjax.NonlinearModel(jnp.tanh, Q, lambda x: jnp.sin(x[: H.shape[-2]]), R)
    return kfjax.log_likelihood(curved, kfjax.Gaussian(*initial), z, method=method)


def switching(model, z):
    """Two modes, of which the second has the initial covariance as its process noise."""
    F, Q, H, R, mean, cov = model
    modes = [kfjax.LinearModel(F, noise, H, R) for noise in (Q, cov)]
    either = kfjax.SwitchingModel(modes, [[0.95, 0.05], [0.1, 0.9]])
    return kfjax.run_filter(either, kfjax.Gaussian(mean, cov), z, method=kfjax.IMM())


# For each: a function of a batch's model and z, and whether all tracks share one model.
CASES = {
    "log_likelihood": (partial(ours, kfjax.log_likelihood), False),
    "its gradient": (gradient, False),
    "its gradient, shared model": (gradient, True),
    "run_filter": (partial(ours, kfjax.run_filter), False),
    "run_smoother": (partial(ours, kfjax.run_smoother), False),
    "Extended": (partial(nonlinear, kfjax.Extended()), False),
    "IMM": (switching, False),
}
