"""Writes a pickle of what `make.py` leaves out. Run it with the release of a format version from 3.

Usage: python make_more.py file.pickle
"""

import pickle
import sys

import numpy as np

import kfjax

ATTITUDE = np.array([0, 0, 0.6, 0.8], np.float32)


def stored():
    series, spaces = kfjax.series, kfjax.spaces
    parts = series.trend(0.1, 0.2), series.seasonal(3, 0.1), series.arma([0.5], [0.2], variance=1.0)
    space = spaces.Product(spaces.Rotation(), spaces.Angle(), spaces.Vector(1))
    method, mean = kfjax.Extended(space=space), np.float32([*ATTITUDE, 3, 1])
    return {
        "steady": kfjax.steady_state(kfjax.LinearModel(1.0, 1.0, 1.0, 2.0)),
        "parts": parts,
        "on a space": (method, method.init(kfjax.Gaussian(mean, np.eye(5, dtype=np.float32)))),
        "start": kfjax.diffuse(1, kfjax.Gaussian(2.0, 3.0)),
    }


if __name__ == "__main__":
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored(), file)
