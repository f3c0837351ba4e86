"""Groups of the entries of z, which a rule for outliers judges each by its own innovation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.records import Measurement, Score
from kfjax.filters.kalman.update import update

Groups = str | Sequence[int] | None


def as_groups(groups: Any) -> Groups:
    """Check the option `groups`, and return it hashable: None, "each" or a tuple of integers."""
    if groups is None or (isinstance(groups, str) and groups == "each"):
        return groups
    labels = None if isinstance(groups, jax.core.Tracer) else np.asarray(groups)
    if labels is None or labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise ValueError(
            'groups must be None, "each", or an integer for each entry of z that isn\'t traced, '
            f"but is {groups!r}."
        )
    return tuple(labels.tolist())


def group_of_each(groups: Groups, m: int) -> np.ndarray:
    """Return for each of m entries the number of its group, counted from 0.

    `groups` is "each", for one group per entry, or m labels, which are numbered in ascending order.
    None or any other number of labels raises a ValueError.
    """
    labels = range(m) if isinstance(groups, str) else groups or ()
    if len(labels) != m:
        raise ValueError(f"groups has {len(labels)} numbers, but the innovation has {m} entries.")
    return np.unique(labels, return_inverse=True)[1]


def marginal_scores(belief: Belief, measurement: Measurement, group: np.ndarray) -> Score:
    """Return each group's NIS and likelihood, as if that group alone were measured.

    `group` holds the group number of each entry of z. The `Score` has a leading axis of groups.
    """
    members = [np.flatnonzero(group == number) for number in range(group.max() + 1)]
    sizes = np.array([len(each) for each in members])
    # Smaller groups are filled up with copies, which count as missing.
    rows = np.stack([np.resize(each, sizes.max()) for each in members])
    real = np.arange(sizes.max()) < sizes[:, None]

    H, noise, error, observed, magnitudes, _ = measurement
    own = noise.blocks(rows)
    copies = jnp.tile(magnitudes, (len(rows), 1))
    parts = Measurement(
        H[rows], own, jnp.where(real, error[rows], 0), observed[rows] & real, copies
    )
    return lax.map(lambda part: update(belief, part).score, parts)
