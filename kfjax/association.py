"""Data association: the best assignment of detections to tracks, or each pair's probability."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from kfjax._calls import checks
from kfjax._calls.convert import as_array
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._linalg import epsilon, inverse, pairings, ratio
from kfjax._linalg.double_word import DoubleWord
from kfjax._linalg.fixed_point import fixed_point
from kfjax._linalg.matching import NONE, match

_MOST_ROUNDS = 1000


def assign(
    cost: Float[ArrayLike, "*batch N D"],
    *,
    unassigned_cost: Float[ArrayLike, "*batch N"] | float | None = None,
) -> Int32[Array, "*batch N"]:
    """Pair rows with columns at the least total cost, as `scipy.optimize.linear_sum_assignment`.

    Args:
        cost: Shape (..., N, D): the cost of pairing row i, such as a track, with column j, such as
            a detection. N or D may be 0. `inf` or NaN forbids a pair, so padding with those keeps
            the shape the same in every frame.
        unassigned_cost: What a row costs if it is left out: a scalar, or (..., N). No pair that
            costs more is made, so it serves as a gate. None, like `inf`, makes as many pairs as
            possible, and the cheapest such.

    Returns:
        Shape (..., N): each row's column, or −1 if it has none. A cost of −inf, or a NaN
        `unassigned_cost`, raises. Under `jit`, that batch element is −1 throughout instead.

    Example:
        >>> cost = [[1.0, 2.0], [2.0, 9.0], [np.inf, 8.0]]
        >>> assign(cost).tolist()
        [1, 0, -1]
        >>> assign(cost, unassigned_cost=1.5).tolist()
        [0, -1, -1]
    """
    cost = _pairs("cost", cost)
    rows = cost.shape[-2]
    unassigned = as_array(
        "unassigned_cost", jnp.inf if unassigned_cost is None else unassigned_cost
    )
    if unassigned.shape[-1:] not in ((), (1,), (rows,)):
        raise ValueError(
            f"unassigned_cost must be a scalar or have shape (..., {rows}) to match the rows of "
            f"{checks.sized('cost', cost)}, but has shape {unassigned.shape}."
        )
    operands = {"cost": (cost, 2), "unassigned_cost": (unassigned, min(unassigned.ndim, 1))}
    return evaluate(_assign, max(cost.shape[-2:]), operands)


def association_probabilities(
    log_ratios: Float[ArrayLike, "*batch N D"],
) -> Float[Array, "*batch N D"]:
    """Return the probability (..., N, D) that track i made detection j, under one-to-one pairing.

    These are the weights of joint probabilistic data association. One minus a row's sum is the
    probability that the track was missed, and one minus a column's sum, that the detection is
    clutter.

    They are exact for every cluster of up to 8 tracks that compete for detections, and for up to 8
    detections in all. The exact sum grows exponentially, so a larger cluster gets belief
    propagation, which is too sure of the likeliest pairing where tracks share several detections.

    Args:
        log_ratios: Shape (..., N, D): the log of how much likelier it is that track i made
            detection j than that i was missed and j is clutter. −inf or NaN forbids the pair.

    Example:
        >>> p = association_probabilities(np.log([[1.0, 2.0]]))
        >>> np.round(np.float64(p), 4).tolist()
        [[0.25, 0.5]]
    """
    log_ratios = _pairs("log_ratios", log_ratios)
    return evaluate(_probabilities, max(log_ratios.shape[-2:]), {"log_ratios": (log_ratios, 2)})


def _pairs(name: str, value: Any) -> Array:
    """Return `value` as an array (..., N, D) of tracks by detections, where N or D may be 0.

    Errors call it `name`. A scalar becomes (1, 1).
    """
    array = as_array(name, value)
    if array.ndim > 1:
        return array
    return checks.matrix(name, array, hint="For a single track, give a row: shape (1, D).")


def _assign(faults: Faults, cost: Array, unassigned: Array) -> Array:
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in cost.shape)
    faults.require(unassigned > -jnp.inf, "unassigned_cost must not be NaN or -inf")
    if cost.size == 0:
        return jnp.full_like(rows, NONE)
    faults.require(cost != -jnp.inf, "cost must not hold -inf (+inf or NaN forbids a pair)")
    cost = jnp.where(jnp.isfinite(cost) & (faults.bits == 0), cost, jnp.inf)
    unassigned = jnp.broadcast_to(jnp.where(faults.bits == 0, unassigned, 0), rows.shape)
    owners = match(*lax.stop_gradient((cost, unassigned))).owners
    return jnp.where(owners == rows[:, None], columns, NONE).max(1)


def _probabilities(faults: Faults, log_ratios: Array) -> Array:
    if log_ratios.size == 0:
        return log_ratios
    faults.require(
        log_ratios != jnp.inf,
        "log_ratios must not hold +inf: each is finite, or -inf or NaN to forbid a pair",
    )
    paired, missed, clutter = _balanced_weights(log_ratios)
    if min(paired.shape) > pairings.MOST_TRACKS:
        exact, holds = pairings.within_clusters(paired, missed[:, 0], clutter)
        return jnp.where(holds, exact, _propagated(paired, missed, clutter))
    if len(missed) <= len(clutter):
        return pairings.probabilities(paired, missed[:, 0], clutter)
    return pairings.probabilities(paired.T, clutter, missed[:, 0]).T


def _propagated(paired: Array, missed: Array, clutter: Array) -> Array:
    """Return the association probabilities (N, D) by belief propagation.

    The arguments are the weights of each pair (N, D), missed track (N, 1) and false detection (D,).
    The result is exact if the possible pairs form no loop.
    """

    def exchange(log_offers: Array) -> Array:
        """Run one round of belief propagation on the log-messages from detections to tracks.

        The argument holds the old log-messages (N, D), and the result the new ones.
        """
        claims = paired * inverse(missed + _others(paired * jnp.exp(log_offers), axis=1))
        return -jnp.log(clutter + _others(claims, axis=0))

    beliefs = paired * jnp.exp(fixed_point(exchange, jnp.zeros_like(paired), _MOST_ROUNDS))
    return ratio(beliefs, missed + beliefs.sum(1, keepdims=True))


def _balanced_weights(log_ratios: Array) -> tuple[Array, Array, Array]:
    """Return the weights of each pair (N, D), missed track (N, 1) and false detection (D,).

    They start as exp(log_ratios), 1 and 1, where a log-ratio that isn't finite gives 0. All the
    weights of each track, and of each detection, are then scaled, which changes no probability.
    The scales come from the dual of the assignment problem, and bring the likeliest association's
    weights to 1 and all others to at most 1. Then nothing overflows, and belief propagation
    converges in fewer rounds.
    """
    allowed = jnp.isfinite(log_ratios)
    cost = jnp.where(allowed, -log_ratios, 0)
    fixed, nothing = lax.stop_gradient(cost), jnp.zeros_like(cost[:, 0])
    prices = match(jnp.where(allowed, fixed, jnp.inf), nothing).prices
    best = (prices + fixed).least(allowed)
    best = best.where(best.high < 0, DoubleWord.of(nothing))[:, None]
    excess = jnp.where(allowed, (prices + fixed - best).high + (cost - fixed), jnp.inf)
    negligible = epsilon(cost) ** 2  # This floor bounds the messages, which are weight ratios.
    return jnp.exp(-excess), jnp.exp(best.high) + negligible, jnp.exp(-prices.high) + negligible


def _others(x: Array, axis: int) -> Array:
    """Return, for each entry of x ≥ 0, the sum of the others along `axis`, without cancellation."""
    dominant = x > x.sum(axis, keepdims=True) / 2
    minor = jnp.where(dominant, 0, x).sum(axis, keepdims=True)
    return jnp.where(dominant, minor, x.sum(axis, keepdims=True) - x)
