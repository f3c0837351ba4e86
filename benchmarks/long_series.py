"""Races on one long series in float64: gradients, and a Matérn process at irregular times."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import tinygp

import kfjax
from benchmarks import linear
from benchmarks.timing import Race
from kfjax import series


def gradient(steps, n, m):
    race = linear.likelihood((), steps, n, m, gradient=True)
    return replace(race, args=jax.tree.map(np.float64, race.args), x64=True)


def by_matern(params, times, y):
    model = series.combine(series.matern(params[0], params[1]), noise=params[2])
    return kfjax.log_likelihood(*model, y, jnp.diff(times, prepend=times[0]))


def by_discretize(params, times, y):
    variance, rate = params[0], 3**0.5 / params[1]
    Fc, density = jnp.array([[0, 1], [-(rate**2), -2 * rate]]), 4 * rate**3 * variance

    def model(dt):
        step = kfjax.discretize(Fc, dt, Fq=[[0], [1]], density=density)
        return kfjax.LinearModel(step.F, step.Q, [[1, 0]], params[2])

    initial = kfjax.Gaussian(np.zeros(2), variance * jnp.diag(jnp.array([1, rate**2])))
    return kfjax.log_likelihood(model, initial, y, jnp.diff(times, prepend=times[0]))


def with_tinygp(params, times, y):
    kernel = tinygp.kernels.quasisep.Matern32(params[1], jnp.sqrt(params[0]))
    process = tinygp.GaussianProcess(kernel, times, diag=params[2], assume_sorted=True)
    return process.log_probability(y)


def matern(ours, transform=lambda function: function, points=10**5):
    rng = np.random.default_rng(0)
    times = rng.exponential(0.1, points).cumsum()
    args = np.array([1.0, 2.0, 0.1]), times, np.sin(times) + rng.normal(0, 0.3, points)
    contenders = {"kfjax": transform(ours), "tinygp": transform(with_tinygp)}
    return Race(points, args, contenders, x64=True)


# For each row: how many times as fast as the fastest peer kfjax aims to be, and the race.
ROWS = {
    "float64 gradient, one track of 4×2": (5, partial(gradient, 20_000, 4, 2)),
    "float64 gradient, one track of 13×1": (8, partial(gradient, 5000, 13, 1)),
    "float64 gradient, one track of 30×7": (5, partial(gradient, 2000, 30, 7)),
    "Matérn by discretize": (1.5, partial(matern, by_discretize)),
    "Matérn by discretize, gradient": (1.5, partial(matern, by_discretize, jax.grad)),
    "Matérn by series.matern": (5, partial(matern, by_matern)),
    "Matérn by series.matern, gradient": (5, partial(matern, by_matern, jax.grad)),
}
