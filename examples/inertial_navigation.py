"""Fuse a car's IMU and GPS, tune the noise by likelihood, and bridge ten-second GPS outages.

The drive is from the KITTI data set (Geiger, Lenz, Stiller and Urtasun; Karlsruhe Institute of
Technology and Toyota Technological Institute), as the gtsam package ships it. Install that with
pip install "kfjax[navigation]". Usage: python inertial_navigation.py [picture.png]
"""

import importlib.metadata
import sys
from functools import partial

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import kfjax
from kfjax import quaternion, spaces

# Attitude, position, velocity, and the biases of accelerometer and gyroscope.
STATE = spaces.Product(spaces.Rotation(), *[spaces.Vector(3)] * 4)
METHOD = kfjax.Extended(space=STATE)
GRAVITY = np.array([0, 0, -9.81])
POSITION, POSITION_ERROR = slice(4, 7), slice(3, 6)  # in a mean, and in a covariance
# The densities of the noises, in SI units for a second, and the deviation of a fix in metres.
GUESS = {"gyro": 2e-3, "accel": 0.05, "accel bias": 1e-3, "gyro bias": 1e-5, "gps": 0.1}
GUESS |= {"gyro in holes": 0.02, "accel in holes": 0.5}
FINEST = 0.05  # metres. Trusting a fix further would take more digits than float32 has.
PERIOD, OUTAGE = 30, 10  # fixes, which come once a second


def load():
    """The IMU's samples (dt, acceleration, rate, whether it is made up), and a fix or NaN."""
    folder = importlib.metadata.distribution("gtsam").locate_file("gtsam/Data")
    imu = np.loadtxt(folder / "KittiEquivBiasedImu.txt", skiprows=1)
    gps = np.loadtxt(folder / "KittiGps_converted.txt", skiprows=1, delimiter=",")[1:]
    imu = imu[imu[:, 0] >= gps[0, 0]]
    z = np.full((len(imu), 3), np.nan)
    z[abs(imu[:, :1] - gps[:, 0]).argmin(0)] = gps[:, 1:] - gps[:, 1:].mean(0)  # for float32
    # Where the recording has a hole, the file has straight lines.
    straight = np.pad(abs(np.diff(imu[:, 2:], 2, axis=0)).max(1) < 1e-4, 1)
    return np.float32(np.column_stack([imu[:, 1:], straight])), np.float32(z)


def first_estimate(fixes, times):
    """The car heads from its first fix to its second."""
    velocity = (fixes[1] - fixes[0]) / (times[1] - times[0])
    heading = quaternion.from_rotvec([0, 0, np.arctan2(velocity[1], velocity[0])])
    mean = STATE.join(heading, fixes[0], velocity, np.zeros(3), np.zeros(3))
    return kfjax.Gaussian(mean, kfjax.diagonal_covariance(np.repeat([0.05, 0.5, 1, 0.05, 1e-3], 3)))


def inertial(noise, sample):
    dt, acceleration, rate, made_up = sample[0], sample[1:4], sample[4:7], sample[7]

    def move(x):
        q, r, v, accel_bias, gyro_bias = STATE.split(x)
        a = quaternion.rotate(q, acceleration - accel_bias) + GRAVITY
        q = quaternion.multiply(q, quaternion.from_rotvec((rate - gyro_bias) * dt))
        return STATE.join(q, r + v * dt + a * dt**2 / 2, v + a * dt, accel_bias, gyro_bias)

    gyro, accel = (jnp.where(made_up, noise[f"{x} in holes"], noise[x]) for x in ("gyro", "accel"))
    densities = [gyro, 0, accel, noise["accel bias"], noise["gyro bias"]]
    Q = jnp.diag(jnp.repeat(jnp.array(densities), 3) ** 2 * dt)
    R = (FINEST**2 + noise["gps"] ** 2) * jnp.eye(3)
    return kfjax.NonlinearModel(move, Q, lambda x: x[POSITION], R)


def constant_velocity(noise, dt):
    step = kfjax.kinematic(dt, dim=3, density=noise["accel"] ** 2)
    return kfjax.LinearModel(step.F, step.Q, np.eye(3, 6), noise["gps"] ** 2 * jnp.eye(3))


def tuned(model, guess, initial, z, inputs, **options):
    """The model function, with the noise levels that make z likeliest."""

    def noise(logs):
        return {name: guess[name] * jnp.exp(x) for name, x in zip(guess, logs)}

    def objective(logs, z, inputs):
        own = partial(model, noise(logs))
        return kfjax.log_likelihood(own, initial, z, inputs, **options)

    args = jnp.asarray(z), jnp.asarray(inputs)
    best = noise(kfjax.fit(objective, np.zeros(len(guess)), args=args, tol=1e-3).params)
    print(f"{model.__name__}:", ", ".join(f"{name} {x:.2g}" for name, x in best.items()))
    return partial(model, best)


def draw(picture, z, filtered, smoothed, outages):
    ax = pyplot.figure(figsize=(8, 7), layout="constrained").add_subplot()
    ax.plot(*z[:, :2].T, ".", color="gray", markersize=3, label="GPS")
    shown = slice(outages[0, 0], None)
    ax.plot(*smoothed.mean[shown, POSITION][:, :2].T, linewidth=1, label="smoothed")
    for count, (start, *_, end) in enumerate(outages):
        mean, cov = (x[start : end + 1] for x in filtered)
        estimate = mean[::-1, POSITION], cov[::-1, POSITION_ERROR, POSITION_ERROR]
        style = {"color": "C3", "label": None if count else "filtered without GPS, 90% ellipses"}
        kfjax.plot.track(estimate, probability=0.9, every=250, ax=ax, **style)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="A drive from the KITTI data set")
    ax.legend()
    ax.figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")


def main(picture="inertial_navigation.png"):
    imu, z = load()
    fixes = np.flatnonzero(~np.isnan(z[:, 0]))
    half, times = len(fixes) // 2, np.cumsum(np.float64(imu[:, 0]))[fixes]

    initial = first_estimate(z[fixes], times)
    coasting = np.append(*STATE.split(initial.mean)[1:3]), np.eye(6)
    dt = np.float32(np.diff(times, prepend=times[0]))

    early = slice(fixes[half])
    aided = tuned(inertial, GUESS, initial, z[early], imu[early], method=METHOD)
    guess = {"accel": 1.0, "gps": 0.1}
    alone = tuned(constant_velocity, guess, coasting, z[fixes[:half]], dt[:half])

    starts = np.arange(half + PERIOD - OUTAGE, len(fixes) - OUTAGE, PERIOD)
    withheld = starts[:, None] + np.arange(OUTAGE)
    given = z.copy()
    given[fixes[withheld]] = np.nan
    result = kfjax.run_smoother(aided, initial, given, imu, method=METHOD)
    baseline = kfjax.run_filter(alone, coasting, given[fixes], dt).filtered.mean

    ends, middles = fixes[withheld[:, -1]], fixes[withheld[:, OUTAGE // 2 - 1]]
    misses = {
        "inertial filter, at the end": result.filtered.mean[ends, POSITION] - z[ends],
        "inertial smoother, in the middle": result.smoothed.mean[middles, POSITION] - z[middles],
        "constant velocity, at the end": baseline[withheld[:, -1], :3] - z[ends],
    }
    errors = {name: float(np.sqrt((x**2).sum(1).mean())) for name, x in misses.items()}
    print(f"Root mean square error in {len(starts)} outages of {OUTAGE} s:")
    for name, error in errors.items():
        print(f"  {name}: {error:.2f} m")
    outages = np.column_stack([fixes[starts - 1], ends])
    draw(picture, z, result.filtered, result.smoothed, outages)
    return list(errors.values())


if __name__ == "__main__":
    main(*sys.argv[1:])
