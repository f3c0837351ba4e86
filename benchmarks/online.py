"""Eager calls: a `predict` and `update` of one track beside FilterPy's, and a run beside `jit`."""

from functools import partial

import filterpy.kalman
import jax
import numpy as np

import kfjax
from benchmarks import linear, timing

FRAMES, TARGET = 200, 4


def report():
    frames()
    args, jitted = jax.device_put(linear.problem((2000,), 200)), jax.jit(linear.our_likelihood)
    calls = {"plain": partial(linear.our_likelihood, *args), "jit": partial(jitted, *args)}
    plain, jit = timing.best_seconds(calls).values()
    print(f"An eager likelihood of 2,000 tracks takes {plain / jit:.1f} times as long as jit.\n")


def frames():
    (F, Q, H, R, mean, cov), z = jax.tree.map(np.float64, linear.problem((), FRAMES))
    kalman, model = kfjax.Kalman(), kfjax.LinearModel(F, Q, H, R)
    start = kalman.init(kfjax.Gaussian(mean, cov))

    def ours():
        state = start
        for measured in z:
            state, _ = kalman.update(kalman.predict(state, model), model, measured)
        return state.mean

    def theirs():
        peer = filterpy.kalman.KalmanFilter(4, 2)
        peer.F, peer.Q, peer.H, peer.R, peer.x, peer.P = F, Q, H, R, mean, cov
        for measured in z:
            peer.predict()
            peer.update(measured)
        return peer.x

    timing.assert_close(ours(), theirs())
    seconds = timing.best_seconds({"kfjax": ours, "FilterPy": theirs})
    ours, theirs = (1e6 * each / FRAMES for each in seconds.values())
    print(
        f"An eager predict and update takes {ours:.0f} µs, and FilterPy's {theirs:.0f}. "
        f"Their ratio is {timing.at_most(ours / theirs, TARGET)}.\n"
    )
