"""The fields of a Gaussian method's state, from those that older pickles hold."""

from typing import Any

import jax
import jax.numpy as jnp

from kfjax.filters.beliefs.belief import Belief, Stored
from kfjax.filters.beliefs.diffuse import WithUnknown


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    belief = fields["belief"] if "belief" in fields else _belief(fields)
    if isinstance(belief, WithUnknown) and belief.unknown.wear is None:  # up to format version 4
        old, zeros = belief.unknown, 0 * belief.unknown.left
        wear = jnp.ones(old.free.shape[:-1], zeros.dtype)
        belief = WithUnknown(belief.inner, old._replace(wear=wear, ignored=zeros, noise=zeros))
    return {"mean": fields["mean"], "belief": belief}


def _belief(fields: dict[str, Any]) -> Belief:
    spread, form, unknown = fields["spread"], fields["form"], fields.get("unknown")
    if form != "covariance":  # Format version 1 lacks these zeros.
        spread = spread, fields.get("unseen", jnp.zeros_like(jax.tree.leaves(spread)[0]))
    return WithUnknown(Stored(spread, form), unknown) if unknown else Stored(spread, form)
