"""Writes the pickles of a format version. Run it with the release that defines that version.

Usage: python make.py file.pickle
"""

import pickle
import sys

import jax
import numpy as np

import kfjax

Z = np.array([[0.5], [np.nan], [1.5], [2.5], [2.0], [4.0]], np.float32)


def stored():
    """One of each kind of thing that users store. The runs have seen the first half of Z."""
    step = kfjax.kinematic(1.0, density=0.1)
    model = kfjax.LinearModel(step.F, step.Q, [[1.0, 0.0]], 0.5, measurement_offset=0.25)
    initial = kfjax.Gaussian(np.zeros(2, np.float32), np.eye(2, dtype=np.float32))
    methods = [
        kfjax.Kalman(),
        kfjax.Extended(form="sqrt"),
        kfjax.Unscented(form="ud", alpha=0.5),
        kfjax.Particle(2000, resampling="stratified"),
    ]
    key = jax.random.key(0)
    return {
        "model": model,
        "initial": initial,
        "runs": [(m, kfjax.run_filter(model, initial, Z[:3], method=m, key=key)) for m in methods],
        "smoothed": kfjax.run_smoother(model, initial, Z),
        "others": [
            step,
            kfjax.NonlinearModel(np.negative, 1.0, abs, 2.0),
            kfjax.udu(step.Q),
            kfjax.ellipse_axes(step.Q),
            kfjax.linearize(lambda x: x**2, [3.0]),
            kfjax.simulate(key, model, initial, 2),
            kfjax.stack_tracks([Z, Z[:2]]),
            kfjax.fit(lambda p: -((p - 2) ** 2), 0.0),
        ],
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored(), file)
