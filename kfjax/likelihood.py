"""Gaussian, Student's t and Poisson densities, and Mahalanobis distances."""

import math
from collections.abc import Callable
from typing import Any, overload

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike, Diagonal
from kfjax._linalg import definite_ldl, identity, is_huge, solve_unit_lower

LOG_TWO_PI = math.log(2 * math.pi)
_GAMMA_STEPS = 16


def mahalanobis_squared(
    error: Float[ArrayLike, "*batch n"], cov: Float[ArrayLike, "*batch n n"] | Diagonal
) -> Float[Array, "*batch"]:
    """Return errorᵀ cov⁻¹ error (...), for an error (..., n) and a definite cov (..., n, n).

    Compare it with a chi-square quantile of n degrees of freedom to reject outliers.

    Example:
        >>> float(mahalanobis_squared([3.0, 4.0], np.eye(2)))
        25.0
    """
    return _evaluate(_mahalanobis, error, "cov", cov)


def gaussian_logpdf(
    error: Float[ArrayLike, "*batch n"], cov: Float[ArrayLike, "*batch n n"] | Diagonal
) -> Float[Array, "*batch"]:
    """Return the log-density (...) of N(0, cov) at an error (..., n). `cov` must be definite.

    Example:
        >>> round(float(gaussian_logpdf(0.0, 1.0)), 4)
        -0.9189
    """
    return _evaluate(_gaussian, error, "cov", cov)


def gaussian_pdf(
    error: Float[ArrayLike, "*batch n"], cov: Float[ArrayLike, "*batch n n"] | Diagonal
) -> Float[Array, "*batch"]:
    """Return the density (...) of N(0, cov) at `error`. In float32 it is 0 beyond about 13 sigma.

    Example:
        >>> round(float(gaussian_pdf(0.0, 1.0)), 4)
        0.3989
    """
    return jnp.exp(gaussian_logpdf(error, cov))


def student_t_logpdf(
    error: Float[ArrayLike, "*batch n"],
    scale: Float[ArrayLike, "*batch n n"] | Diagonal,
    dof: Float[ArrayLike, "*batch"],
) -> Float[Array, "*batch"]:
    """Return the log-density (...) of the multivariate t distribution, which has heavy tails.

    Args:
        error: Shape (..., n): the point minus the distribution's centre.
        scale: The definite scale matrix (..., n, n). For a `dof` above 2, the covariance is
            scale · dof / (dof − 2).
        dof: Shape (...): the degrees of freedom, above 0.

    Example:
        >>> round(float(jnp.exp(student_t_logpdf(0.0, 1.0, 1.0))), 4)  # Cauchy: 1 / π
        0.3183
    """
    return _evaluate(_student_t, error, "scale", scale, dof=(as_array("dof", dof), 0))


def poisson_logpmf(
    count: Float[ArrayLike, "*batch"], log_rate: Float[ArrayLike, "*batch"]
) -> Float[Array, "*batch"]:
    """Return the log-probability (...) of a Poisson count, given the logarithm of its rate.

    For the count z and log-rate s it is z s − eˢ − log z!, arranged to stay accurate for counts of
    millions, where those three terms cancel. It serves as the `log_density` of `laplace`.

    Example:
        >>> round(float(jnp.exp(poisson_logpmf(2, 0.0))), 4)
        0.1839
    """
    given = {"count": count, "log_rate": log_rate}
    return evaluate(_poisson, 1, {name: (as_array(name, x), 0) for name, x in given.items()})


def _poisson(faults: Faults, z: Array, s: Array) -> Array:
    """Return the Poisson log-probability of the count z, for the log-rate s.

    To keep its digits, it takes the rate relative to z + 1, and log z! from Stirling's series.
    """
    a = faults.nonnegative("count", z) + 1
    u = s - jnp.log(a)
    # The derivative of expm1 adds the 1 back, which would round a small rate away.
    excess = jnp.where(u < -1, jnp.exp(jnp.minimum(u, 0)) - 1, jnp.expm1(u))
    relative = z * jnp.where(z > 0, u, 0) - a * excess
    return relative - (jnp.log(a) + LOG_TWO_PI) / 2 - _stirling_error(a)


def _stirling_error(a: Array) -> Array:
    """Return log Γ(a) − (a − ½) log a + a − ½ log 2π, for an a ≥ 1."""
    x = a + jnp.arange(_GAMMA_STEPS, dtype=a.dtype)
    steps = ((x + 0.5) * jnp.log1p(1 / x) - 1).sum()
    return jnp.where(a < _GAMMA_STEPS, steps + _stirling(a + _GAMMA_STEPS), _stirling(a))


def _stirling(x: Array) -> Array:
    """Return log Γ(x) − (x − ½) log x + x − ½ log 2π, by Stirling's series.

    It is exact to rounding for x ≥ `_GAMMA_STEPS`.
    """
    r = 1 / x
    return r / 12 - r**3 / 360 + r**5 / 1260 - r**7 / 1680


def _evaluate(member: Callable[..., Array], error: Any, name: str, cov: Any, **more: Any) -> Array:
    cov = checks.noise(name, cov)
    n = checks.width(cov)
    error = checks.vector("error", error, n, checks.sized(name, cov))
    return evaluate(member, n, {"error": (error, 1), name: (cov, checks.own_axes(cov)), **more})


def distance_and_log_det(
    faults: Faults, error: Array, name: str, cov: Array | Diagonal
) -> tuple[Array, Array]:
    """Return errorᵀ cov⁻¹ error and log det cov, for one batch element.

    An infinite error, or a `cov` that isn't positive definite, is recorded in `faults` as a failed
    check. The message calls the covariance `name`.
    """
    faults.require(~jnp.isinf(error), "error must not be infinite")
    if isinstance(cov, Diagonal):
        independent, d = error, faults.covariance(name, cov, definite=True).variances
    else:
        L, d = definite_ldl(faults.covariance(name, cov, definite=True))
        independent = solve_unit_lower(L, error)
        eliminated = ~is_huge(d) | (jnp.tril(cov, -1) == 0).all(0)
        faults.require(eliminated, f"{name} has a variance too large to divide by")
    return ((independent * lax.rsqrt(d)) ** 2).sum(), jnp.log(d).sum()


@overload
def observed_block(error: Array, cov: Array, observed: Array) -> tuple[Array, Array]: ...


@overload
def observed_block(error: Array, cov: Diagonal, observed: Array) -> tuple[Array, Diagonal]: ...


def observed_block(error: Array, cov: Any, observed: Array) -> tuple[Array, Any]:
    """Return `error` and `cov` with the entries masked out where `observed` is False.

    Those errors become 0, and their rows and columns of `cov` become those of the identity. They
    then affect neither errorᵀ cov⁻¹ error nor log det cov. A `Diagonal` cov stays one.
    """
    error = jnp.where(observed, error, 0)
    if isinstance(cov, Diagonal):
        return error, Diagonal(jnp.where(observed, cov.variances, 1))
    return error, jnp.where(observed & observed[:, None], cov, identity(cov))


def observed_logpdf(
    faults: Faults, error: Array, name: str, cov: Array | Diagonal, observed: Array
) -> Array:
    """Return the log-density of N(0, cov) at `error`, over the entries where `observed` is True.

    It handles one batch element, and gives 0 if nothing is observed. Failed checks are recorded in
    `faults`, with messages that call the covariance `name`.
    """
    error, cov = observed_block(error, cov, observed)
    distance, log_det = distance_and_log_det(faults, error, name, cov)
    return -(distance + log_det + observed.sum() * LOG_TWO_PI).astype(log_det.dtype) / 2


def _mahalanobis(faults: Faults, error: Array, cov: Array | Diagonal) -> Array:
    return distance_and_log_det(faults, error, "cov", cov)[0]


def _gaussian(faults: Faults, error: Array, cov: Array | Diagonal) -> Array:
    distance, log_det = distance_and_log_det(faults, error, "cov", cov)
    return -(distance + log_det + len(error) * LOG_TWO_PI) / 2


def _student_t(faults: Faults, error: Array, scale: Array | Diagonal, dof: Array) -> Array:
    faults.require(faults.finite("dof", dof) > 0, "dof must be positive")
    distance, log_det = distance_and_log_det(faults, error, "scale", scale)
    n = len(error)
    return (
        _log_gamma_ratio(dof / 2, n / 2) - (t_tail(distance, dof, n) + log_det + n * LOG_TWO_PI) / 2
    )


def t_tail(distance: Array, dof: Array | float, n: Array | int) -> Array:
    """Return (dof + n) log(1 + distance / dof), for a squared Mahalanobis `distance`.

    In the n-dimensional t log-density, this term takes the place of the Gaussian's `distance`.
    """
    return (dof + n) * jnp.log1p(distance / dof)


def _log_gamma_ratio(a: Array, h: float) -> Array:
    """Return log(Γ(a + h) / (Γ(a) aʰ)).

    Stirling's series is evaluated at a + `_GAMMA_STEPS`, where it is exact to rounding. The
    recurrence Γ(x + 1) = x Γ(x) leads from there back to a.
    """
    far = a + _GAMMA_STEPS
    series = (far + h - 0.5) * jnp.log1p(h / far) - h + _stirling(far + h) - _stirling(far)
    steps = jnp.log1p(h / (a + jnp.arange(_GAMMA_STEPS, dtype=a.dtype))).sum()
    return series + h * jnp.log1p(_GAMMA_STEPS / a) - steps
