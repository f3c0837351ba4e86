"""Races at other shapes: many sensors, many states and long series, on data from the model."""

from functools import partial

import jax
import numpy as np

import kfjax
from benchmarks import linear, peers
from benchmarks.timing import Race


def problem(n, m, steps, tracks=(), *, shared=False, diagonal=False, changing=False, missing=0):
    """A `peers.Model` and z, of which the fraction `missing` is NaN."""
    rng = np.random.default_rng(1)
    (F, Q, H, R, mean, cov), _ = linear.problem(tracks, 0, n, m, shared)
    scales = rng.uniform(0.8, 1.05, (*tracks, steps))

    def noise(P, count):
        return rng.normal(size=(*tracks, count, P.shape[-1])) @ np.linalg.cholesky(P).mT

    x, states = mean + noise(cov, 1)[..., 0, :], noise(Q, steps)
    for t in range(steps):
        moved = (F @ x[..., None])[..., 0]
        states[..., t, :] += scales[..., t, None] * moved if changing else moved
        x = states[..., t, :]
    if diagonal:
        R = rng.uniform(0.5, 2, R.shape[:-1])
        errors = rng.normal(size=(*tracks, steps, m)) * np.sqrt(R)[..., None, :]
    else:
        errors = noise(R, steps)
    z = np.where(rng.random(errors.shape) < missing, np.nan, states @ H.mT + errors)
    model = peers.Model(F, Q, H, R, mean, cov, scales if changing else None)
    return jax.tree.map(np.float32, (model, z))


def ours(function, model, z):
    F, Q, H, R, mean, cov, scales = model
    R, initial = kfjax.Diagonal(R) if model.is_diagonal else R, kfjax.Gaussian(mean, cov)
    if scales is None:
        return function(kfjax.LinearModel(F, Q, H, R), initial, z)

    def at(scale):
        return kfjax.LinearModel(scale * F, Q, H, R)

    return function(at, initial, z, scales)


def our_likelihood(model, z):
    return ours(kfjax.log_likelihood, model, z)


def our_smoother(model, z):
    return ours(kfjax.run_smoother, model, z).smoothed


def gradient_of(likelihood):
    def gradient(model, z):
        F, Q, H, R, *_ = jax.grad(likelihood)(model, z)
        return F, Q + Q.T, H, R + R.T  # Libraries split a symmetric entry's share differently.

    return gradient


def race(work, n, m, steps, tracks=(), **options):
    """`work` is "likelihood", "gradient" or "smoother". The options are those of `problem`."""
    args, smoother = problem(n, m, steps, tracks, **options), work == "smoother"
    contenders = {"kfjax": our_smoother if smoother else our_likelihood}
    contenders |= peers.in_jax(*args, smoother)
    if work == "gradient":  # statsmodels would filter once for each parameter.
        contenders, plain = {name: gradient_of(f) for name, f in contenders.items()}, {}
    else:
        plain = peers.in_statsmodels(*args, smoother)
    if tracks:
        contenders = {name: jax.vmap(function) for name, function in contenders.items()}
    return Race(np.prod(tracks, dtype=int) * steps, args, contenders, plain=plain)


def em(n, m, steps, trials, iterations):
    """Trials share one model. The search starts far enough from it to gain at every iteration."""
    truth, z = problem(n, m, steps, (trials,), shared=True)
    H = truth.H + np.random.default_rng(2).normal(0, 0.5, (m, n))
    start = truth._replace(F=0.5 * np.eye(n), Q=np.eye(n), H=H, R=np.eye(m))

    def our_em(model, z):
        options = {"predict_first": False, "max_steps": iterations, "tol": 0}
        found = ours(partial(kfjax.fit_em, learn=("F", "Q", "H", "R"), **options), model, z).params
        return found.F, found.Q, found.H, found.R

    contenders = {"kfjax": our_em, "dynamax": partial(peers.dynamax_em, iterations)}
    return Race(trials * steps * iterations, (jax.tree.map(np.float32, start), z), contenders)


likelihood, gradient, smoother = (partial(race, x) for x in ("likelihood", "gradient", "smoother"))

# For each row: how many times as fast as the fastest peer kfjax aims to be, and the race.
ROWS = {
    "sensors 4×100, diagonal R": (3, partial(likelihood, 4, 100, 200, diagonal=True)),
    "sensors 4×100, a tenth missing": (
        20,
        partial(likelihood, 4, 100, 200, diagonal=True, missing=0.1),
    ),
    "sensors 4×100, gradient": (50, partial(gradient, 4, 100, 200, diagonal=True)),
    "sensors 8×300, diagonal R": (4, partial(likelihood, 8, 300, 200, diagonal=True)),
    "sensors 4×100, dense R": (2, partial(likelihood, 4, 100, 200)),
    "EM 8×60, 30 trials": (3, partial(em, 8, 60, 100, trials=30, iterations=10)),
    "changing 4×2, 2,000 tracks": (50, partial(likelihood, 4, 2, 200, (2000,), changing=True)),
    "changing 64×16": (1, partial(likelihood, 64, 16, 100, changing=True)),
    "changing 200×50": (1, partial(likelihood, 200, 50, 60, changing=True)),
    "changing 200×50, gradient": (1, partial(gradient, 200, 50, 60, changing=True)),
    "smoothing 15×3, 300 tracks": (4, partial(smoother, 15, 3, 100, (300,))),
    "smoothing 64×16": (0.7, partial(smoother, 64, 16, 100, changing=True)),
    "smoothing 200×50": (0.7, partial(smoother, 200, 50, 60, changing=True)),
    "fixed 4×2, 200,000 steps": (4, partial(likelihood, 4, 2, 200_000)),
    "fixed 32×4, 5,000 steps": (15, partial(likelihood, 32, 4, 5000)),
}
