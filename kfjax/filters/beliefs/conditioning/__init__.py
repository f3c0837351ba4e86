"""The ways to condition on a measurement, one file each, and the choice among them.

`in_turn` takes anything. The quick ways, for large sizes, leave it the steps that they can't take.
"""

from typing import Any

from kfjax._compiler import sizes, unless
from kfjax.filters.beliefs.conditioning import at_once, in_turn, reduction
from kfjax.filters.beliefs.records import Correction, Entries, Measurement


def correct(belief: Any, given: Measurement) -> Correction:
    """For anything with a belief's `condition`."""
    entries, (m, n) = given.independent(), given.H.shape

    def carefully() -> Correction:
        return Correction(*belief.condition(entries, in_turn.condition)[:5])

    def quickly(entries: Entries) -> Correction:
        way = at_once if max(entries.rows.shape) > sizes.ELEMENTWISE else in_turn
        return belief.condition(entries, way.condition)

    if m == 1 or max(m, n) <= sizes.ELEMENTWISE:
        return carefully()
    if 2 * m <= 3 * n:
        done = quickly(entries)
        return unless(done.sound, Correction(*done[:5]), carefully)
    short, rest, sound = reduction.reduced(entries)
    done = quickly(short.independent())
    whole = Correction(*done[:2], *(a + b for a, b in zip(done[2:5], rest)))
    return unless(sound & done.sound, whole, carefully)
