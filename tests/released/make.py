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


def continued_runs():
    """What later format versions add: each model, method and result, and the run over all of Z."""
    series, key = kfjax.series, jax.random.key(0)
    line, unknown = series.combine(series.trend(0.1, 0.2), series.seasonal(2, 0.1), noise=0.5)
    calm, wild = (kfjax.LinearModel(1.0, Q, 1.0, 0.5) for Q in (0.1, 3.0))
    modes = kfjax.SwitchingModel([calm, wild], [[0.9, 0.1], [0.2, 0.8]])
    imm = kfjax.IMM(kfjax.Kalman(outliers=kfjax.StudentT()), probabilities=[0.7, 0.3])
    ensemble = kfjax.Ensemble(20, inflation=1.1, localization=(0.9, 1.0))
    one = kfjax.Diagonal([1.0])
    cases = [
        (line, unknown, kfjax.Kalman(outliers=kfjax.Gate())),
        (modes, kfjax.Gaussian(0.0, 1.0), imm),
        (wild, kfjax.Gaussian(0.0, 1.0), ensemble),
        (kfjax.LinearModel(1.0, one, 1.0, one), kfjax.diffuse(1), kfjax.Kalman(form="ud")),
        (wild, kfjax.Gaussian(0.0, 1.0), kfjax.Particle(20, proposal=kfjax.Kalman(), discount=0.9)),
    ]

    def both(model, initial, method):
        return [kfjax.run_filter(model, initial, z, method=method, key=key) for z in (Z[:3], Z)]

    return [(*case, *both(*case)) for case in cases]


def regression():
    """Parts, their model, a state, and its forecast for the regressors (2, 3)."""
    parts = kfjax.series.regression(1), kfjax.series.arima([0.5], variance=1.0, differences=1)
    model, initial = kfjax.series.combine(*parts)
    state = kfjax.run_filter(model, initial, Z, np.arange(6.0) ** 2).state
    return parts, model, state, kfjax.forecast(model, state, 2, [2.0, 3.0])


def bell(z, s):
    return -((z - s) ** 2) / 2


def approximation():
    return kfjax.laplace(kfjax.LinearModel(1.0, 1.0, 1.0), (0.0, 1.0), Z, log_density=bell)


def learnt():
    walk = kfjax.LinearModel(1.0, 1.0, 1.0, 1.0)
    return kfjax.fit_em(walk, (0.0, 1.0), Z, max_steps=2, smooth=True)


REWIND = kfjax.Rewind(lambda total, x: (2 * total + x, None), 2)


def memory():
    """After the digits 1, 0 and 0."""
    found = REWIND.init(0.0, 0.0)
    for digit in 1.0, 0.0, 0.0:
        found, _ = REWIND.advance(found, digit)
    return found


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        later = {"continued": continued_runs(), "regression": regression(), "learnt": learnt()}
        pickle.dump(stored() | later | {"laplace": approximation(), "memory": memory()}, file)
