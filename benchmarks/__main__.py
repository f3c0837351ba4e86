"""Usage: python -m benchmarks [words], to run only the rows whose names hold one of the words.

An x stands for ×, as in 200x50. The word "shapes" stands for all rows of shapes.py.
"""

import os
import platform
import sys
from functools import partial

import jax

from benchmarks import (
    by_hand,
    compiling,
    first_answer,
    fitting,
    linear,
    live,
    long_series,
    navigation,
    non_gaussian,
    nonlinear,
    nowcasting,
    online,
    own_filters,
    peers_compiled,
    picture,
    scaling,
    seasonal_arima,
    shapes,
    slam,
    timing,
    toolbox,
    tracking,
)

# For each row: how many times as fast as the fastest peer kfjax aims to be, and the race.
ROWS = {
    "likelihood, 2,000 tracks": (60, partial(linear.likelihood, (2000,), 200)),
    "likelihood, 4,096 tracks": (50, partial(linear.likelihood, (4096,), 128)),
    "gradient, 2,000 tracks": (60, partial(linear.likelihood, (2000,), 100, gradient=True)),
    "own scan under vmap": (15, partial(linear.likelihood, (2000,), 200, own_scan=True)),
    "run_filter": (20, partial(linear.all_outputs, 2000, 100)),
    "run_smoother": (20, partial(linear.smoother, 2000, 100)),
    "Extended": (20, partial(nonlinear.radar, 2000, 100, unscented=False)),
    "Unscented": (20, partial(nonlinear.radar, 2000, 100, unscented=True)),
    "shared model": (5, partial(linear.likelihood, (2000,), 200, shared=True)),
    "shared model, gradient": (
        5,
        partial(linear.likelihood, (2000,), 100, shared=True, gradient=True),
    ),
    "one track": (1.2, partial(linear.likelihood, (), 20_000)),
    "one track, gradient": (1.2, partial(linear.likelihood, (), 20_000, gradient=True)),
    "9 states": (12, partial(linear.likelihood, (1000,), 100, 9, 3)),
    "15 states": (6, partial(linear.likelihood, (500,), 100, 15, 3)),
    "15 states, form ud": (1, partial(linear.likelihood, (500,), 100, 15, 3, form="ud")),
    "15 states, smoother": (1, partial(linear.smoother, 500, 40, 15, 3)),
    "32 states": (1.5, partial(linear.likelihood, (200,), 50, 32, 8)),
    "one seasonal track": (3, partial(linear.seasonal, 5000)),
    "inertial, 1,000 tracks": (5, partial(navigation.inertial, (1000,), 100)),
    "inertial, one track": (3, partial(navigation.inertial, (), 10_000)),
    "SLAM, 303 states": (1.5, partial(slam.race, 150, 200)),
    "tracker's frame": (1, tracking.frame),
    "expm 4×4": (20, partial(toolbox.expm, 10_000, 4)),
    "expm 9×9": (2, partial(toolbox.expm, 10_000, 9)),
    "gaussian_logpdf": (30, partial(toolbox.logpdf, 100_000, 3)),
    "draw_gaussian": (3, partial(toolbox.draws, 100_000, 4)),
    "resample": (2, partial(toolbox.resampling, 10**6)),
    "bootstrap filter": (4, partial(non_gaussian.bootstrap, 10**5, 20)),
    "particle smoother": (3, partial(non_gaussian.smoother, 10**4, 100)),
    "200 particle filters": (3, partial(non_gaussian.batch, 200, 1000, 50)),
    "200 particle filters, volatility": (3, partial(non_gaussian.volatility, 200, 1000, 50)),
    **own_filters.ROWS,
    **peers_compiled.ROWS,
    **long_series.ROWS,
    **shapes.ROWS,
}
REPORTS = {
    "by hand": by_hand.report,
    "online": online.report,
    "live, 4 states": live.report_linear,
    "live, inertial": live.report_inertial,
    "live, particles": live.report_particles,
    "IMM and gate": tracking.report,
    "laplace": non_gaussian.report_laplace,
    "fitting": fitting.report,
    "airline": seasonal_arima.report,
    "nowcast": nowcasting.report,
    "compiling": compiling.report,
    "demo": first_answer.report_demo,
    "value_and_grad": first_answer.report_value,
    "scaling": scaling.report,
    "scaling, particles": scaling.report_particles,
    "scaling, Diagonal": scaling.report_sensors,
}


def main(words):
    def wanted(name):
        if not words or ("shapes" in words and name in shapes.ROWS):
            return True
        return any(word in name or word in name.replace("×", "x") for word in words)

    device = jax.devices()[0].device_kind
    print(
        f"jax {jax.__version__}, Python {platform.python_version()}, "
        f"{device}, {os.cpu_count()} cores\n"
    )
    print("| work | times as fast | target | ns per item |\n|---|---|---|---|")
    ratios = {}
    for name in filter(wanted, ROWS):
        target, race = ROWS[name]
        times = timing.run(race())
        ratio = ratios[name] = (
            min(t for peer, t in times.items() if peer != "kfjax") / times["kfjax"]
        )
        details = ", ".join(f"{who} {t:.1f}" for who, t in times.items())
        verdict = "" if ratio >= target else ", missed"
        print(
            f"| {name} | {ratio:.{1 if ratio >= 2 else 2}f} | {target}{verdict} | {details} |",
            flush=True,
        )
    print()
    if ratios.keys() >= picture.HEADLINES.keys() and jax.default_backend() == "cpu":
        picture.draw(ratios)
    for name in filter(wanted, REPORTS):
        REPORTS[name]()


main(sys.argv[1:])
