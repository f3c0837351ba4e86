"""Ellipses and ellipsoids that show a covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import standard_promotion
from kfjax._linalg import cancel, chi_square, matvec, reciprocal, root, semidefinite


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EllipseAxes:
    """The half lengths `major` and `minor`, and the major axis's `angle`, each of shape (...).

    The angle is in radians within ±π/2, from the first of `dims` towards the second.

    Example:
        >>> float(ellipse_axes([[4.0, 0.0], [0.0, 1.0]]).major)
        2.0
    """

    major: Float[Array, "*batch"]
    minor: Float[Array, "*batch"]
    angle: Float[Array, "*batch"]


@standard_promotion
def ellipse(
    cov: Float[ArrayLike, "*batch n n"],
    center: Float[ArrayLike, "*batch n"] | None = None,
    *,
    dims: Sequence[int] = (0, 1),
    sigma: Float[ArrayLike, "*batch"] | None = None,
    probability: Float[ArrayLike, "*batch"] | None = None,
    num: int = 100,
) -> Float[Array, "*batch num 2"]:
    """Return points (..., num, 2) around a covariance ellipse. The last point repeats the first.

    Args:
        cov: The whole state's covariance, (..., n, n). If singular, the ellipse may be flat.
        center: The whole state's mean, (..., n). By default zero.
        dims: The indices of the two states to show.
        sigma: The radius in standard deviations, (...). By default 1.
        probability: In place of `sigma`, the Gaussian's probability inside the ellipse.
        num: The number of points.

    Example:
        >>> ellipse([[4.0, 0.0], [0.0, 1.0]], [10.0, 0.0], sigma=3)[0].tolist()
        [16.0, 0.0]
    """
    circle = _circle(checks.count("num", num, least=2))
    return _mapped(circle, *_evaluate(_frame, 2, cov, center, dims, sigma, probability))


@standard_promotion
def ellipsoid(
    cov: Float[ArrayLike, "*batch n n"],
    center: Float[ArrayLike, "*batch n"] | None = None,
    *,
    dims: Sequence[int] = (0, 1, 2),
    sigma: Float[ArrayLike, "*batch"] | None = None,
    probability: Float[ArrayLike, "*batch"] | None = None,
    num: int = 24,
) -> Float[Array, "*batch num num 3"]:
    """Return a latitude-longitude grid of points (..., num, num, 3) on a covariance ellipsoid.

    It shows the three states `dims` of the whole state's `cov` and mean `center`, by default zero.
    Its radius is `sigma` standard deviations, by default 1, or the one that encloses `probability`.

    Example:
        >>> ellipsoid(np.eye(6), dims=(3, 4, 5), probability=0.95).shape
        (24, 24, 3)
    """
    circle = _circle(checks.count("num", num, least=2))
    polar = np.linspace(0, np.pi, num)[:, None, None]
    sphere = np.dstack([np.sin(polar) * circle, np.tile(np.cos(polar), (1, num, 1))])
    return _mapped(sphere, *_evaluate(_frame, 3, cov, center, dims, sigma, probability))


def ellipse_axes(
    cov: Float[ArrayLike, "*batch n n"],
    *,
    dims: Sequence[int] = (0, 1),
    sigma: Float[ArrayLike, "*batch"] | None = None,
    probability: Float[ArrayLike, "*batch"] | None = None,
) -> EllipseAxes:
    """Return the semi-axes and the angle, each (...), of the covariance ellipse of states `dims`.

    Its radius is `sigma` standard deviations, by default 1, or the one that encloses `probability`.
    The angle is the major axis's, in radians from the first of `dims` towards the second.

    Example:
        >>> axes = ellipse_axes([[5.0, 2.0], [2.0, 2.0]])
        >>> [round(float(x), 3) for x in (axes.major, axes.minor, axes.angle)]
        [2.449, 1.0, 0.464]
    """
    return _evaluate(_axes, 2, cov, None, dims, sigma, probability)


@jax.jit
def _mapped(points: Any, center: Array, C: Array) -> Array:
    """Return center + C p for every vector p along the last axis of `points`.

    For `points` (*grid, k), `center` (..., k) and C (..., k, k), the result is (..., *grid, k).
    """
    new = tuple(range(C.ndim - 2, C.ndim + points.ndim - 3))
    return jnp.expand_dims(center, new) + matvec(jnp.expand_dims(C, new), points.astype(C.dtype))


def _circle(num: int) -> np.ndarray:
    angles = 2 * np.pi * (np.arange(num) % (num - 1)) / (num - 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1)


def _evaluate(
    member: Any, rank: int, cov: Any, center: Any, dims: Any, sigma: Any, probability: Any
) -> Any:
    """Check an ellipse's or ellipsoid's arguments, and return `member`'s results over the batch.

    `member(faults, cov, center, sigma, probability, dims)` handles one batch element, and records
    failed checks in `faults`. A `sigma` of None reaches it as 1, and giving both `sigma` and
    `probability` raises. `rank` is the number of state indices that `dims` must hold: 2 or 3.
    """
    cov = checks.covariance("cov", cov)
    n = cov.shape[-1]
    if sigma is not None and probability is not None:
        raise ValueError("Give sigma or probability, but not both.")
    if center is not None:
        center = checks.vector("center", center, n, checks.sized("the whole state's cov", cov))
    operands = {
        "cov": (cov, 2),
        "center": (center, 1),
        "sigma": (as_array("sigma", 1 if sigma is None else sigma), 0),
        "probability": (None if probability is None else as_array("probability", probability), 0),
    }
    size = None if rank == 3 and probability is not None else n  # Only XLA has gamma functions.
    return evaluate(member, size, operands, dims=checks.indices("dims", dims, rank, n))


def _marginal(faults: Faults, cov: Array, dims: tuple[int, ...]) -> Array:
    """Return the block of `cov` for the states `dims`, having checked only that block."""
    return faults.covariance("cov", cov[np.ix_(dims, dims)])


def _radius(faults: Faults, sigma: Array, probability: Array | None, dof: int) -> Array:
    """Return the radius, in standard deviations, of a Gaussian's ellipsoid in `dof` dimensions.

    It is `sigma` if `probability` is None, and otherwise the square root of that quantile of the
    chi-square distribution. An argument out of range is recorded in `faults`.
    """
    if probability is None:
        return faults.nonnegative("sigma", sigma)
    p = faults.probability(probability)
    return jnp.sqrt(
        -2 * jnp.log1p(-p) if dof == 2 else chi_square.quantile(p.dtype.type(dof), p, 1 - p)
    )


def _frame(
    faults: Faults, cov: Array, center: Any, sigma: Array, probability: Any, dims: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return center[dims], and the matrix r C that maps the unit sphere onto the ellipsoid.

    C is the Cholesky factor of the block `dims` of `cov`. The radius r is `sigma`, or the one that
    encloses `probability` if that is given. A `center` of None means zero.
    """
    C = semidefinite.cholesky(_marginal(faults, cov, dims))
    shown = jnp.zeros_like(C[0]) if center is None else center[np.array(dims)]
    return faults.finite("center", shown), _radius(faults, sigma, probability, len(dims)) * C


def _axes(
    faults: Faults, cov: Array, _: None, sigma: Array, probability: Any, dims: tuple[int, ...]
) -> EllipseAxes:
    P = _marginal(faults, cov, dims)
    a, b, c = P[0, 0], P[0, 1], P[1, 1]
    total = a + c
    cos, sin = (a - c) * reciprocal(total), 2 * b * reciprocal(total)  # of twice the angle, scaled
    flatness = root(cos**2 + sin**2)
    major = root(total * (1 + flatness) / 2)
    # The minor axis comes from the determinant, since total · (1 − flatness) would cancel.
    minor = root(a) * reciprocal(major) * root(cancel(c, b * reciprocal(a) * b))
    angle = jnp.arctan2(sin, jnp.where(flatness > 0, cos, 1)) / 2
    radius = _radius(faults, sigma, probability, 2)
    return EllipseAxes(radius * major, radius * jnp.minimum(minor, major), angle)
