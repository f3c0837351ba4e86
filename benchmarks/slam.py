"""EKF-SLAM by the steps on some `states`, beside the same filter in NumPy with blocks.

A robot with [x, y, heading] drives in a circle, and in each step sees where one landmark lies
relative to itself.
"""

import jax
import jax.numpy as jnp
import numpy as np

import kfjax
from benchmarks.timing import Race

SPEED, TURN = 0.5, 0.05
Q, R = np.diag(np.float32([1e-3, 1e-3, 1e-4])), 0.01 * np.eye(2, dtype="f4")


def move(xp, pose):
    """Return the next pose and the Jacobian, with `xp` for NumPy or its twin in JAX."""
    dx, dy = SPEED * xp.cos(pose[2]), SPEED * xp.sin(pose[2])
    F = xp.array([[1, 0, -dy], [0, 1, dx], [0, 0, 1]], "f4")
    return pose + xp.array([dx, dy, TURN], "f4"), F


def see(xp, states):
    """Return a landmark in the robot's frame, and the Jacobian by [pose, landmark]."""
    c, s, (dx, dy) = xp.cos(states[2]), xp.sin(states[2]), states[3:] - states[:2]
    ahead, left = c * dx + s * dy, c * dy - s * dx
    return xp.array([ahead, left]), xp.array([[-c, -s, left, c, s], [s, -c, -ahead, -s, c]])


def problem(landmarks, steps):
    rng = np.random.default_rng(0)
    truth, z = np.r_[0, 0, 0, rng.uniform(-10, 10, 2 * landmarks)], []
    mean = truth + np.r_[0, 0, 0, rng.normal(size=2 * landmarks)]
    seen = np.array([[0, 1, 2, 3 + 2 * k, 4 + 2 * k] for k in rng.integers(landmarks, size=steps)])
    for states in seen:
        truth[:3] = move(np, truth[:3])[0]
        z.append(see(np, truth[states])[0] + rng.normal(0, 0.1, 2))
    cov = np.diag(np.r_[[1e-4] * 3, np.ones(2 * landmarks)])
    return *map(np.float32, (mean, cov, z)), np.int32(seen)


def ours(mean, cov, z, seen):
    def step(estimate, given):
        z, states = given
        pose, F = move(jnp, estimate.mean[:3])
        estimate = kfjax.kalman_predict(estimate, F, Q, mean=pose, states=[0, 1, 2])
        expected, H = see(jnp, estimate.mean[states])
        update = kfjax.kalman_update(estimate, z, H, R, expected=expected, states=states)
        return update.estimate, None

    return tuple(jax.lax.scan(step, kfjax.Gaussian(mean, cov), (z, seen))[0])


def with_numpy(mean, cov, z, seen):
    x, P = mean.copy(), cov.copy()
    for measured, states in zip(z, seen):
        x[:3], F = move(np, x[:3])
        P[:3] = F @ P[:3]
        P[:, :3] = P[:, :3] @ F.T
        P[:3, :3] += Q
        expected, H = see(np, x[states])
        cross = P[:, states] @ H.T
        K = cross @ np.linalg.inv(H @ cross[states] + R)
        x += K @ (measured - expected)
        P -= K @ cross.T
    return x, P


def race(landmarks, steps):
    return Race(steps, problem(landmarks, steps), {"kfjax": ours}, plain={"NumPy": with_numpy})
