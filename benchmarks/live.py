"""Live filters from Python, one sample at a time, beside OpenCV's and FilterPy's."""

from functools import partial

import cv2
import filterpy.kalman
import jax
import numpy as np

import kfjax
from benchmarks import linear, navigation, non_gaussian, timing
from benchmarks.navigation import COV, DT, GRAVITY, METHOD, Q, R

FRAMES = 500
EYE = np.eye(3)


def _race(work, target, ours, peer, theirs, agree=timing.assert_close):
    agree(ours(), theirs())
    seconds = timing.best_seconds({"kfjax": ours, peer: theirs})
    ours, theirs = (1e6 * each / FRAMES for each in seconds.values())
    print(
        f"A live {work} takes {ours:.1f} µs, and {peer}'s {theirs:.1f}. "
        f"Their ratio is {timing.at_most(ours / theirs, target)}.\n"
    )


def report_linear():
    (F, Q, H, R, mean, cov), z = jax.tree.map(np.float32, linear.problem((), FRAMES))
    kalman, model, rows = kfjax.Kalman(), kfjax.LinearModel(F, Q, H, R), list(z)

    def step(state, z):
        state, _ = kalman.update(kalman.predict(state, model), model, z)
        return state, state.mean

    live, peer = (
        kfjax.deploy.online(kalman.init((mean, cov)), step=(step, z[0])),
        cv2.KalmanFilter(4, 2),
    )
    peer.transitionMatrix, peer.processNoiseCov = F, Q
    peer.measurementMatrix, peer.measurementNoiseCov = H, R
    start, columns = live.state, list(z[..., None])

    def ours():
        live.state = start
        for measured in rows:
            estimate = live.step(measured)
        return estimate

    def theirs():
        peer.statePost, peer.errorCovPost = mean[:, None].copy(), cov.copy()
        for measured in columns:
            peer.predict()
            estimate = peer.correct(measured)
        return estimate[:, 0]

    _race("predict and update of 4 states", 1, ours, "OpenCV", theirs)


def report_particles(num=1000):
    (F, Q, H, R, mean, cov), z = jax.tree.map(np.float32, linear.problem((), FRAMES))
    method, model = kfjax.Particle(num), kfjax.LinearModel(F, Q, H, R)
    z = list(np.array(kfjax.simulate(jax.random.key(0), model, (mean, cov), FRAMES).z))

    def step(state, z):
        state, _ = method.update(method.predict(state, model), model, z)
        return state, method.estimate(state).mean

    start = method.init((mean, cov), key=jax.random.key(1))
    live, first = kfjax.deploy.online(start, step=(step, z[0])), np.array(start.particles)
    root, whiten = np.linalg.cholesky(Q), np.linalg.inv(np.linalg.cholesky(R))

    def ours():
        live.state = start
        return np.array([live.step(measured) for measured in z])

    def theirs():
        rng, x, weights, means = np.random.default_rng(0), first, np.full(num, 1 / num), []
        for measured in z:
            if 1 / (weights @ weights) < num / 2:
                chosen = np.searchsorted(weights.cumsum(), (np.arange(num) + rng.random()) / num)
                x, weights = x[chosen.clip(max=num - 1)], np.full(num, 1 / num)
            x = x @ F.T + rng.standard_normal(x.shape, np.float32) @ root.T
            errors = (measured - x @ H.T) @ whiten.T
            distances = np.einsum("ij,ij->i", errors, errors)
            weights = weights * np.exp((distances.min() - distances) / 2)
            weights /= weights.sum()
            means.append(weights @ x)
        return np.array(means)

    agree = partial(non_gaussian.agree_on_average, 0.2)
    _race(f"step of {num:,} particles", 0.33, ours, "NumPy", theirs, agree)


def _cross(v):
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def _turn(v):
    """The matrix of a rotation vector."""
    angle = np.sqrt(v @ v + 1e-24)
    K = _cross(v / angle)
    return EYE + np.sin(angle) * K + (1 - np.cos(angle)) * (K @ K)


def _by_filterpy(imu, z):
    """FilterPy keeps the error and its covariance. The Jacobians are worked out by hand."""
    peer = filterpy.kalman.KalmanFilter(15, 3)
    peer.P, peer.Q, peer.R, peer.H = *map(np.float64, (COV, Q, R)), np.eye(3, 15, 3)
    peer.F[3:6, 6:9], peer.F[:3, 12:] = DT * EYE, -DT * EYE
    attitude, x, reset = EYE, np.zeros(12), np.eye(15)
    for sample, fix in zip(imu, z):
        force, turn = sample[:3] - x[6:9], _turn((sample[3:] - x[9:]) * DT)
        peer.F[:3, :3], peer.F[6:9, 9:12] = turn.T, -DT * attitude
        peer.F[6:9, :3] = -DT * attitude @ _cross(force)
        x[:3] += DT * x[3:6]
        x[3:6] += DT * (attitude @ force + GRAVITY)
        peer.x = np.zeros(15)
        peer.predict()
        peer.update(fix - x[:3])
        attitude, x = attitude @ turn @ _turn(peer.x[:3]), x + peer.x[3:]
        reset[:3, :3] = EYE - _cross(peer.x[:3] / 2)
        peer.P = reset @ peer.P @ reset.T
    return x


def report_inertial():
    mean, imu, z = navigation.problem((), FRAMES)

    def step(state, x):
        return navigation.gps_step(navigation.imu_step(state, x[0])[0], x[1])

    live = kfjax.deploy.online(METHOD.init((mean, COV)), step=(step, (imu[0], z[0])))
    start, samples = live.state, list(zip(imu, z))

    def ours():
        live.state = start
        for x in samples:
            estimate = live.step(x)
        return estimate[4:]

    work = "predict and update of the inertial filter"
    _race(work, 0.1, ours, "FilterPy", lambda: _by_filterpy(imu, z))
