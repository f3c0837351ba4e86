"""Fit a local level model to the Nile's yearly flow at Aswan, 1871 to 1970, and smooth it.

The series comes with statsmodels. Durbin and Koopman's variances for it are 15099 (measurement)
and 1469.1 (level). Usage: python nile.py [picture.png]
"""

import sys

import jax.numpy as jnp
from matplotlib import pyplot
from statsmodels.datasets import nile

import kfjax


def run(function, log_variances, flow):
    noise, level = jnp.exp(log_variances)
    model, initial = kfjax.series.combine(kfjax.series.trend(level), noise=noise)
    return function(model, initial, flow, predict_first=False)  # The first level is `diffuse`.


def objective(log_variances, flow):
    return run(kfjax.log_likelihood, log_variances, flow)


def main(picture="nile.png"):
    table = nile.load_pandas().data
    flow, years = table["volume"].to_numpy(), table["year"].to_numpy()

    best = kfjax.fit(objective, jnp.zeros(2), args=(flow,)).params
    variances = jnp.exp(best)
    errors = variances * kfjax.standard_errors(objective, best, args=(flow,))  # d eˣ = eˣ dx
    for name, variance, error in zip(["measurement", "level"], variances, errors):
        print(f"{name} variance {variance:.1f} ± {error:.0f}")

    mean, cov = run(kfjax.run_smoother, best, flow).smoothed
    level, margin = mean[:, 0], 1.96 * jnp.sqrt(cov[:, 0, 0])
    ax = pyplot.figure(figsize=(8, 3.5), layout="constrained").add_subplot()
    ax.plot(years, flow, ".", color="gray", label="measured")
    ax.plot(years, level, label="smoothed level, with its 95% band")
    ax.fill_between(years, level - margin, level + margin, alpha=0.2)
    ax.set(xlabel="year", ylabel="flow (10⁸ m³)")
    ax.legend()
    ax.figure.savefig(picture, dpi=100)
    print(f"Saved {picture}")
    return variances, errors


if __name__ == "__main__":
    main(*sys.argv[1:])
