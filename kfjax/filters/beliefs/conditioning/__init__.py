"""The ways to condition on a measurement, one file each, and the choice among them."""

from typing import Any

from kfjax.filters.beliefs.conditioning import in_turn
from kfjax.filters.beliefs.records import Correction, Measurement


def correct(belief: Any, given: Measurement) -> Correction:
    """For anything with a belief's `condition`."""
    return Correction(*belief.condition(given.independent(), in_turn.condition)[:5])
