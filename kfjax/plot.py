"""Pictures of estimates and innovations. They need matplotlib: `pip install "kfjax[plot]"`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from kfjax import ellipses
from kfjax._calls import checks
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax.filters.methods.method import Innovation, gaussian_operand

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["ellipse", "ellipsoid", "innovations", "track"]


def _axes(ax: Any, projection: str | None = None) -> Any:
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
    """Draw the `kfjax.ellipse` of each covariance (..., n, n). `style` goes to `ax.plot`.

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
    """Draw the `kfjax.ellipsoid` of each covariance (..., n, n). `style` goes to `plot_surface`.

    Example:
        >>> ax = kfjax.plot.ellipsoid(np.diag([1.0, 4.0, 9.0]))
    """
    grids = ellipses.ellipsoid(
        cov, center, dims=dims, sigma=sigma, probability=probability, num=num
    )
    axes = _axes(ax, "3d")
    for grid in np.reshape(grids, (-1, num, num, 3)):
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
    """Draw the path of two states, with an ellipse at every so many steps.

    Args:
        estimate: Means (..., T, n) and covariances, such as a result's `.filtered`.
        z: Measured positions (..., T, 2), drawn as dots.
        truth: True states (..., T, n), drawn as a dashed line.
        style: Goes to `ax.plot`. The other arguments are those of `kfjax.ellipse`.

    Example:
        >>> ax = kfjax.plot.track(Gaussian([[0.0, 0.0], [3.0, 1.0]], np.eye(2)))
    """
    mean, cov = gaussian_operand("estimate", estimate).value
    if mean.ndim < 2:
        raise ValueError(f"estimate.mean must have shape (..., T, n), but has shape {mean.shape}.")
    outlines = ellipses.ellipse(cov, mean, dims=dims, sigma=sigma, probability=probability)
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


def innovations(
    innovation: Innovation, *, probability: float = 0.95, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """Draw one track's errors (T, m) in predicted standard deviations, over the steps.

    A well tuned filter has no trend here, and that `probability` of the points inside the band.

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
    scores = np.asarray(innovation.error) / np.sqrt(
        np.diagonal(np.asarray(innovation.cov), 0, 1, 2)
    )
    axes = _axes(ax)
    axes.axhspan(-bound, bound, color="gray", alpha=0.15)
    for j, column in enumerate(scores.T):
        axes.plot(column, **{"linestyle": "", "marker": ".", "label": f"z[{j}]", **style})
    axes.set(xlabel="step", ylabel="innovation / standard deviation")
    return axes


def _lines(axes: Any, points: Any, style: dict[str, Any]) -> Any:
    """Draw curves (..., points, 2) in one colour and with one label. Returns the last line."""
    line = None
    for curve in np.asarray(points).reshape(-1, *points.shape[-2:]):
        (line,) = axes.plot(*curve.T, **style)
        style = {**style, "label": None} | ({} if "c" in style else {"color": line.get_color()})
    return line
