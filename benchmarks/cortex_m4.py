"""The flash, state and stack of the 15-state inertial filter's C, on a Cortex-M4 with its FPU."""

import re
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import kfjax
from benchmarks import navigation

TARGET = 64 * 1024  # bytes of code
FLAGS = "-std=c99 -Os -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"
MAIN = """\
#include "nav.h"
nav_state filter;
float sample[6], fix[3], mean[16];
const char *start(void) {
    nav_init(&filter);
    return nav_error(nav_imu(&filter, sample, mean) | nav_gps(&filter, fix, mean));
}
"""


def measure(folder):
    def tool(command):
        return subprocess.check_output(f"arm-none-eabi-{command}".split(), cwd=folder, text=True)

    def size(file, column):
        return int(tool(f"size {file}").splitlines()[1].split()[column])

    tool(f"gcc {FLAGS} -fcallgraph-info=su -c nav.c main.c")
    tool(f"gcc {FLAGS} -nostartfiles -e start -Wl,--gc-sections nav.o main.o -lm -o nav.elf")
    return {
        "code and constants": size("nav.o", 0),
        "the same, linked with newlib's libm": size("nav.elf", 0),
        "nav_state": int(re.search(r" (\w+) B filter", tool("nm -S main.o"))[1], 16),
        "stack, but for libm's": deepest_stack((folder / "nav.ci").read_text()),
    }


def deepest_stack(graph):
    """From GCC's graph of calls, which has the bytes of each function's frame."""
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def depth(name):
        below = (depth(callee) for caller, callee in calls if caller == name)
        return int(frames.get(name, 0)) + max(below, default=0)

    return max(map(depth, frames))


def sizes_in(form):
    mean, imu, z = navigation.problem((), 1)
    method = kfjax.Extended(space=navigation.STATE, form=form)
    state = method.init((mean, navigation.COV))
    steps = {
        "imu": (partial(navigation.imu_step, method=method), imu[0]),
        "gps": (partial(navigation.gps_step, method=method), z[0]),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (kfjax.deploy.to_c("nav", state, **steps) | {"main.c": MAIN}).items():
            Path(folder, name).write_text(text)
        return measure(Path(folder))


def main():
    sizes = {form: sizes_in(form) for form in ("auto", "ud", "covariance")}
    print(f"arm-none-eabi-gcc {FLAGS}\n\n| bytes | {' | '.join(sizes)} |\n|---|---|---|---|")
    for part in sizes["auto"]:
        print(f"| {part} |", *(f"{own[part]:,} |" for own in sizes.values()))
    missed = ", which is missed" * (sizes["auto"]["code and constants"] >= TARGET)
    print(f"\nThe target for the default's code is under {TARGET:,} bytes{missed}.")


if __name__ == "__main__":
    main()
