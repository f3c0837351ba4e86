"""Fitting level, slope and season to each of many monthly series, beside two other libraries."""

import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import ssfortran
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax
from kfjax import series

SERIES, MONTHS = 300, 144
TARGETS = {
    "statsmodels": (30, 5),
    "ssfortran": (4, 1),
    "optax.lbfgs": (1, 1),
}  # once compiled, and with compiling
SAME = 0.01  # Two optima are the same if their log-likelihoods differ by less.


def problem():
    """Each series has its own deviations of noise, level, slope and season, and its own unit."""
    rng = np.random.default_rng(0)
    deviations = np.array([1, 0.5, 0.05, 0.2]) * rng.lognormal(0, 0.5, (SERIES, 4))
    noise, level, slope, shocks = deviations.T[..., None] * rng.normal(size=(4, SERIES, MONTHS))
    season = rng.normal(0, 3, (SERIES, MONTHS))
    for t in range(11, MONTHS):
        season[:, t] = shocks[:, t] - season[:, t - 11 : t].sum(1)
    units = 10 ** rng.uniform(-2, 3, (SERIES, 1))
    return units * ((level + slope.cumsum(1)).cumsum(1) + season + noise)


def log_likelihood(deviations, y):
    noise, level, slope, season = deviations**2
    parts = series.trend(level, slope), series.seasonal(12, season)
    return kfjax.log_likelihood(*series.combine(*parts, noise=noise), y, predict_first=False)


def ours(y, optimizer=None):
    return kfjax.fit(log_likelihood, jnp.ones(4), args=(y,), optimizer=optimizer).value


def with_statsmodels(y):
    model = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp=False, cov_type="none").llf


def with_ssfortran(ys):
    parts = [ssfortran.Irregular(), ssfortran.Trend(), ssfortran.Seasonal(12)]
    models = [ssfortran.StructuralModel(y, parts) for y in ys]
    return [x.llf if x else np.nan for x in ssfortran.fit_many(models, compute_cov=False)]


def timed(function, *args):
    start = time.perf_counter()
    return np.asarray(function(*args)), time.perf_counter() - start


def report():
    """In a new process, so that nothing has been traced or compiled."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


def main():
    y, fit_all = problem(), jax.jit(jax.vmap(ours))
    (_, first), (found, again) = timed(fit_all, y), timed(fit_all, y)
    print(f"kfjax fits {SERIES:,} series in {again:.1f} s, and in {first:.1f} s with compiling.\n")
    print(
        "| peer | s | times as fast (target) | with compiling (target) "
        f"| kfjax's optimum is the same to {SAME}; higher; lower | by at most |"
    )
    print("|---|---|---|---|---|---|")
    peers = {
        "ssfortran": with_ssfortran,
        "statsmodels": lambda y: list(map(with_statsmodels, y)),
        "optax.lbfgs": jax.jit(jax.vmap(lambda y: ours(y, optax.lbfgs()))).lower(y).compile(),
    }
    for name, peer in peers.items():
        expected, seconds = timed(peer, y)
        ratios = [verdict(seconds / s, target) for s, target in zip((again, first), TARGETS[name])]
        print(f"| {name} | {seconds:.1f} | {' | '.join(ratios)} | {optima(found - expected)} |")
    print()


def verdict(ratio, target):
    return f"{ratio:.1f} ({target}{'' if ratio >= target else ', missed'})"


def optima(gain):
    counts = (abs(gain) < SAME).sum(), (gain >= SAME).sum(), (gain <= -SAME).sum()
    return f"{'; '.join(map(str, counts))} | {np.nanmax(gain):+.2g}; {np.nanmin(gain):+.2g}"


if __name__ == "__main__":
    main()
