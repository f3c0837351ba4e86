"""Exact sums over all one-to-one pairings of tracks with detections, for small clusters of tracks.

A pairing's weight is the product of the weights of its pairs, missed tracks and false detections.
The detections are taken one at a time, with a table that holds the total weight for each subset
of the tracks that is accounted for. The sum's derivative by a pair's weight gives its probability.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg.floats import epsilon
from kfjax._linalg.matrices import matmul

MOST_TRACKS = 8  # in a cluster, whose table has two to this power of entries


def probabilities(paired: Array, missed: Array, clutter: Array) -> Array:
    """Return the exact probability (N, D) that each of N tracks made each of D detections.

    A one-to-one pairing's probability is proportional to the product of the weights of its pairs,
    `paired` (N, D), its tracks without a detection, `missed` (N,), and its detections without a
    track, `clutter` (D,). The work grows as 2ᴺ.
    """

    def log_total(paired: Array) -> Array:
        def step(table: Array, detection: tuple[Array, Array]) -> tuple[Array, None]:
            return _with_detection(table, *detection), None

        return jnp.log(lax.scan(step, _all_missed(missed), (paired.T, clutter))[0][-1])

    return paired * jax.grad(log_total)(paired)


def within_clusters(paired: Array, missed: Array, clutter: Array) -> tuple[Array, Array]:
    """Return the probability (N, D) that each track made each detection, and where it is known.

    A one-to-one pairing weighs the product of the weights of its pairs, `paired` (N, D), missed
    tracks, `missed` (N,), and false detections, `clutter` (D,). No weight may exceed 1, and the
    best pairing must weigh 1. Pairs that weigh more than ε link tracks into clusters. The mask
    (N, D) marks those pairs in clusters of at most `MOST_TRACKS` tracks. Their probabilities are
    exact, and all others are returned as 0.
    """
    linked = paired > epsilon(paired)
    tracks, detections, small = _clusters(linked)
    linked &= small[:, None]

    # Each track takes a slot in its cluster, and the detections are sorted by cluster.
    earlier = jnp.tril(tracks == tracks[:, None], -1).sum(1)
    slots = jax.nn.one_hot(earlier, MOST_TRACKS, dtype=paired.dtype) * small[:, None]
    index = jnp.arange(len(detections))
    ties = (detections == detections[:, None]) & (index < index[:, None])
    order = index.at[((detections < detections[:, None]) | ties).sum(1)].set(index)
    labels = detections[order]
    owns = (labels[:, None] == tracks).astype(paired.dtype)
    taken = matmul(owns, slots) > 0
    misses = jnp.where(taken, matmul(owns, slots * missed[:, None]), 1)
    changes = labels[1:] != labels[:-1]
    first, last = jnp.append(True, changes), jnp.append(changes, True) & taken[:, 0]

    def step(table: Array, detection: tuple[Array, ...]) -> tuple[Array, Array]:
        first, misses, *weights = detection
        table = _with_detection(jnp.where(first, _all_missed(misses), table), *weights)
        return table, table[-1]

    def log_total(paired: Array) -> Array:
        weights = matmul(jnp.where(linked, paired, 0).T, slots)[order], clutter[order]
        totals = lax.scan(step, jnp.zeros(2**MOST_TRACKS, paired.dtype), (first, misses, *weights))[
            1
        ]
        return jnp.log(jnp.where(last, totals, 1)).sum()

    return paired * jax.grad(log_total)(paired), linked


def _all_missed(missed: Array) -> Array:
    """Return, for each of the 2ᴺ subsets of the tracks, the product of their `missed` weights.

    Bit k of a subset's index says whether it holds track k.
    """
    members = (np.arange(2 ** len(missed)) >> np.arange(len(missed))[:, None]) & 1
    table = jnp.ones(members.shape[1], missed.dtype)
    for weight, is_member in zip(missed, members.astype(bool)):
        table *= jnp.where(is_member, weight, 1)
    return table


def _with_detection(table: Array, paired: Array, clutter: Array) -> Array:
    """Return `table`, the total pairing weight of each subset of tracks, with one more detection.

    The detection is either false, with the weight `clutter`, or comes from a track k that isn't yet
    in the subset, with the weight `paired[k]`.
    """
    total = clutter * table
    for k, weight in enumerate(paired):
        without = table.reshape(-1, 2, 2**k)[:, :1]
        total += weight * jnp.concatenate([jnp.zeros_like(without), without], 1).ravel()
    return total


def _clusters(linked: Array) -> tuple[Array, Array, Array]:
    """Return the tracks' and detections' cluster labels, and a mask of tracks in small clusters.

    `linked` (N, D) marks the possible pairs. A label is the index of the cluster's first track. It
    is reliable only in a small cluster, which has at most `MOST_TRACKS` tracks. A detection with no
    possible pair gets the label N.
    """
    count = len(linked)

    def of_detections(tracks: Array) -> Array:
        return jnp.where(linked, tracks[:, None], count).min(0)

    def spread(tracks: Array, _: None) -> tuple[Array, None]:
        return jnp.minimum(tracks, jnp.where(linked, of_detections(tracks), count).min(1)), None

    tracks = lax.scan(spread, jnp.arange(count), length=MOST_TRACKS - 1)[0]
    detections = of_detections(tracks)
    disputed = (linked & (tracks[:, None] != detections)).any(0)
    same, open_ended = tracks == tracks[:, None], (linked & disputed).any(1)
    return tracks, detections, (same.sum(1) <= MOST_TRACKS) & ~(same & open_ended).any(1)
