"""The batched likelihood beside the textbook filter in C."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import linear, timing

TRACKS, STEPS = 2000, 200


def report():
    if not (compiler := shutil.which("cc")):
        print("There is no C compiler to time the likelihood in C.\n")
        return
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("likelihood.c"), f"{folder}/likelihood.so"
        flags = "-O3 -march=native -ffp-contract=fast -fno-math-errno -shared -fPIC".split()  # noqa: SIM905
        subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).likelihood

    def in_c(model, z):
        arrays = *model, z, np.empty(TRACKS, np.float32)
        function(
            *(ctypes.c_void_p(x.ctypes.data) for x in arrays), *map(ctypes.c_long, z.shape[:2])
        )
        return arrays[-1]

    contenders, args = {"kfjax": linear.our_likelihood}, linear.problem((TRACKS,), STEPS)
    times = timing.run(timing.Race(TRACKS * STEPS, args, contenders, plain={"C": in_c}))
    print(
        f"The likelihood in C on one core takes {times['C']:.1f} ns, and kfjax on all "
        f"{times['kfjax']:.1f}: {times['C'] / times['kfjax']:.1f} times as fast.\n"
    )
