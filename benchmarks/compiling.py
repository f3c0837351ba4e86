"""The wait for the first answer: tracing and compiling, each time in a new process."""

import gc
import subprocess
import sys
import time
from functools import partial

import jax

from benchmarks import linear, navigation, own_filters

REPEATS = 2

# For each row: the most that kfjax may take, over its peer's time; that peer; and the race.
ROWS = {
    f"{work}, {n} states": (
        target,
        "dynamax",
        partial(linear.likelihood, (2000,), 200, n, m, gradient=work == "gradient"),
    )
    for (n, m), target in {(4, 2): 1.2, (9, 3): 2, (15, 3): 2}.items()
    for work in ("likelihood", "gradient")
} | {
    "inertial filter": (3, "jax", partial(navigation.inertial, (1000,), 100)),
    "compiled EKF": (1, "jit", partial(own_filters.radar, own_filters.numpy_step)),
    "compiled gradient": (
        1,
        "jit",
        partial(own_filters.radar, own_filters.numpy_step, gradient=True),
    ),
}


def seconds(row, who):
    race = ROWS[row][2]()
    args = jax.device_put(race.args)
    jax.jit(lambda x: x + 1)(1.0)  # XLA's own start is nobody's time.
    gc.collect()  # Nor is collecting what the imports left.
    start = time.perf_counter()
    jax.jit(race.contenders[who]).lower(*args).compile()
    return time.perf_counter() - start


def report():
    print("| compiling | kfjax, s | peer, s | ratio | target |\n|---|---|---|---|---|")
    for row, (target, peer, _) in ROWS.items():
        best = dict.fromkeys(["kfjax", peer], float("inf"))
        for who in list(best) * REPEATS:
            command = [sys.executable, "-m", __name__, row, who]
            best[who] = min(best[who], float(subprocess.check_output(command)))
        ours, theirs = best.values()
        verdict = "" if ours / theirs <= target else ", missed"
        figures = f"{ours:.2f} | {peer} {theirs:.2f} | {ours / theirs:.2f} | {target}{verdict}"
        print(f"| {row} | {figures} |", flush=True)
    print()


if __name__ == "__main__":
    print(seconds(*sys.argv[1:]))
