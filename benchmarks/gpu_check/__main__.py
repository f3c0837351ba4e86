"""Usage: python -m benchmarks.gpu_check [parts]. It fails if a result is wrong or a job crashes."""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

from benchmarks import gpu_check
from benchmarks.gpu_check import demo, errors, machine, races
from benchmarks.gpu_check.jobs import run_apart
from benchmarks.gpu_check.report import Report

PARTS = "errors", "demo", *races.PARTS
LONGEST_JOB, SHORTEST_JOB = 150, 10  # seconds
MOST_WORKERS = 12  # Each holds about half a gigabyte of the device's memory.
REHEARSAL = (
    "JAX finds no GPU, so this is a rehearsal of the essential jobs, on small batches.\n"
    "Kernels are emulated. Every time below is this CPU's, and says nothing about a GPU.\n"
)


def chosen_jobs(parts, rehearsal):
    """The essential jobs of all parts come before the others."""
    makers = {"errors": errors.jobs, "demo": demo.jobs}
    jobs = [machine.LIMITS]
    for part in (x for x in PARTS if x in parts):
        jobs += makers[part]() if part in makers else races.jobs(part, rehearsal)
    essential = [job for job in jobs if job.essential]
    return essential if rehearsal else essential + [job for job in jobs if not job.essential]


def run(jobs, rehearsal, lock, deadline, workers):
    """Returns whether all results were right."""

    def attempt(job):
        left = deadline - time.monotonic()
        return (
            run_apart(job, rehearsal, lock, min(left, LONGEST_JOB)) if left > SHORTEST_JOB else {}
        )

    report, not_reached = Report(), []
    print("| part | work | path | result |\n|---|---|---|---|", flush=True)
    with ThreadPoolExecutor(workers) as pool:
        pending = {pool.submit(attempt, job): job for job in jobs}
        try:
            for done in as_completed(pending):
                if done.result():
                    report.add(pending[done], done.result())
                else:
                    not_reached.append(pending[done])
        finally:  # An interrupt must not wait for the jobs that haven't begun.
            pool.shutdown(cancel_futures=True)
    return report.conclude(not_reached)


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu_check", description=gpu_check.__doc__
    )
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seconds", type=float, default=460, help="after which it stops its jobs")
    default = min(max(3 * (os.cpu_count() or 1) // 4, 1), MOST_WORKERS)
    parser.add_argument("--workers", type=int, default=default, help="jobs that compile at once")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"{unknown[0]!r} is none of {', '.join(PARTS)}.")

    deadline = time.monotonic() + options.seconds
    with tempfile.NamedTemporaryFile() as lock:
        identity = run_apart(machine.IDENTITY, False, lock.name, LONGEST_JOB)
        if "gpu" not in identity:
            sys.exit(f"JAX doesn't start: {identity}")
        rehearsal = not identity["gpu"]
        print(f"{identity['text']}\n\n{REHEARSAL if rehearsal else ''}")
        jobs = chosen_jobs(options.parts or PARTS, rehearsal)
        sys.exit(not run(jobs, rehearsal, lock.name, deadline, options.workers))


if __name__ == "__main__":
    main()
