"""The README's picture of the speed."""

from pathlib import Path

from matplotlib.figure import Figure

PATH = Path(__file__).parents[1] / "docs/images/speed.png"

# For each row of the races that the picture shows, what it covers.
HEADLINES = {
    "compiled EKF, jax.numpy": "your own extended filter, 2,000 tracks",
    "gradient, 2,000 tracks": "gradient, 2,000 tracks with a model each",
    "likelihood, 2,000 tracks": "likelihood, 2,000 tracks with a model each",
    "shared model": "likelihood, 2,000 tracks with one model",
    "15 states": "likelihood, 15 states, a model for each track",
    "bootstrap filter": "one particle filter of 100,000 particles",
    "smoothing 200×50": "smoother, one track with 200 states",
}


def draw(ratios):
    """Draw how many times as fast as the fastest peer kfjax is, as bars from 1."""
    values = [ratios[name] for name in HEADLINES]
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="times as fast as the fastest peer")
    colors = ["C0" if x >= 1 else "C3" for x in values]
    bars = ax.barh(list(HEADLINES.values()), [x - 1 for x in values], left=1, color=colors)
    ax.bar_label(bars, [f"{x:.0f}" if x >= 10 else f"{x:.2g}" for x in values], padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_xticks([1, 10, 100], ["1", "10", "100"])
    ax.set_xlim(0.3, 2 * max(values))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(PATH, dpi=100)
