"""The whole fit of examples/nowcast.py, compiling included, beside statsmodels' DynamicFactorMQ."""

import gc
import subprocess
import sys
import time

from statsmodels.tsa.api import DynamicFactorMQ

from examples import nowcast

TARGET = 1
REPEATS = 5


def ours(z):
    best = nowcast.fit(z)
    best.smoothed.mean.block_until_ready()
    return float(best.value), int(best.steps)


def theirs(z):
    """It too starts from principal components, and ends by smoothing."""
    # With `factors`, each would move on its own, where ours have a full F and Q.
    model = DynamicFactorMQ(
        z, factor_multiplicities=nowcast.FACTORS, idiosyncratic_ar1=False, standardize=False
    )
    result = model.fit(maxiter=nowcast.MAX_STEPS, tolerance=nowcast.TOLERANCE)
    return result.llf, result.mle_retvals.iter


FITS = {"kfjax": ours, "statsmodels": theirs}


def measure(who):
    z = nowcast.publish(nowcast.load_growth())[0].to_period("M")
    gc.collect()  # Collecting what the imports left is nobody's time.
    start = time.perf_counter()
    value, steps = FITS[who](z)
    return time.perf_counter() - start, value, steps


def report():
    """Each time in a new process, so that nothing has been traced or compiled."""
    runs = {who: [] for who in FITS}
    for who in list(FITS) * REPEATS:
        printed = subprocess.check_output([sys.executable, "-m", __name__, who])
        runs[who].append(tuple(map(float, printed.split()[-3:])))
    print("| nowcast, with compiling | seconds | slowest | log-likelihood | steps of EM |")
    print("|---|---|---|---|---|")
    for who, own in runs.items():
        seconds, value, steps = min(own)
        print(f"| {who} | {seconds:.2f} | {max(own)[0]:.2f} | {value:.1f} | {steps:.0f} |")
    ratio = min(runs["statsmodels"])[0] / min(runs["kfjax"])[0]
    print(
        f"\nkfjax is {ratio:.2f} times as fast (target {TARGET}"
        f"{'' if ratio >= TARGET else ', missed'}). statsmodels stops at the first small gain, and "
        "kfjax at the third in a row. statsmodels also learns the initial estimate, which raises "
        "its likelihood a little.\n"
    )


if __name__ == "__main__":
    print(*measure(sys.argv[1]))
