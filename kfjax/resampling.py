"""Choosing particles in proportion to their weights.

The weights cut the line from 0 to `num` into one interval for each particle. Each method places
`num` points on that line, and returns for each particle how many points lie below the upper edge
of its interval.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from kfjax._calls import checks
from kfjax._calls.convert import as_key, as_numbers
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._compiler import if_cached, map_members
from kfjax._linalg import times_power_of_two
from kfjax._linalg.copies import MOST_COPIES, Copies, expected_copies, running_sum


def resample(
    key: PRNGKeyArray,
    weights: Float[ArrayLike, "*batch particles"],
    num: int | None = None,
    *,
    method: str = "systematic",
    log: bool = False,
) -> Int32[Array, "*batch num"]:
    """Draw particles in proportion to their weights, and return ascending indices (..., num).

    A particle of weight zero is never drawn. Under a transformation, where bad weights can't raise,
    they are replaced by equal weights.

    Args:
        key: One key for the whole batch.
        weights: Shape (..., particles). They need not sum to 1.
        num: The number of draws. By default the number of particles.
        method: "systematic", "stratified", "residual" or "multinomial".
        log: The weights are logarithms.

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
    return evaluate(_resample, None, operands, num=num, method=method, log=bool(log))


def effective_sample_size(
    weights: Float[ArrayLike, "*batch particles"], *, log: bool = False
) -> Float[Array, "*batch"]:
    """Return (Σ w)² / Σ w², shape (...): the number of equally weighted particles worth as much.

    Example:
        >>> float(effective_sample_size([5.0, 5.0, 0.0]))
        2.0
    """
    operands = {"weights": (_as_weights(weights, log), 1)}
    return evaluate(_effective_size, None, operands, log=bool(log))


def _as_weights(weights: Any, log: bool) -> Array:
    """Convert weights to an array. NumPy's are normalized first, while they have their digits."""
    given = as_numbers("weights", weights)
    if isinstance(given, np.ndarray) and given.dtype == np.float64 and given.size and given.ndim:
        largest = given.max(-1, keepdims=True)
        largest = np.where(np.isfinite(largest), largest, 0)
        weights = given - largest if log else np.ldexp(given, -np.frexp(largest)[1])
    return checks.vector("weights", weights)


def _plain_weights(faults: Faults, weights: Array, log: bool) -> Array:
    """Validate weights or log-weights, and return weights scaled so that the largest is near 1.

    If validation fails, all weights are 1.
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
    """Return (Σ w)² / Σ w² for one batch element. Σ w must be neither tiny nor huge."""
    return weights.sum() ** 2 / (weights**2).sum()


def _resample(
    faults: Faults, key: Array, weights: Array, num: int, method: str, log: bool
) -> Array:
    return ancestors(key, _plain_weights(faults, weights, log), num, method)


def ancestors(key: Array, weights: Array, num: int, method: str) -> Array:
    """Draw `num` ascending indices for one batch element. Σ w must be neither tiny nor huge."""
    if num == 0:
        return jnp.zeros(0, jnp.int32)
    return _choose(num, method, _randomness(key, method), weights)


def with_chooser(key: Array, num: int, method: str, use: Callable[..., Any], *args: Any) -> Any:
    """Return use(choose, *args), where choose(weights) draws indices as `ancestors` does.

    The systematic method's one random number is drawn beforehand, so that all of `use` can compile
    as one sub-program. A batch element that doesn't resample then skips the work.
    """

    def run(randomness: Array, *args: Any) -> Any:
        return use(partial(_choose, num, method, randomness), *args)

    randomness = _randomness(key, method)
    return run(randomness, *args) if randomness is key else if_cached(run, (randomness, *args), num)


def _randomness(key: Array, method: str) -> Array:
    """Return the random input of a method: one uniform uint32 for "systematic", else the key."""
    return jax.random.bits(key, (), jnp.uint32) if method == "systematic" else key


def _choose(num: int, method: str, randomness: Array, weights: Array) -> Array:
    """Return `num` ascending indices, given what `_randomness` has drawn for the method."""
    below = METHODS[method](randomness, expected_copies(lax.stop_gradient(weights), num), num)
    return map_members(partial(_owners, num=num), [below, weights > 0], [0, 0], len(weights))


def _owners(below: Array, possible: Array, num: int) -> Array:
    """Return the index of the particle whose interval holds each of the `num` points.

    `below` counts the points below each upper edge, and `possible` marks the nonzero weights.
    """
    # Point j belongs to the particle that follows all those with at most j points below them.
    passed = jnp.zeros(num, jnp.int32).at[below].add(1, mode="drop", indices_are_sorted=True)
    # The edges may end a rounding error short of the last point.
    last = jnp.where(possible, jnp.arange(len(below), dtype=jnp.int32), 0).max()
    return jnp.minimum(jnp.cumsum(passed, dtype=jnp.int32), last)


def _systematic(offset: Array, copies: Copies, num: int) -> Array:
    """Return the cumulative offspring counts for the evenly spaced points j + offset / 2³²."""
    edges = running_sum(copies)
    end = edges.fraction[-1]
    # Keep the offset out of the sliver by which the last edge misses num.
    inside = jnp.where(
        edges.whole[-1] < num, jnp.minimum(offset, end - 1), jnp.maximum(offset, end)
    )
    return edges.whole + (inside < edges.fraction)


def _stratified(key: Array, copies: Copies, num: int) -> Array:
    """Return the cumulative offspring counts for one uniform point in each [j, j + 1)."""
    edges = running_sum(copies)
    offsets = jax.random.bits(key, (num,), jnp.uint32)
    return edges.whole + (offsets.at[edges.whole].get(mode="clip") < edges.fraction)


def _multinomial(key: Array, copies: Copies, num: int, draws: Any = None) -> Array:
    """Return the cumulative number of offspring of each particle, in `num` independent draws.

    `copies` has the expected numbers. If they sum only to `draws`, which may be traced, give that.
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
    """Return the cumulative offspring counts: the whole copies, and random draws for the rest."""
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
