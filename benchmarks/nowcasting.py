"""The whole fit of examples/nowcast.py, compiling included, beside statsmodels' DynamicFactorMQ."""

import gc
import subprocess
import sys
import time

from statsmodels.tsa.api import DynamicFactorMQ

from examples import nowcast

TARGET = 1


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


def report():
    """In a new process, so that nothing has been traced or compiled."""
    subprocess.run([sys.executable, "-m", __name__], check=True)


def main():
    z, seconds = nowcast.publish(nowcast.load_growth())[0].to_period("M"), {}
    print("| nowcast, with compiling | seconds | log-likelihood | steps of EM |\n|---|---|---|---|")
    for name, fit in {"kfjax": ours, "statsmodels": theirs}.items():
        gc.collect()  # What came before is nobody's time.
        start = time.perf_counter()
        value, steps = fit(z)
        seconds[name] = time.perf_counter() - start
        print(f"| {name} | {seconds[name]:.1f} | {value:.1f} | {steps} |", flush=True)
    ratio = seconds["statsmodels"] / seconds["kfjax"]
    print(
        f"\nkfjax is {ratio:.2f} times as fast (target {TARGET}"
        f"{'' if ratio >= TARGET else ', missed'}). statsmodels stops at the first small gain, and "
        "kfjax at the third in a row. statsmodels also learns the initial estimate, which raises "
        "its likelihood a little.\n"
    )


if __name__ == "__main__":
    main()
