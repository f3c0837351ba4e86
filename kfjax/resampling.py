"""Choosing particles in proportion to their weights.

The weights cut the line from 0 to `num` into one interval for each particle. Each method places
`num` points on that line, and returns for each particle how many points lie below the upper edge
of its interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.convert import as_key, as_numbers, convert_inputs
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import MEASURED, map_members, standard_promotion
from kfjax._linalg import times_power_of_two
from kfjax._linalg.copies import MOST_COPIES, Copies, expected_copies, running_sum

RESAMPLED = "kfjax_resampled"  # marks a jaxpr that contains a particle filter


def resample(
    key: PRNGKeyArray,
    weights: Float[ArrayLike, "*batch particles"],
    num: int | None = None,
    *,
    method: str = "systematic",
    log: bool = False,
) -> Int32[Array, "*batch num"]:
    """Draw particles in proportion to their weights, and return ascending indices (..., num).

    A particle of weight zero is never drawn. Weights that are negative, not finite or all zero
    raise, or under `jit` are replaced by equal weights. Indices have no derivative, so a filter
    that is to be differentiated needs `resample_particles`.

    Args:
        key: One random key for the whole batch.
        weights: Shape (..., particles): each particle's weight. They need not sum to 1.
        num: The number of draws. By default the number of particles.
        method: The resampling scheme: "systematic", "stratified", "residual" or "multinomial".
        log: Whether `weights` holds the weights' logarithms.

    Example:
        >>> resample(jax.random.key(0), [3.0, 0.0, 1.0], 4).tolist()
        [0, 0, 0, 2]
    """
    weights = _as_weights(weights, log)
    num = checks.count("num", weights.shape[-1] if num is None else num, 0, MOST_COPIES)
    checks.option("method", method, METHODS)
    operands = {
        "key": (jax.random.split(as_key(key), weights.shape[:-1]), 0),
        "weights": (weights, 1),
    }
    return evaluate(_resample, MEASURED, operands, num=num, method=method, log=bool(log))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Resampled:
    """What `resample_particles` returns.

    Attributes:
        particles: The particles that were drawn, or the given ones if they weren't resampled.
        log_weights: Shape (..., num): the logarithms of their weights, which sum to 1.
        ancestors: Shape (..., num): each particle's index among the given ones.
        effective_size: Shape (...): the effective sample size of the given weights.

    Example:
        >>> float(resample_particles(jax.random.key(0), [1.0, 2.0], [0.0, 0.0]).effective_size)
        2.0
    """

    particles: Any
    log_weights: Float[Array, "*batch num"]
    ancestors: Int32[Array, "*batch num"]
    effective_size: Float[Array, "*batch"]


@standard_promotion
def resample_particles(
    key: PRNGKeyArray,
    particles: Any,
    log_weights: Float[ArrayLike, "*batch num"],
    *,
    threshold: float = 0.5,
    method: str = "systematic",
) -> Resampled:
    """Normalize the weights, and resample if their effective size is under threshold · num.

    After resampling the weights are equal, but keep the derivative of each particle's chance to be
    drawn (Ścibior and Wood, arXiv 2106.10314). The gradient of a likelihood that is computed from
    them is then unbiased. Log-weights that hold NaN or +inf, or are all −inf, raise, or under `jit`
    give NaN weights.

    Args:
        key: One random key for the whole batch.
        particles: A pytree whose leaves all begin with the axes (..., num), such as an array of
            states or a batch of Kalman filters' states.
        log_weights: Shape (..., num): the logarithms of the weights, which need not sum to 1.
        threshold: The fraction of num under which the effective sample size causes resampling. 0
            never resamples, and 1 always does unless the weights are equal.
        method: The resampling scheme: "systematic", "stratified", "residual" or "multinomial".

    Example:
        >>> drawn = resample_particles(jax.random.key(0), [5.0, 6.0, 7.0], [-np.inf, 3.0, -np.inf])
        >>> drawn.particles.tolist(), drawn.ancestors.tolist()
        ([6.0, 6.0, 6.0], [1, 1, 1])
    """
    log_weights = _as_weights(log_weights, log=True)
    checks.count("The number of particles", log_weights.shape[-1], 1, MOST_COPIES)
    checks.option("method", method, METHODS)
    threshold = checks.fraction("threshold", threshold)
    particles, axis = _as_particles(particles, log_weights.shape), log_weights.ndim - 1
    operands = {
        "key": (jax.random.split(as_key(key), log_weights.shape[:-1]), 0),
        "log_weights": (log_weights, 1),
    }
    options: dict[str, Any] = {"threshold": threshold, "method": method}
    chosen, log_weights, size = evaluate(_resample_weights, MEASURED, operands, **options)

    def take(leaf: Array) -> Array:
        indices = jnp.expand_dims(chosen, range(axis + 1, leaf.ndim))
        return jnp.take_along_axis(leaf, indices, axis, mode="clip", wrap_negative_indices=False)

    return Resampled(jax.tree.map(take, particles), log_weights, chosen, size)


def _as_particles(particles: Any, shape: tuple[int, ...]) -> Any:
    """Return the pytree with arrays as leaves, and check that their shapes begin with `shape`."""
    if not all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(particles)):
        particles = convert_inputs(particles)
    for path, leaf in jax.tree_util.tree_leaves_with_path(particles):
        if leaf.shape[: len(shape)] != shape:
            raise ValueError(
                f"particles{jax.tree_util.keystr(path)} must begin with the axes {shape} of "
                f"log_weights, but has shape {leaf.shape}."
            )
    return particles


def _resample_weights(
    faults: Faults, key: Array, log_weights: Array, threshold: float, method: str
) -> tuple[Array, Array, Array]:
    total = _plain_weights(faults, log_weights, log=True).sum()
    normalized = log_weights - lax.stop_gradient(log_weights.max()) - jnp.log(total)
    normalized = jnp.where(faults.bits == 0, normalized, -math.log(len(log_weights)))
    chosen, _, renewed = resample_if_degenerate(key, (), normalized, threshold, method)
    return chosen, renewed, effective_size(jnp.exp(normalized))


def resample_if_degenerate(
    key: Array, particles: Any, log_weights: Array, threshold: float, method: str
) -> tuple[Array, Any, Array]:
    """Resample one set of N particles by `method`, if its effective size is under threshold · N.

    The given weights must sum to 1. Return the ancestors' indices, the particles and their
    log-weights. After resampling those are −log N, with the derivatives of the ancestors'
    log-weights. Otherwise the indices are 0 to N − 1, and the rest is unchanged.
    """
    weights, num = jnp.exp(log_weights), len(log_weights)

    def renewed() -> tuple[Array, Any, Array]:
        chosen = checkpoint_name(ancestors(key, weights, num, method), RESAMPLED)
        chance = log_weights[chosen]
        equal = chance - lax.stop_gradient(chance) - math.log(num)
        return chosen, jax.tree.map(lambda x: x[chosen], particles), equal

    kept = jnp.arange(num, dtype=jnp.int32), particles, log_weights
    return lax.cond(effective_size(weights) < threshold * num, renewed, lambda: kept)


def effective_sample_size(
    weights: Float[ArrayLike, "*batch particles"], *, log: bool = False
) -> Float[Array, "*batch"]:
    """Return (Σ w)² / Σ w², shape (...): the number of equally weighted particles worth as much.

    With `log`, the weights are given as logarithms.

    Example:
        >>> float(effective_sample_size([5.0, 5.0, 0.0]))
        2.0
    """
    operands = {"weights": (_as_weights(weights, log), 1)}
    return evaluate(_effective_size, None, operands, log=bool(log))


def _as_weights(weights: Any, log: bool) -> Array:
    """Convert weights, or with `log` their logarithms, to a JAX array.

    Float64 weights from the host are first scaled so that the largest is near 1, to survive
    float32.
    """
    given = as_numbers("weights", weights)
    if isinstance(given, np.ndarray) and given.dtype == np.float64 and given.size and given.ndim:
        largest = given.max(-1, keepdims=True)
        largest = np.where(np.isfinite(largest), largest, 0)
        weights = given - largest if log else np.ldexp(given, -np.frexp(largest)[1])
    return checks.vector("weights", weights)


def _plain_weights(faults: Faults, weights: Array, log: bool) -> Array:
    """Return the weights, given as logarithms if `log`, scaled so that the largest is near 1.

    The result is never logarithmic. Weights that are negative, not finite or all zero are recorded
    in `faults` as a failed check, and after any failed check the result is all 1.
    """
    largest = lax.stop_gradient(weights.max())
    if log:
        faults.require(weights < jnp.inf, "weights must not hold NaN or +inf")
        faults.require(largest > -jnp.inf, "weights are all -inf, which is zero weight")
        scaled = jnp.exp(weights - largest)
    else:
        faults.nonnegative("weights", weights)
        faults.require(largest > 0, "weights are all zero")
        scaled = times_power_of_two(weights, -jnp.frexp(largest)[1])
    return jnp.where(faults.bits == 0, scaled, 1)


def _effective_size(faults: Faults, weights: Array, log: bool) -> Array:
    return effective_size(_plain_weights(faults, weights, log))


def effective_size(weights: Array) -> Array:
    """Return (Σ w)² / Σ w² for one vector of weights, whose squares must not over- or underflow."""
    return weights.sum() ** 2 / (weights**2).sum()


def _resample(
    faults: Faults, key: Array, weights: Array, num: int, method: str, log: bool
) -> Array:
    return ancestors(key, _plain_weights(faults, weights, log), num, method)


def ancestors(key: Array, weights: Array, num: int, method: str) -> Array:
    """Draw `num` ascending particle indices in proportion to the weights, for one batch element.

    `method` names the resampling scheme. The weights' sum must be neither tiny nor huge.
    """
    if num == 0:
        return jnp.zeros(0, jnp.int32)
    below = METHODS[method](key, expected_copies(lax.stop_gradient(weights), num), num)
    return map_members(partial(_owners, num=num), [below, weights > 0], [0, 0], len(weights))


def _owners(below: Array, possible: Array, num: int) -> Array:
    """Return the index of the particle that each of `num` draws picks, in ascending order.

    below[i] is the number of draws that pick particles 0 to i. `possible` marks the particles of
    nonzero weight, and any draws beyond below[-1] go to the last of those.
    """
    # Point j belongs to the particle that follows all those with at most j points below them.
    passed = jnp.zeros(num, jnp.int32).at[below].add(1, mode="drop", indices_are_sorted=True)
    # The edges may end a rounding error short of the last point.
    last = jnp.where(possible, jnp.arange(len(below), dtype=jnp.int32), 0).max()
    return jnp.minimum(jnp.cumsum(passed, dtype=jnp.int32), last)


def _systematic(key: Array, copies: Copies, num: int) -> Array:
    """Return, for each i, how many of `num` systematic draws pick particles 0 to i.

    `copies` holds each particle's expected number of draws, num · w / Σ w.
    """
    edges, offset = running_sum(copies), jax.random.bits(key, (), jnp.uint32)
    end = edges.fraction[-1]
    # Keep the offset out of the sliver by which the last edge misses num.
    inside = jnp.where(
        edges.whole[-1] < num, jnp.minimum(offset, end - 1), jnp.maximum(offset, end)
    )
    return edges.whole + (inside < edges.fraction)


def _stratified(key: Array, copies: Copies, num: int) -> Array:
    """Return, for each i, how many of `num` stratified draws pick particles 0 to i.

    `copies` holds each particle's expected number of draws, num · w / Σ w.
    """
    edges = running_sum(copies)
    offsets = jax.random.bits(key, (num,), jnp.uint32)
    return edges.whole + (offsets.at[edges.whole].get(mode="clip") < edges.fraction)


def _multinomial(key: Array, copies: Copies, num: int, draws: Any = None) -> Array:
    """Return, for each i, how many of `draws` independent draws pick particles 0 to i.

    `copies` holds each particle's expected number of draws, and must sum to `draws`. That may be
    traced, and `num` is its default and its static upper bound.
    """
    edges, draws = running_sum(copies), num if draws is None else draws
    first, second = jax.random.split(key)
    whole = jax.random.randint(first, (num,), 0, draws, jnp.int32)
    fraction = jax.random.bits(second, (num,), jnp.uint32)
    size = len(edges.whole)

    def bisect(level: Array, passed: Array) -> Array:
        trial = jnp.minimum(passed + (jnp.int32(1 << size.bit_length()) >> level), size)
        edge = Copies(edges.whole[trial - 1], edges.fraction[trial - 1])
        beyond = (edge.whole < whole) | ((edge.whole == whole) & (edge.fraction <= fraction))
        return jnp.where(beyond, trial, passed)

    levels = jnp.int32(1), jnp.int32(size.bit_length() + 1)
    chosen = lax.fori_loop(*levels, bisect, jnp.zeros(num, jnp.int32))
    counted = (jnp.arange(num) < draws).astype(jnp.int32)
    return jnp.cumsum(
        jnp.zeros(size, jnp.int32).at[chosen].add(counted, mode="drop"), dtype=jnp.int32
    )


def _residual(key: Array, copies: Copies, num: int) -> Array:
    """Return, for each i, how many of `num` draws of residual resampling pick particles 0 to i.

    `copies` holds each particle's expected number of draws, num · w / Σ w. A particle gets the
    whole part for certain, and the other draws are multinomial in the fractional parts.
    """
    # Round up a count that misses an integer only by the rounding of the weights, as 0.7 · 10 may.
    slack = jnp.minimum(copies.whole + 1, 2**12).astype(jnp.uint32) << 9
    nearly = ~copies.fraction < slack
    whole = jnp.cumsum(copies.whole + nearly, dtype=jnp.int32)
    remainders = Copies(jnp.zeros_like(whole), jnp.where(nearly, 0, copies.fraction))
    return whole + _multinomial(key, remainders, num, num - whole[-1])


METHODS: dict[str, Callable[[Array, Copies, int], Array]] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "residual": _residual,
    "multinomial": _multinomial,
}
