"""The wait for the first answer: tracing and compiling, each time in a new process."""

import subprocess
import sys
import time

import jax

from benchmarks import linear

REPEATS = 2
TARGETS = {(4, 2): 1.2, (9, 3): 2, (15, 3): 2}  # by states and measurements, over dynamax's time
LIKELIHOODS = {"kfjax": linear.our_likelihood, "dynamax": jax.vmap(linear.LIKELIHOODS["dynamax"])}


def seconds(who, work, n, m):
    function = LIKELIHOODS[who] if work == "likelihood" else linear.gradient_of(LIKELIHOODS[who])
    args = jax.device_put(linear.problem((2000,), 200, int(n), int(m)))
    jax.jit(lambda x: x + 1)(1.0)  # XLA's own start is nobody's time.
    start = time.perf_counter()
    jax.jit(function).lower(*args).compile()
    return time.perf_counter() - start


def report():
    print("| compiling | kfjax, s | dynamax, s | ratio | target |\n|---|---|---|---|---|")
    for (n, m), target in TARGETS.items():
        for work in "likelihood", "gradient":
            best = dict.fromkeys(LIKELIHOODS, float("inf"))
            for who in list(best) * REPEATS:
                command = [sys.executable, "-m", __name__, who, work, str(n), str(m)]
                best[who] = min(best[who], float(subprocess.check_output(command)))
            ours, theirs = best.values()
            verdict = "" if ours / theirs <= target else ", missed"
            figures = f"{ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} | {target}{verdict}"
            print(f"| {work}, {n} states | {figures} |", flush=True)
    print()


if __name__ == "__main__":
    print(seconds(*sys.argv[1:]))
