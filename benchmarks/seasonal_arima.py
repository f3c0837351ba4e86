"""Fitting the airline model to each of many series, beside three other libraries."""

import subprocess
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import rustima
from statsforecast.models import ARIMA
from statsmodels.tsa.api import SARIMAX

import kfjax
from benchmarks.fitting import SAME, optima, timed, verdict
from kfjax import series

# The period, the steps, the series, and for how many of those the slow peers are timed.
CASES = (12, 144, 1000, 100), (52, 260, 100, 10)


def problem(period, steps, count):
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 0.5, (count, 1)) * rng.normal(size=(count, steps + period + 1))
    for lag in 1, period:
        y = y[:, lag:] - rng.uniform(0.2, 0.8, (count, 1)) * y[:, :-lag]
    for t in range(period, steps):
        y[:, t] += y[:, t - period]
    return y.cumsum(1)


def log_likelihood(period, ma, seasonal_ma, variance, y):
    """Without gaps, the differences have y's likelihood but for a constant, in half the states."""
    part = series.arima(ma=ma, seasonal_ma=seasonal_ma, period=period, variance=variance)
    differences = jnp.diff(y[period:] - y[:-period])
    return kfjax.log_likelihood(*series.combine(part), differences, predict_first=False)


def ours(period, y):
    def values(p):
        return -series.ar_from_params(p[:1]), -series.ar_from_params(p[1:2]), jnp.exp(p[2])

    best = kfjax.fit(lambda p: log_likelihood(period, *values(p), y), jnp.zeros(3))
    return jnp.hstack(values(best.params))


def with_statsmodels(period, ys):
    def one(y):
        model = SARIMAX(y, None, (0, 1, 1), (0, 1, 1, period), simple_differencing=True)
        return model.fit(disp=False, return_params=True)

    return list(map(one, ys))


def with_statsforecast(period, ys):
    def one(y):
        fitted = ARIMA((0, 1, 1), period, (0, 1, 1)).fit(y).model_
        return *fitted["coef"].values(), fitted["sigma2"]

    return list(map(one, ys))


def with_rustima(period, ys):
    found = rustima.sarimax_batch_fit(
        list(ys), (0, 1, 1), (0, 1, 1, period), simple_differencing=True
    )
    return [x["params"] for x in found]


def judged(period, found, ys):
    """The likelihood of each library's estimates, in float64."""
    with jax.enable_x64():
        each = jax.vmap(lambda p, y: log_likelihood(period, p[:1], p[1:2], p[2], y))
        return np.asarray(jax.jit(each)(np.float64(found), ys[: len(found)]))


def report():
    """In a new process, so that nothing has been traced or compiled."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


def main():
    warnings.simplefilter("ignore")
    for period, steps, count, few in CASES:
        y, fit_all = problem(period, steps, count), jax.jit(jax.vmap(partial(ours, period)))
        (_, first), (found, again) = timed(fit_all, y), timed(fit_all, y)
        print(
            f"kfjax fits {count:,} series of {steps} steps with a period of {period} in "
            f"{again:.1f} s, and in {first:.1f} s with compiling.\n\n"
            f"| peer | s | times as fast (target) | kfjax's optimum is the same to {SAME}; higher; "
            "lower | by at most |\n|---|---|---|---|---|"
        )
        values = judged(period, found, y)
        peers = (
            (with_statsmodels, few, 30),
            (with_statsforecast, few, 3),
            (with_rustima, count, 3),
        )
        for peer, used, target in peers:
            theirs, seconds = timed(peer, period, y[:used])
            seconds, gain = seconds * count / used, values[:used] - judged(period, theirs, y)
            name = peer.__name__.removeprefix("with_") + f", from {used} series" * (used < count)
            print(
                f"| {name} | {seconds:.1f} | {verdict(seconds / again, target)} | {optima(gain)} |"
            )
        print(flush=True)


if __name__ == "__main__":
    main()
