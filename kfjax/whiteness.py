"""Whether a filter's innovations are white noise, as they are if its model is right."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import Operand, evaluate
from kfjax._calls.faults import INDEFINITE, Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.types import Diagonal
from kfjax._compiler import standard_promotion
from kfjax._linalg import diagonal, epsilon, is_positive, ldl, ratio, root, solve_unit_lower
from kfjax.diagnostics import as_innovation, innovation_operands
from kfjax.filters.methods.state import Innovation
from kfjax.likelihood import observed_block

# A conditional variance of this many roundings of the entry's own variance is right to 1%.
_FEWEST_ROUNDINGS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LjungBox:
    """The result of `ljung_box`, for each of the m entries of z.

    Attributes:
        statistic: Shape (..., m). For white noise it is chi-square, with a degree of freedom for
            each lag.
        p_value: Shape (..., m): the probability that white noise gives a larger statistic.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> ljung_box(run_filter(unit, diffuse(1), np.arange(9.0)).innovation, 2).p_value.shape
        (1,)
    """

    statistic: Float[Array, "*batch m"]
    p_value: Float[Array, "*batch m"]


@shortcut()
def standardized(innovation: Innovation) -> Float[Array, "*batch m"]:
    """Return the whitened innovations C⁻¹ e, with C the Cholesky factor of their covariance.

    If the model is right they are independent and standard normal, and their squares sum to the
    `nis`. An entry is NaN where z is missing. So is one without a finite variance of its own, as
    after a diffuse start, or where earlier entries of z fix it to within rounding.

    With a `Diagonal` R, the innovation holds only variances. Each entry is then divided by its own
    deviation, so the entries of one step may be correlated, though different steps aren't.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 2.0)
        >>> standardized(run_filter(unit, Gaussian(0.0, 1.0), [3.0, np.nan]).innovation).tolist()
        [[1.5], [nan]]
    """
    operands = innovation_operands(as_innovation(innovation))
    return evaluate(_standardized, operands["error"].value.shape[-1], operands)


def _standardized(faults: Faults, error: Array, cov: Array | Diagonal, observed: Array) -> Array:
    if isinstance(cov, Diagonal):
        observed &= cov.variances != jnp.inf
        error, variances = jnp.where(observed, error, 0), jnp.where(observed, cov.variances, 1)
        floors = jnp.zeros_like(variances)
    else:
        observed &= diagonal(cov) != jnp.inf
        error, S = observed_block(error, cov, observed)
        floors = _FEWEST_ROUNDINGS * epsilon(S) * abs(diagonal(S))
        L, variances = ldl(S, floors)
        error = solve_unit_lower(L, error)
    faults.finite("innovation.error", error)
    faults.require(variances >= -floors, INDEFINITE.format("innovation.cov"))
    defined = observed & is_positive(variances - floors)
    return jnp.where(defined, ratio(error, root(variances)), jnp.nan)


@standard_promotion
def ljung_box(innovation: Innovation, lags: int) -> LjungBox:
    """Test each entry of a run's `standardized` innovations (..., T, m) for autocorrelation.

    A small p-value says that the filter leaves structure in its errors: the model lacks a state,
    or Q is wrong relative to R. For n values, with the autocorrelation ρ_k from n_k pairs at lag k,

        statistic = n (n + 2) Σ ρ_k² / n_k   over k from 1 to `lags`.

    Without gaps n_k = n − k, as in statsmodels' `acorr_ljungbox`. A lag without any pair doesn't
    count, so a track with a single measurement has the statistic 0 and the p-value 1.

    Example:
        >>> level = LinearModel(F=1.0, Q=0.0, H=1.0, R=1.0)
        >>> result = run_filter(level, diffuse(1), np.sin(np.arange(100) / 5))
        >>> bool(ljung_box(result.innovation, 5).p_value[0] < 1e-6)
        True
    """
    each_step = innovation_operands(as_innovation(innovation))
    each_step["log_likelihood"] = Operand(as_array("log_likelihood", innovation.log_likelihood), 0)
    batch = checks.broadcast({name: x.batch(name) for name, x in each_step.items()})
    if not batch:
        raise ValueError("innovation must be a run's, with errors (..., T, m), but is one step's.")
    if (lags := checks.count("lags", lags)) >= batch[-1]:
        raise ValueError(f"lags must be below the {batch[-1]} steps, but is {lags}.")

    def over_time(operand: Operand) -> Operand:
        (axes,) = operand.counts()
        whole = jax.tree.map(
            lambda x: jnp.broadcast_to(x, batch + x.shape[x.ndim - axes :]), operand.value
        )
        return Operand(whole, axes + 1)

    operands = {name: over_time(x) for name, x in each_step.items()}
    return evaluate(_ljung_box, None, operands, lags=lags)


def _ljung_box(
    faults: Faults, errors: Array, cov: Any, observed: Array, log_likelihoods: Array, lags: int
) -> LjungBox:
    # A run with a bad value is all NaN, which must not pass for a track without measurements.
    faults.require(~jnp.isnan(log_likelihoods), "innovation is from a run with a bad value")
    errors = faults.vmap(errors.shape[1], _standardized, errors, cov, observed, time=True)
    errors, present = jnp.where(jnp.isnan(errors), 0, errors), ~jnp.isnan(errors)
    n = present.sum(0).astype(errors.dtype)
    centred = jnp.where(present, errors - ratio(errors.sum(0), n), 0)

    def at_lag(k: Array) -> tuple[Array, Array]:
        paired = present & jnp.roll(present, k, 0) & (jnp.arange(len(errors)) >= k)[:, None]
        products = jnp.where(paired, centred * jnp.roll(centred, k, 0), 0)
        return products.sum(0), paired.sum(0).astype(errors.dtype)

    products, pairs = lax.map(at_lag, jnp.arange(1, lags + 1))
    correlations = ratio(products, (centred**2).sum(0))
    statistic = n * (n + 2) * ratio(correlations**2, pairs).sum(0)
    dof = jnp.maximum((pairs > 0).sum(0), 1).astype(errors.dtype)
    tail = gammaincc(dof / 2, jnp.where(statistic > 0, statistic, 1) / 2)
    return LjungBox(statistic, jnp.where(statistic > 0, tail, 1))
