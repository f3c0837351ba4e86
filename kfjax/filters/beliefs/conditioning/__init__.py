"""The ways to condition on a measurement, one file each, and the choice among them.

`in_turn` takes anything. The quick ways, for large sizes, leave it the steps that they can't take.
"""

from typing import Any

from kfjax._compiler import alone, sizes, unless
from kfjax.filters.beliefs.conditioning import at_once, in_turn, reduction
from kfjax.filters.beliefs.records import Correction, Measurement


def correct(belief: Any, given: Measurement, form: str | None = None) -> Correction:
    """For a belief, or for anything with its `condition` that serves one of that `form`."""
    m, n = given.H.shape
    # A factor is chosen for its digits, of which it would lose some all at once.
    by_products = (form or belief.stored.form) == "covariance"

    def carefully() -> Correction:
        return Correction(*belief.condition(given.independent(), in_turn.condition)[:5])

    def quickly(belief: Any, given: Measurement) -> Correction:
        way = at_once if by_products and max(given.H.shape) > sizes.ELEMENTWISE else in_turn
        return Correction(*belief.condition(given.independent(), way.condition)[:6])

    if m > sizes.ELEMENTWISE and 2 * m > 3 * n:
        short, rest, sound = reduction.reduced(given.independent())
        done = alone(quickly, (belief, short), n)
        whole = Correction(*done[:2], *(a + b for a, b in zip(done[2:5], rest)))
        return unless(sound & done.sound, whole, carefully)
    if by_products and m > 1 and max(m, n) > sizes.ELEMENTWISE:
        done = quickly(belief, given)
        return unless(done.sound, Correction(*done[:5]), carefully)
    return carefully()
