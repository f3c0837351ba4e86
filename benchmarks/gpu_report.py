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

TRACKS, STEPS, LONG_STEPS = (1, 100, 65_536), 120, 1000
MOST_LAUNCHES = 8
WITHOUT_SPILLS = "log_likelihood", 4


def compiled(name, n, m, tracks, steps=STEPS, kernels=True):
    (function, shared), (model, z) = CASES[name], shapes(n, m, steps)
    args = [model if shared else [(tracks, *x) for x in model], (tracks, *z)]
    return compiler.lowered(function, args, kernels).compile()


def kernels():
    """Returns the targets that were missed."""
    print(
        f"With KFJAX_GPU_KERNELS=1, for {STEPS} steps. The last three columns are for one thread "
        f"of each of the members' kernels, with {TRACKS[-1]:,} tracks.\n"
    )
    columns = f"launches for {' / '.join(f'{x:,}' for x in TRACKS)} tracks", "loops", "registers"
    heading("work", "states", *columns, "bytes spilled, stores / loads", "bytes of stack")
    missed = []
    for n, m in SIZES:
        for name in CASES:
            texts = [compiled(name, n, m, tracks).as_text() for tracks in TRACKS]
            launches, assembled = list(map(compiler.launches, texts)), compiler.assemble(texts[-1])
            filters = [x for x in assembled if x.name == "members"]
            row(
                *(name, n, " / ".join(str(x.most) for x in launches)),
                max(x.loops for x in launches),
                " + ".join(str(x.registers) for x in filters),
                " + ".join("{} / {}".format(*x.spills) for x in filters),
                " + ".join(str(x.stack) for x in filters),
            )
            too_many = max(x.most for x in launches) > MOST_LAUNCHES
            faults = {
                "has no kernel": not filters,
                "has a loop of launches": any(x.loops for x in launches),
                f"takes more than {MOST_LAUNCHES} launches": too_many,
                "spills": (name, n) == WITHOUT_SPILLS and any(any(x.spills) for x in assembled),
            }
            missed += [f"{name} at {n} states {what}." for what, found in faults.items() if found]
    return missed + memory()


def memory():
    work = "run_smoother", 4, 2, TRACKS[-1], LONG_STEPS
    own, portable = (compiled(*work, x).memory_analysis().temp_size_in_bytes for x in (True, False))
    print(
        f"\nThe smoother of {TRACKS[-1]:,} tracks of {LONG_STEPS:,} steps takes {own / 1e9:.1f} GB "
        f"beside its results with kernels, and {portable / 1e9:.1f} GB without."
    )
    return ["The smoother takes more memory with kernels."] if own > portable else []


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
