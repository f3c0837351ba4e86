"""Pictures of estimates and innovations. They need matplotlib: `pip install "kfjax[plot]"`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax import diagnostics, ellipses
from kfjax._calls import checks
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax.filters.methods.method import Innovation, gaussian_operand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "ellipse", "ellipsoid", "innovations", "track"]


def _axes(ax: Any, projection: str | None = None) -> Any:
    """Return `ax`, or a new figure's axes if it is None. Raise if it lacks the `projection`."""
    if ax is not None:
        if projection and ax.name != projection:
            raise ValueError("ax must be 3D: make it with figure.add_subplot(projection='3d').")
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('kfjax.plot needs matplotlib: pip install "kfjax[plot]"') from error
    return pyplot.figure().add_subplot(projection=projection)


def ellipse(
    cov: ArrayLike,
    center: ArrayLike | None = None,
    *,
    dims: Sequence[int] = (0, 1),
    sigma: ArrayLike | None = None,
    probability: ArrayLike | None = None,
    num: int = 100,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the confidence ellipse of each covariance (..., n, n), and return the axes.

    It shows the states `dims` about the mean `center` (..., n), through `num` points. Its radius is
    `sigma` standard deviations, by default 1, or the one that encloses `probability`. It is drawn
    on `ax`, by default in a new figure, and `style` goes to `ax.plot`.

    Example:
        >>> ax = kfjax.plot.ellipse([[2.0, 1.0], [1.0, 2.0]], probability=0.9, color="red")
    """
    points = ellipses.ellipse(cov, center, dims=dims, sigma=sigma, probability=probability, num=num)
    axes = _axes(ax)
    _lines(axes, points, style)
    return axes


def ellipsoid(
    cov: ArrayLike,
    center: ArrayLike | None = None,
    *,
    dims: Sequence[int] = (0, 1, 2),
    sigma: ArrayLike | None = None,
    probability: ArrayLike | None = None,
    num: int = 24,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the confidence ellipsoid of each covariance (..., n, n), and return the 3D axes.

    It shows the states `dims` about the mean `center` (..., n), on a `num` by `num` grid. Its
    radius is `sigma` standard deviations, by default 1, or the one that encloses `probability`. It
    is drawn on `ax`, by default in a new figure, and `style` goes to `ax.plot_surface`.

    Example:
        >>> ax = kfjax.plot.ellipsoid(np.diag([1.0, 4.0, 9.0]))
    """
    grids = ellipses.ellipsoid(
        cov, center, dims=dims, sigma=sigma, probability=probability, num=num
    )
    axes = _axes(ax, "3d")
    for grid in np.reshape(np.asarray(grids), (-1, num, num, 3)):
        axes.plot_surface(*np.asarray(grid).T, **{"alpha": 0.3, **style})
    return axes


def track(
    estimate: Gaussian,
    z: ArrayLike | None = None,
    *,
    truth: ArrayLike | None = None,
    dims: Sequence[int] = (0, 1),
    sigma: ArrayLike | None = None,
    probability: ArrayLike | None = None,
    every: int = 1,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the estimated path with its covariance ellipses, and return the axes.

    Args:
        estimate: Means (..., T, n) and covariances, such as a result's `.filtered`. A step whose
            position has an infinite variance is left out.
        z: Measured positions (..., T, 2), drawn as dots.
        truth: True states (..., T, n), drawn as a dashed line.
        dims: The indices of the two states to show.
        sigma: The ellipses' radius in standard deviations. By default 1.
        probability: In place of `sigma`, the probability inside each ellipse.
        every: The number of steps from one ellipse to the next.
        ax: The axes to draw on. By default those of a new figure.
        style: Options of `ax.plot` for the estimated path.

    Example:
        >>> ax = kfjax.plot.track(Gaussian([[0.0, 0.0], [3.0, 1.0]], np.eye(2)))
    """
    mean, cov = map(np.asarray, gaussian_operand("estimate", estimate).value)
    if mean.ndim < 2:
        raise ValueError(f"estimate.mean must have shape (..., T, n), but has shape {mean.shape}.")
    # A step whose position is still unknown, as after a diffuse start, is left out.
    chosen = list(checks.indices("dims", dims, 2, mean.shape[-1]))
    unknown = np.isinf(cov.diagonal(0, -2, -1)[..., chosen]).any(-1)[..., None, None]
    known = np.where(unknown, 0, cov)
    points = ellipses.ellipse(known, mean, dims=dims, sigma=sigma, probability=probability)
    outlines, mean = np.where(unknown, np.nan, points), np.where(unknown[..., 0], np.nan, mean)
    axes = _axes(ax)
    color = _lines(axes, mean[..., np.array(dims)], style).get_color()
    shown = outlines[..., :: checks.count("every", every), :, :]
    _lines(axes, shown, {"color": color, "linewidth": 0.7, "alpha": 0.6})
    if z is not None:
        dots = {"color": "gray", "linestyle": "", "marker": ".", "markersize": 3}
        _lines(axes, checks.matrix("z", z, None, 2, "dims"), dots)
    if truth is not None:
        path = checks.matrix("truth", truth, None, mean.shape[-1], "estimate")[..., np.array(dims)]
        _lines(axes, path, {"color": "black", "linestyle": "--", "linewidth": 0.8})
    return axes


def band(
    estimate: Gaussian,
    times: Any = None,
    *,
    dim: int = 0,
    probability: float = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """Draw the mean of one entry over time, with a band where that is finite, and return the axes.

    Args:
        estimate: Means (..., T, n) and covariances, such as `.smoothed` or a forecast's `.z`.
        times: The horizontal axis: T numbers, dates or pandas periods. By default 0 to T − 1.
        dim: The index of the entry to draw.
        probability: The probability inside the band, which is the entry's `kfjax.interval`.
        ax: The axes to draw on. By default those of a new figure.
        style: Options of `ax.plot` for the mean.

    Example:
        >>> ax = kfjax.plot.band(Gaussian([[1.0], [3.0]], 0.25), [2025, 2026], label="level")
    """
    low, high = map(np.asarray, diagnostics.interval(estimate, probability))
    if low.ndim < 2 or not 0 <= checks.count("dim", dim, 0) < low.shape[-1]:
        raise ValueError(
            f"estimate.mean must have shape (..., T, n) with n above dim = {dim}, "
            f"but has shape {low.shape}."
        )
    steps = low.shape[-2]
    times = np.arange(steps) if times is None else times
    if str(getattr(times, "dtype", "")).startswith("period"):
        times = getattr(times, "dt", times).to_timestamp()
    if np.shape(times) != (steps,):
        raise ValueError(
            f"times must have the estimate's {steps} steps, but has shape {np.shape(times)}."
        )
    means, axes = np.broadcast_to(checks.vector("mean", estimate[0]), low.shape), _axes(ax)
    paths = np.where(np.isfinite(low), [means, low, high], np.nan)[..., dim].reshape(3, -1, steps)
    for mean, *bounds in zip(*paths):
        (line,) = axes.plot(times, mean, **style)
        axes.fill_between(times, *bounds, color=line.get_color(), alpha=0.25, linewidth=0)
        style = {**style, "label": None}
    return axes


def innovations(
    innovation: Innovation, *, probability: float = 0.95, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Plot one track's innovations (T, m) over time, divided by their standard deviations.

    For a well tuned filter the points show no trend, and the fraction `probability` of them lies
    inside the shaded band. `style` goes to `ax.plot`. Return `ax`, by default a new figure's axes.

    Example:
        >>> result = run_filter(LinearModel(1.0, 1.0, 1.0, 1.0), Gaussian(0.0, 1.0), [1.0, 0.5])
        >>> ax = kfjax.plot.innovations(result.innovation)
    """
    if not isinstance(innovation, Innovation) or innovation.error.ndim != 2:
        raise ValueError(
            "innovation must be the .innovation of one track's result, with errors (T, m). "
            "Pick one from a batch with jax.tree.map(lambda x: x[i], innovation)."
        )
    if not 0 < probability < 1:
        raise ValueError(f"probability must be above 0 and below 1, but is {probability}.")
    bound = NormalDist().inv_cdf((1 + probability) / 2)
    scores = np.asarray(innovation.error) / np.sqrt(np.asarray(innovation.variances))
    axes = _axes(ax)
    axes.axhspan(-bound, bound, color="gray", alpha=0.15)
    for j, column in enumerate(scores.T):
        axes.plot(column, **{"linestyle": "", "marker": ".", "label": f"z[{j}]", **style})
    axes.set(xlabel="step", ylabel="innovation / standard deviation")
    return axes


def _lines(axes: Any, points: Any, style: dict[str, Any]) -> Any:
    """Draw curves (..., points, 2) in one colour and with one label, and return the last line.

    `style` goes to `axes.plot`.
    """
    line = None
    for curve in np.asarray(points).reshape(-1, *points.shape[-2:]):
        (line,) = axes.plot(*curve.T, **style)
        style = {**style, "label": None} | ({} if "c" in style else {"color": line.get_color()})
    return line
