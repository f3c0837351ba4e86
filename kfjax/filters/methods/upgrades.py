"""The fields of a Gaussian method's state, from those that older pickles hold."""

from typing import Any

import jax
import jax.numpy as jnp

from kfjax.filters.beliefs.belief import Belief, Stored
from kfjax.filters.beliefs.diffuse import WithUnknown


def upgraded(fields: dict[str, Any]) -> dict[str, Any]:
    if "belief" in fields:
        return fields
    spread, form, unknown = fields["spread"], fields["form"], fields.get("unknown")
    if form != "covariance":  # Format version 1 lacks these zeros.
        spread = spread, fields.get("unseen", jnp.zeros_like(jax.tree.leaves(spread)[0]))
    belief: Belief = Stored(spread, form)
    return {"mean": fields["mean"], "belief": WithUnknown(belief, unknown) if unknown else belief}
