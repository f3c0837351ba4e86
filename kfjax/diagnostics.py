"""Confidence intervals, and tests of whether a filter's errors agree with its covariances."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import Operand, evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.types import ArrayLike, Diagonal, Gaussian, variances_of
from kfjax._linalg import chi_square, diagonal, epsilon, root
from kfjax.filters.methods.state import Innovation, gaussian_operand
from kfjax.likelihood import distance_and_log_det, observed_block


@shortcut()
def nees(
    truth: Float[ArrayLike, "*batch n"],
    estimate: Gaussian,
    *,
    residual: Callable[[Array, Array], ArrayLike] | None = None,
) -> Float[Array, "*batch"]:
    """Return the normalized estimation error squared (...), given the true states (..., n).

    The NEES is eᵀ P⁻¹ e for the estimate's covariance P and e = truth − mean. For a consistent
    filter it is chi-square with n degrees of freedom. For states that hold angles, `residual(a, b)`
    replaces a − b, and gets one state vector at a time. For a filter that was given a `space`, give
    `space.residual`.

    Example:
        >>> float(nees([3.0], Gaussian([1.0], [[4.0]])))
        1.0
    """
    if residual is None:
        mean, cov = gaussian_operand("estimate", estimate).value
    else:
        mean, cov = checks.pair("estimate", estimate)
        mean, cov = checks.vector("estimate.mean", mean), checks.covariance("estimate.cov", cov)
    n, operand = mean.shape[-1], Operand(Gaussian(mean, cov), [1, 2])
    operands = {"truth": (checks.vector("truth", truth, n, "estimate"), 1), "estimate": operand}
    if residual is None:
        return evaluate(_nees, n, operands)
    function, match = checks.function("residual", residual), checks.sized("estimate.cov", cov)
    own = checks.vector_valued("residual", function, cov.shape[-1], match)
    return evaluate(partial(_nees, residual=own), n, operands, functions=True)


def _nees(faults: Faults, truth: Array, estimate: Gaussian, residual: Any = jnp.subtract) -> Array:
    return distance_and_log_det(
        faults, residual(truth, estimate.mean), "estimate.cov", estimate.cov
    )[0]


@shortcut()
def nis(innovation: Innovation) -> Float[Array, "*batch"]:
    """Return the normalized innovation squared (...), yᵀ S⁻¹ y over the observed entries.

    Here y is the innovation's error and S its covariance. The NIS needs no ground truth. For a
    consistent filter it is chi-square with `innovation.observed.sum(-1)` degrees of freedom, so it
    is 0 where all of z is missing. Entries of infinite variance, after a diffuse start, count as
    missing.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 2.0)
        >>> nis(run_filter(unit, Gaussian(0.0, 1.0), [2.0, np.nan]).innovation).tolist()
        [1.0, 0.0]
    """
    if as_innovation(innovation).distance is not None:
        return innovation.distance  # type: ignore[return-value]
    operands = innovation_operands(innovation)
    return evaluate(_nis, operands["error"].value.shape[-1], operands)


def as_innovation(value: Any) -> Innovation:
    if not isinstance(value, Innovation):
        raise ValueError(
            "innovation must be the .innovation of a result or an update, "
            f"but is {type(value).__name__}."
        )
    return value


def innovation_operands(innovation: Innovation) -> dict[str, Operand]:
    """Return an innovation's "error", "cov" and "observed" by name, with their shapes checked.

    Each is an `Operand`: the value, and how many of its last axes aren't batch axes. "cov" is a
    `Diagonal` if the innovation holds only variances.
    """
    cov: Any = innovation.cov
    if cov is None:
        cov = checks.noise("innovation.diagonal", Diagonal(innovation.variances))
    else:
        cov = checks.covariance("innovation.cov", cov)
    error = checks.vector("innovation.error", innovation.error, checks.width(cov), "its cov")
    return {
        "error": Operand(error, 1),
        "cov": Operand(cov, checks.own_axes(cov)),
        "observed": Operand(jnp.asarray(innovation.observed), 1),
    }


def _nis(faults: Faults, error: Array, cov: Array, observed: Array) -> Array:
    error, cov = observed_block(error, cov, observed & (diagonal(cov) != jnp.inf))
    return distance_and_log_det(faults, error, "innovation.cov", cov)[0]


def chi2_interval(
    dof: Float[ArrayLike, "*batch"],
    *,
    probability: Float[ArrayLike, "*batch"] = 0.95,
    samples: Float[ArrayLike, "*batch"] = 1,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Return bounds (lower, upper), each (...), on the mean of independent chi-square values.

    The mean of `samples` values with `dof` degrees of freedom each lies between them with that
    `probability`, and falls outside on either side equally often.

    Example:
        >>> [round(float(bound), 2) for bound in chi2_interval(4, samples=100)]
        [3.46, 4.57]
    """
    given = {"dof": dof, "probability": probability, "samples": samples}
    return evaluate(_interval, None, {name: (as_array(name, x), 0) for name, x in given.items()})


def _interval(
    faults: Faults, dof: Array, probability: Array, samples: Array
) -> tuple[Array, Array]:
    faults.require(faults.finite("dof", dof) > 0, "dof must be positive")
    faults.require(faults.finite("samples", samples) > 0, "samples must be positive")
    tail = (1 - faults.probability(probability)) / 2
    tails = jnp.stack([tail, 1 - tail])
    lower, upper = chi_square.quantile(dof * samples, tails, tails[::-1]) / samples
    return lower, upper


def interval(
    gaussian: Gaussian, probability: Float[ArrayLike, "*batch"] | float = 0.95
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch n"]]:
    """Return the central interval (low, high) that holds each entry with the given probability.

    The bounds have the shape of the mean. They are infinite for an entry of infinite variance, such
    as a diffuse state.

    Example:
        >>> [round(float(x[0]), 2) for x in interval(Gaussian(10.0, 4.0))]
        [6.08, 13.92]
    """
    mean, cov = checks.pair("gaussian", gaussian)
    cov = checks.noise("gaussian.cov", cov)
    mean = checks.vector(
        "gaussian.mean", mean, checks.width(cov), checks.sized("gaussian.cov", cov)
    )
    operands = {
        "gaussian.mean": (mean, 1),
        "gaussian.cov": (cov, checks.own_axes(cov)),
        "probability": (as_array("probability", probability), 0),
    }
    return evaluate(_bounds, None, operands)


def _bounds(faults: Faults, mean: Array, cov: Any, p: Array) -> tuple[Array, Array]:
    variances = variances_of(cov)
    finite = jnp.where(variances < jnp.inf, variances, 0)
    # A filter can leave a variance that should be zero a little below it.
    least = -(epsilon(mean) ** 0.5) * finite.max()
    faults.require(variances >= least, "gaussian.cov has a negative variance, or NaN")
    margin = -ndtri((1 - faults.probability(p)) / 2) * root(finite)
    margin = jnp.where(variances < jnp.inf, margin, jnp.inf)
    return faults.finite("gaussian.mean", mean) - margin, mean + margin
