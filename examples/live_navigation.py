"""Run the inertial filter sample by sample, with a GPS that is 200 ms late: live, and then in C.

The drive and the filter are those of inertial_navigation.py. This needs a C compiler named cc.
Usage: python live_navigation.py [folder for the C]
"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from inertial_navigation import GUESS, METHOD, POSITION, first_estimate, inertial, load

import kfjax

DELAY = 20  # samples, of which the IMU gives 100 a second
NO_FIX = np.full(3, np.nan)
MODEL = partial(inertial, GUESS)

# The vehicle's program. It reads each sample with the fix that has just arrived, if any.
MAIN = f"""\
#include <math.h>
#include <stdio.h>
#include "car.h"

int main(void) {{
    static car_state car;
    const int32_t age = {DELAY};
    float sample[8], fix[3], position[3];
    car_init(&car);
    while (fread(sample, sizeof sample, 1, stdin) && fread(fix, sizeof fix, 1, stdin)) {{
        int error = car_imu(&car, sample, position);
        if (!error && !isnan(fix[0])) error = car_gps(&car, &age, fix, position);
        if (error) {{
            fprintf(stderr, "%s\\n", car_error(error));
            return 1;
        }}
        fwrite(position, sizeof position, 1, stdout);
    }}
    return 0;
}}
"""


def step(state, x):
    sample, fix = x
    model = MODEL(sample)
    state = METHOD.predict(state, model)
    state = jax.lax.cond(
        jnp.isnan(fix[0]), lambda: state, lambda: METHOD.update(state, model, fix)[0]
    )
    return state, state.mean[POSITION]


REWIND = kfjax.Rewind(step, DELAY + 1)


def on_imu(memory, sample):
    return REWIND.advance(memory, (sample, NO_FIX))


def on_gps(memory, late):
    age, fix = late
    return REWIND.amend(memory, age, lambda x: (x[0], fix))


def drive_live(memory, steps, imu, arriving):
    live, track = kfjax.deploy.online(memory, **steps), []
    for sample, fix in zip(imu, arriving):
        position = live.imu(sample)
        if not np.isnan(fix[0]):
            position = live.gps((DELAY, fix))
        track.append(position)
    return np.array(track)


def drive_in_c(memory, steps, imu, arriving, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (kfjax.deploy.to_c("car", memory, **steps) | {"main.c": MAIN}).items():
        (folder / name).write_text(text)
    build = "cc", "-std=c99", "-O1", "car.c", "main.c", "-lm", "-o", "car"
    subprocess.run(build, cwd=folder, check=True)
    print(f"Wrote and built the C in {folder}")
    recording = np.hstack([imu, arriving]).tobytes()
    track = subprocess.check_output([folder.resolve() / "car"], input=recording)
    return np.frombuffer(track, np.float32).reshape(-1, 3)


def main(folder="live_navigation_c"):
    imu, z = load()
    fixes = np.flatnonzero(~np.isnan(z[:, 0]))
    initial = first_estimate(z[fixes], np.cumsum(np.float64(imu[:, 0]))[fixes])
    arriving = np.pad(z[:-DELAY], [(DELAY, 0), (0, 0)], constant_values=np.nan)

    memory = REWIND.init(METHOD.init(initial), (imu[0], NO_FIX))
    steps = {"imu": (on_imu, imu[0]), "gps": (on_gps, (DELAY, NO_FIX))}
    live = drive_live(memory, steps, imu, arriving)
    in_c = drive_in_c(memory, steps, imu, arriving, Path(folder))

    timely = kfjax.run_filter(MODEL, initial, z, imu, method=METHOD).filtered.mean[:, POSITION]
    arrived = ~np.isnan(arriving[:, 0])
    differences = {
        "live, after each fix, from the filter that had it on time": (live - timely)[arrived],
        "C, likewise": (in_c - timely)[arrived],
        "C from live, at any sample": in_c - live,
    }
    distances = {name: float(np.linalg.norm(x, axis=1).max()) for name, x in differences.items()}
    print(f"The largest distances over {len(imu):,} samples and {arrived.sum()} fixes:")
    for name, distance in distances.items():
        print(f"  {name}: {1000 * distance:.2f} mm")
    return list(distances.values())


if __name__ == "__main__":
    main(*sys.argv[1:])
