"""Eager calls: a `predict` and `update` of one track beside FilterPy's, and a run beside `jit`."""

import time
from functools import partial

import filterpy.kalman
import jax
import numpy as np

import kfjax
from benchmarks import linear, timing

FRAMES, TARGET = 200, 4


def report():
    frames()
    changing_tracks()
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


def changing_tracks(frames=300):
    """Count the frames that wait for the compiler, while tracks come and go."""
    (F, Q, H, R, mean, cov), _ = linear.problem((), 1)
    rng, kalman, model = np.random.default_rng(0), kfjax.Kalman(), kfjax.LinearModel(F, Q, H, R)
    state, count, seconds = kalman.init(kfjax.Gaussian(mean, cov), batch_shape=20), 20, []
    for _ in range(frames):
        kept = np.arange(max(count + rng.integers(-2, 3), 2)) % count
        state, count = jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], state), len(kept)
        z, start = rng.normal(size=(count, 2)), time.perf_counter()
        state, _ = kalman.update(kalman.predict(state, model), model, z)
        seconds.append(time.perf_counter() - start)
    print(
        f"With a changing number of tracks, {sum(x > 0.02 for x in seconds)} of {frames} frames "
        f"stall for over 20 ms. The median frame takes {1e3 * np.median(seconds):.1f} ms.\n"
    )
