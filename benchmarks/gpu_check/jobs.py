"""The check is a list of jobs. Each runs in a process of its own, so a crash loses only that one.

Several jobs compile side by side, but only one at a time is timed.
"""

import fcntl
import json
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from benchmarks import timing
from benchmarks.gpu_cases import lower
from kfjax._compiler.targets.gpu import ptx

ROOT = Path(__file__).parents[2]
LONG_RUN = 0.5  # seconds, which need no repeating
UNSHARED = "kernels, sharing nothing"  # a path, which shows from how many tracks on sharing pays
_MARK = "result: "


class Job(NamedTuple):
    """One line of the report.

    Attributes:
        path: "kernels" or "portable" for kfjax on the GPU, "cpu" for kfjax on the CPU, or a peer.
        run: Takes a `Bench`, and returns its findings as a dict of plain values.
        essential: It runs before all that aren't, and in a rehearsal too.
    """

    part: str
    row: str
    path: str
    run: Callable
    essential: bool = False


class Bench:
    """A job's way to the device. In a `rehearsal` that is the CPU, where kernels are emulated.

    Attributes:
        waited: The seconds spent so far on tracing, compiling and a first call.
        has_kernels: Whether the compiled program launches any kernel of kfjax's own.
    """

    def __init__(self, path, rehearsal, lock):
        self.path, self.rehearsal, self.lock = path, rehearsal, lock
        self.waited, self.has_kernels = 0.0, False

    def compile(self, function, args):
        start = time.perf_counter()
        if self.path in ("kernels", UNSHARED, "portable"):
            kernels = "emulate" if self.rehearsal else "1"
            lowered = lower(function, args, "0" if self.path == "portable" else kernels)
        elif self.path == "cpu":
            lowered = jax.jit(function).lower(*args)
        else:  # A peer would use TF32, and keep three digits.
            with jax.default_matmul_precision("highest"):
                lowered = jax.jit(function).lower(*args)
        executable = lowered.compile()
        self.waited += time.perf_counter() - start
        mark = "python_cpu_callback" if self.rehearsal else ptx.TARGET
        self.has_kernels = mark in lowered.as_text()
        return executable

    def take_device(self):
        """Wait until no other job is timed. The device is then this job's until it ends."""
        fcntl.flock(self.lock, fcntl.LOCK_EX)

    def time(self, executable, args):
        """The result and the seconds of a run. The driver assembles PTX in the first one."""
        args, start = jax.block_until_ready(jax.device_put(args)), time.perf_counter()
        result = jax.device_get(jax.tree.map(_sample, jax.block_until_ready(executable(*args))))
        first = time.perf_counter() - start
        self.take_device()
        calls = {"run": lambda: executable(*args)}
        (seconds,) = timing.best_seconds(calls, 1 if first > LONG_RUN else 3).values()
        self.waited += max(first - seconds, 0)
        return result, seconds


def _sample(x):
    return x[:64] if x.ndim else x


def describe(error):
    lines = str(error).strip().splitlines() or [""]
    return f"{type(error).__name__}: {lines[0][:200]}"


def run_apart(job, rehearsal, lock, seconds):
    """The findings of a job. If it raises, crashes or overruns, they say so."""
    on_cpu = rehearsal or job.path == "cpu"
    environment = os.environ | {
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # The jobs share the device's memory.
        "CUDA_CACHE_DISABLE": "1",  # The wait is that of a first run.
        "JAX_ENABLE_COMPILATION_CACHE": "false",
        **({"JAX_PLATFORMS": "cpu"} if on_cpu else {}),
    }
    try:
        done = subprocess.run(
            [sys.executable, "-m", __name__],
            input=pickle.dumps((job, rehearsal, lock)),
            capture_output=True,
            cwd=ROOT,
            env=environment,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        return {"unfinished": f"stopped after {seconds:.0f} s"}
    _, marked, findings = done.stdout.decode().rpartition(_MARK)
    if marked:
        return json.loads(findings)
    last_words = done.stderr.decode(errors="replace").strip()[-300:].replace("\n", " ")
    return {"failed": f"its process ended with code {done.returncode}: {last_words}"}


def _serve():
    job, rehearsal, lock = pickle.load(sys.stdin.buffer)
    with open(lock) as file:
        try:
            findings = job.run(Bench(job.path, rehearsal, file))
        except Exception as error:
            kind = "unfinished" if "RESOURCE_EXHAUSTED" in str(error) else "failed"
            findings = {kind: describe(error)}
        print(_MARK + json.dumps(findings), flush=True)
        os._exit(0)  # The lock and the device's memory go together, and at once.


if __name__ == "__main__":
    _serve()
