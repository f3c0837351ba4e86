"""What XLA's GPU compiler makes of kfjax for an NVIDIA A100. Only the compiling is timed.

It needs `jax[cuda13]` and dynamax, but no device. Run `python -m benchmarks.gpu_report [words]`.
The words `kernels` and `paths` choose a table. Others choose rows and columns of the second, as in
`gradient 4x2 9x3 default dynamax`. It fails if the kernels miss a target of the first.
"""

import importlib.util
import sys

import jax

from benchmarks import gpu_compiler as compiler
from benchmarks import gpu_paths
from benchmarks.gpu_cases import CASES, SIZES, heading, row, shapes

TRACKS, STEPS = 65_536, 120
MOST_LAUNCHES = 8
WITHOUT_SPILLS = "log_likelihood", 4


def filter_shapes(n, m, shared=False):
    model, z = shapes(n, m, STEPS)
    return [model if shared else [(TRACKS, *x) for x in model], (TRACKS, *z)]


def kernels():
    """Returns the targets that were missed."""
    print(
        f"With KFJAX_GPU_KERNELS=1, for {TRACKS:,} tracks of {STEPS} steps. "
        "The last three columns are for one thread of the filter.\n"
    )
    columns = "launches", "loops", "kernels assembled", "registers"
    heading("work", "states", *columns, "bytes spilled, stores / loads", "bytes of stack")
    missed = []
    for n, m in SIZES:
        for name, (function, shared) in CASES.items():
            lowered = compiler.lowered(function, filter_shapes(n, m, shared), kernels=True)
            hlo = lowered.compile().as_text()
            launches, assembled = compiler.launches(hlo), compiler.assemble(hlo)
            filters = [x for x in assembled if x.name == "members"]
            row(
                *(name, n, launches.most, launches.loops, len(assembled)),
                " + ".join(str(x.registers) for x in filters),
                " + ".join("{} / {}".format(*x.spills) for x in filters),
                " + ".join(str(x.stack) for x in filters),
            )
            faults = {
                "has no kernel": not filters,
                "has a loop of launches": launches.loops,
                f"takes more than {MOST_LAUNCHES} launches": launches.most > MOST_LAUNCHES,
                "spills": (name, n) == WITHOUT_SPILLS and any(any(x.spills) for x in assembled),
            }
            missed += [f"{name} at {n} states {what}." for what, found in faults.items() if found]
    return missed


def main(words):
    known = ["kernels", "paths", *gpu_paths.WORDS]
    if unknown := [word for word in words if word not in known]:
        sys.exit(f"{unknown[0]!r} is none of {', '.join(known)}.")
    if not (importlib.util.find_spec("jax_plugins") and compiler.find_ptxas()):
        sys.exit('This needs the CUDA plugin and ptxas: pip install "jax[cuda13]"')
    print(f"jax {jax.__version__}, compiled for an A100 and not run")
    missed = []
    if not words or "kernels" in words:
        print()
        missed = kernels()
    if set(words) != {"kernels"}:
        print()
        gpu_paths.table(words)
    if missed:
        sys.exit("\n".join(["", "Missed:", *missed]))


if __name__ == "__main__":
    main(sys.argv[1:])
