"""The flash, state and stack of the 15-state inertial filter's C, on a Cortex-M4 with its FPU."""

import re
import subprocess
import tempfile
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


def main():
    mean, imu, z = navigation.problem((), 1)
    state = navigation.METHOD.init((mean, navigation.COV))
    steps = {"imu": (navigation.imu_step, imu[0]), "gps": (navigation.gps_step, z[0])}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (kfjax.deploy.to_c("nav", state, **steps) | {"main.c": MAIN}).items():
            Path(folder, name).write_text(text)
        sizes = measure(Path(folder))
    print(f"arm-none-eabi-gcc {FLAGS}\n\n| part | bytes |\n|---|---|")
    for part, size in sizes.items():
        print(f"| {part} | {size:,} |")
    missed = ", which is missed" * (sizes["code and constants"] >= TARGET)
    print(f"\nThe target for the code is under {TARGET:,} bytes{missed}.")


if __name__ == "__main__":
    main()
