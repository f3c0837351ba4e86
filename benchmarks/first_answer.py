"""Whole programs in new processes, and a value beside its gradient.

With a git revision as its argument, it also races the demo against that revision's.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import jax

from benchmarks import linear

ROOT, REPEATS = Path(__file__).parents[1], 3


def demo(root, folder, cached):
    settings = {"PYTHONPATH": str(root)}
    if cached:
        settings["JAX_COMPILATION_CACHE_DIR"] = f"{folder}/cache"
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, f"{root}/examples/storm_tracks.py", f"{folder}/demo.png"]
    subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)


def best_seconds(calls, repeats):
    """They take turns, so that a slow spell of the machine hits all."""
    best = dict.fromkeys(calls, float("inf"))
    for name in list(calls) * repeats:
        start = time.perf_counter()
        jax.block_until_ready(calls[name]())
        best[name] = min(best[name], time.perf_counter() - start)
    return best


def report_demo(revision=None):
    with tempfile.TemporaryDirectory() as folder:
        calls = {"demo": partial(demo, ROOT, folder, False)}
        calls["demo, warm persistent cache"] = partial(demo, ROOT, folder, True)
        if revision:
            files = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
            subprocess.run(["tar", "x"], input=files, cwd=folder, check=True)
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", f"{folder}/kfjax"], check=True
            )
            calls[f"demo at {revision}"] = partial(demo, folder, folder, False)
        print("| new process | s |\n|---|---|")
        for name, seconds in best_seconds(calls, REPEATS).items():
            print(f"| {name} | {seconds:.1f} |")
        print(flush=True)


def report_value():
    print("| value_and_grad over grad, 2,000 tracks | ratio | target |\n|---|---|---|")
    for name, shared in {"a model each": False, "a shared model": True}.items():
        args = jax.device_put(linear.problem((2000,), 100, 4, 2, shared))
        ways = {
            f: jax.jit(f(lambda *x: linear.our_likelihood(*x).sum()))
            for f in (jax.value_and_grad, jax.grad)
        }
        both, alone = best_seconds({k: partial(f, *args) for k, f in ways.items()}, 50).values()
        print(f"| {name} | {both / alone:.2f} | 1.1{', missed' * (both > 1.1 * alone)} |")
    print(flush=True)


if __name__ == "__main__":
    report_demo(*sys.argv[1:])
