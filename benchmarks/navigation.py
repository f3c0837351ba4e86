"""A 15-state inertial filter, beside the same error-state filter in plain `jax.numpy`."""

import jax
import jax.numpy as jnp
import numpy as np

import kfjax
from benchmarks.timing import Race
from kfjax import quaternion, spaces

STATE = spaces.Product(spaces.Rotation(), *[spaces.Vector(3)] * 4)
METHOD = kfjax.Extended(space=STATE)
DT, GRAVITY = 0.01, np.float32([0, 0, -9.81])
Q = np.diag(np.repeat(np.float32([1e-6, 1e-8, 1e-4, 1e-8, 1e-10]), 3))
R, COV = 0.25 * np.eye(3, dtype="f4"), np.diag(np.repeat(np.float32([1e-2, 1, 1, 1e-2, 1e-4]), 3))


def problem(tracks, steps):
    """Initial means, IMU samples and fixes. `tracks` is a batch shape."""
    rng = np.random.default_rng(0)
    mean = np.zeros((*tracks, 16))
    mean[..., 3] = 1
    imu = 0.1 * rng.normal(size=(*tracks, steps, 6)) + [0, 0, 9.81, 0, 0, 0]
    return jax.tree.map(np.float32, (mean, imu, 0.5 * rng.normal(size=(*tracks, steps, 3))))


def model(sample):
    def move(x):
        q, r, v, accel_bias, gyro_bias = STATE.split(x)
        a = quaternion.rotate(q, sample[:3] - accel_bias) + GRAVITY
        q = quaternion.multiply(q, quaternion.from_rotvec((sample[3:] - gyro_bias) * DT))
        return STATE.join(q, r + v * DT, v + a * DT, accel_bias, gyro_bias)

    return kfjax.NonlinearModel(move, Q, lambda x: x[4:7], R)


def imu_step(state, sample, method=METHOD):
    state = method.predict(state, model(sample))
    return state, state.mean


def gps_step(state, z, method=METHOD):
    state, _ = method.update(state, model(np.zeros(6)), z)
    return state, state.mean


def ours(mean, imu, z):
    result = kfjax.run_filter(model, (mean, COV), z, imu, method=METHOD)
    return result.filtered.mean, result.log_likelihood


def _product(a, b):
    vector = a[3] * b[:3] + b[3] * a[:3] + jnp.cross(a[:3], b[:3])
    return jnp.append(vector, a[3] * b[3] - a[:3] @ b[:3])


def _exp(v):
    angle = jnp.sqrt(v @ v + 1e-12)
    return jnp.append(v * jnp.sin(angle / 2) / angle, jnp.cos(angle / 2))


def _plus(x, delta):
    q = _product(x[:4], _exp(delta[:3]))
    return jnp.append(q / jnp.linalg.norm(q), x[4:] + delta[3:])


def _minus(a, b):
    """To first order, which is all that a Jacobian needs."""
    return jnp.append(2 * _product(b[:4] * np.float32([-1, -1, -1, 1]), a[:4])[:3], a[4:] - b[4:])


def _move(x, sample):
    q, r, v, accel_bias, gyro_bias = jnp.split(x, [4, 7, 10, 13])
    force = sample[:3] - accel_bias
    a = force + 2 * jnp.cross(q[:3], jnp.cross(q[:3], force) + q[3] * force) + GRAVITY
    q = _product(q, _exp((sample[3:] - gyro_bias) * DT))
    return jnp.concatenate([q, r + v * DT, v + a * DT, accel_bias, gyro_bias])


def plain(mean, imu, z):
    """One track."""
    zero = jnp.zeros(15)

    def step(carry, given):
        (x, P), (sample, z) = carry, given
        moved = _move(x, sample)
        F = jax.jacfwd(lambda d: _minus(_move(_plus(x, d), sample), moved))(zero)
        P = F @ P @ F.T + Q
        H = jax.jacfwd(lambda d: _plus(moved, d)[4:7])(zero)
        error, root = z - moved[4:7], jax.scipy.linalg.cho_factor(H @ P @ H.T + R)
        K = jax.scipy.linalg.cho_solve(root, H @ P).T
        x, P = _plus(moved, K @ error), P - K @ (H @ P)
        J = jax.jacfwd(lambda d: _minus(_plus(moved, d), x))(K @ error)
        P = J @ P @ J.T
        distance = error @ jax.scipy.linalg.cho_solve(root, error)
        density = -(distance + 3 * np.log(2 * np.pi)) / 2 - jnp.log(jnp.diag(root[0])).sum()
        return (x, (P + P.T) / 2), (x, density)

    means, densities = jax.lax.scan(step, (mean, COV), (imu, z))[1]
    return means, densities.sum()


def inertial(tracks, steps):
    contenders = {"kfjax": ours, "jax": jax.vmap(plain) if tracks else plain}
    return Race(np.prod(tracks, dtype=int) * steps, problem(tracks, steps), contenders)
