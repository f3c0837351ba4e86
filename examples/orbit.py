"""Determine a low orbit from 344 ranges with gaps of hours, and tune the noise of its dynamics.

Three stations see the satellite for a few minutes at a time. The filter has one step for each
range, and `discretize_nonlinear` takes as many Runge-Kutta steps as the gap before it needs. The
data are simulated, with random accelerations that stand for all that the model leaves out.
"""

import jax
import jax.numpy as jnp
import numpy as np

import kfjax

MU, EARTH_RADIUS, EARTH_RATE = 3.986004418e14, 6.378e6, 7.2921e-5  # in metres and seconds
STATIONS = np.radians([[52, 5], [35, -117], [-31, 116]])  # latitude and longitude
COUNT, INTERVAL, RANGE_SIGMA, TRUE_DENSITY = 344, 20.0, 5.0, 1e-9
ACCELERATION = np.eye(6)[:, 3:]

RADIUS, INCLINATION = EARTH_RADIUS + 6e5, np.radians(60)
VELOCITY = np.sqrt(MU / RADIUS) * np.array([0, np.cos(INCLINATION), np.sin(INCLINATION)])
INITIAL = kfjax.Gaussian(np.r_[RADIUS, 0, 0, VELOCITY], np.diag([10.0**2] * 3 + [0.01**2] * 3))


def gravity(x):
    position, velocity = x[:3], x[3:]
    return jnp.concatenate([velocity, -MU * position / jnp.linalg.norm(position) ** 3])


def propagate(x, dt, density):
    return kfjax.discretize_nonlinear(
        gravity, x, dt, Fq=ACCELERATION, density=density * np.eye(3), max_step=10.0
    )


def simulate(key, steps=12_000):
    """Return the true states, and for each range the time since the last, its station and value."""

    def step(x, key):
        moved = propagate(x, INTERVAL, TRUE_DENSITY)
        return (kfjax.draw_gaussian(key, moved.Q, mean=moved.value),) * 2

    first, path, noise = jax.random.split(key, 3)
    start = kfjax.draw_gaussian(first, INITIAL.cov, mean=INITIAL.mean)
    truth = np.asarray(jax.lax.scan(step, start, jax.random.split(path, steps))[1])

    times = INTERVAL * np.arange(1, steps + 1)
    latitude, longitude = STATIONS[:, 0], STATIONS[:, 1] + EARTH_RATE * times[:, None]
    around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    up = np.stack([*around, np.sin(latitude) + 0 * longitude], -1)
    sight = truth[:, None, :3] - EARTH_RADIUS * up
    ranges = np.linalg.norm(sight, axis=-1)
    seen, station = np.argwhere((sight * up).sum(-1) > np.sin(np.radians(15)) * ranges)[:COUNT].T
    measured = ranges[seen, station] + RANGE_SIGMA * jax.random.normal(noise, seen.shape)
    gaps = np.diff(times[seen], prepend=0)
    return truth[seen], (gaps, EARTH_RADIUS * up[seen, station], measured)


@kfjax.compiled
def extended_filter(density, data):
    """Return the estimates and the innovations."""

    def step(estimate, row):
        gap, station, measured = row
        moved = propagate(estimate.mean, gap, density)
        estimate = kfjax.kalman_predict(estimate, moved.F, moved.Q, mean=moved.value)
        distance = kfjax.linearize(lambda x: jnp.linalg.norm(x[:3] - station), estimate.mean)
        update = kfjax.kalman_update(
            estimate, measured, distance.F, RANGE_SIGMA**2, expected=distance.value
        )
        return update.estimate, (update.estimate, update.innovation)

    return jax.lax.scan(step, INITIAL, data)[1]


def log_likelihood(log_density, data):
    return extended_filter(jnp.exp(log_density), data)[1].log_likelihood.sum()


@jax.enable_x64()  # Float32 has a number only every half metre so far from the Earth's centre.
def main():
    truth, data = simulate(jax.random.key(0))
    print(f"{len(truth)} ranges, with gaps of up to {data[0].max() / 3600:.1f} hours")

    best = kfjax.fit(log_likelihood, np.log(1e-6), args=(data,))
    density = float(np.exp(best.params))
    print(f"noise density: {density:.2g} m²/s³, where the truth is {TRUE_DENSITY:g}")

    estimates, innovations = extended_filter(density, data)
    errors = np.linalg.norm((truth - estimates.mean)[:, :3], axis=-1)
    nis, white = kfjax.nis(innovations).mean(), kfjax.ljung_box(innovations, 10).p_value[0]
    print(f"median position error: {np.median(errors):.0f} m")
    print(f"mean NIS: {nis:.2f}; p-value of white innovations: {white:.2f}")
    return density, data, estimates


if __name__ == "__main__":
    main()
