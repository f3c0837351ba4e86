"""Fitting level, slope and season to each of many monthly series, beside statsmodels in a loop."""

import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kfjax
from kfjax import series

SERIES, MONTHS = 1000, 144
TARGET, TARGET_WITH_COMPILING = 30, 5
SAME = 0.01  # Two optima are the same if their log-likelihoods differ by less.


def problem():
    """Each series has its own deviations of noise, level, slope and season."""
    rng = np.random.default_rng(0)
    deviations = np.array([1, 0.5, 0.05, 0.2]) * rng.lognormal(0, 0.5, (SERIES, 4))
    noise, level, slope, shocks = deviations.T[..., None] * rng.normal(size=(4, SERIES, MONTHS))
    season = rng.normal(0, 3, (SERIES, MONTHS))
    for t in range(11, MONTHS):
        season[:, t] = shocks[:, t] - season[:, t - 11 : t].sum(1)
    return (level + slope.cumsum(1)).cumsum(1) + season + noise


def log_likelihood(deviations, y):
    noise, level, slope, season = deviations**2
    parts = series.trend(level, slope), series.seasonal(12, season)
    return kfjax.log_likelihood(*series.combine(*parts, noise=noise), y, predict_first=False)


def ours(y):
    return kfjax.fit(log_likelihood, jnp.ones(4), args=(y,)).value


def theirs(y):
    model = UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(disp=False, cov_type="none").llf


def timed(function, *args):
    start = time.perf_counter()
    return np.asarray(function(*args)), time.perf_counter() - start


def report():
    """In a new process, so that nothing has been traced or compiled."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


def main():
    y, fit_all = problem(), jax.jit(jax.vmap(ours))
    (_, first), (found, again) = timed(fit_all, y), timed(fit_all, y)
    expected, peer = timed(lambda: [theirs(each) for each in y])
    print(f"| fitting {SERIES:,} series | kfjax, s | statsmodels, s | times as fast | target |")
    print("|---|---|---|---|---|")
    rows = ("compiled", again, TARGET), ("with compiling", first, TARGET_WITH_COMPILING)
    for name, seconds, target in rows:
        verdict = "" if peer / seconds >= target else ", missed"
        print(f"| {name} | {seconds:.1f} | {peer:.0f} | {peer / seconds:.1f} | {target}{verdict} |")
    gain = found - expected
    print(
        f"\n{(abs(gain) < SAME).sum()} optima are the same to {SAME}. kfjax's is higher for "
        f"{(gain >= SAME).sum()}, and lower for {(gain <= -SAME).sum()}. "
        f"The extremes are {gain.max():+.2g} and {gain.min():+.2g}.\n"
    )


if __name__ == "__main__":
    main()
