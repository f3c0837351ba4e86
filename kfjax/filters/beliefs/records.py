"""What goes into an update, and what comes out."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from kfjax._compiler import sweep
from kfjax._linalg import matmul
from kfjax.filters.beliefs.noise import Noise


class Measurement(NamedTuple):
    """error = H (x − mean) + noise, in the entries that are observed. The others are 0.

    Attributes:
        magnitudes: For each state, the number to which the rounding of the mean is relative.
    """

    H: Array
    noise: Noise
    error: Array
    observed: Array
    magnitudes: Array

    def independent(self) -> "Entries":
        apply, variances, L = self.noise.whitening(self.observed)
        return Entries(apply(self.H), variances, apply(self.error), self, L)


class Entries(NamedTuple):
    """A `given` measurement as entries with independent noises. `L` has made them so, if any."""

    rows: Array
    variances: Array
    errors: Array
    given: Measurement
    L: Array | None


class Taken(NamedTuple):
    """Each entry, given the earlier ones.

    Attributes:
        gain: What its error is multiplied by, in the shift.
        weight: 1 over its predicted variance, or 0 if it was skipped.
        slack: How much of its error rounding can explain.
        variance: The predicted one, or a 0 with its derivative.
    """

    gain: Array
    error: Array
    weight: Array
    slack: Array
    variance: Array


class Stage(NamedTuple):
    """Some entries that were taken together, with their gains, and the variances that they left."""

    rows: Array
    gains: Array
    weights: Array
    left: Array


class Correction(NamedTuple):
    """What an update does. The last three fields are for beliefs that wrap another.

    Attributes:
        distance: The normalized innovation squared.
        log_peak: The log-likelihood that an error of zero would have had.
        entries: How many had a say.
        sound: Whether the way that was taken has kept its digits.
    """

    shift: Array
    belief: Any
    distance: Array
    log_peak: Array
    entries: Array
    sound: Any = None
    taken: Any = None
    stages: Any = None

    def carried(self, offsets: Array) -> Array:
        """What the update leaves of offsets of the mean, in columns: (I − K H) offsets."""
        rows, gains, *_ = self.stages

        def take(offsets: Array, j: Any) -> tuple[Array, None]:
            return offsets - matmul(gains[j].T, matmul(rows[j], offsets)), None

        return sweep(take, offsets, len(rows))[0]


# From a form, its spread and the entries, to a correction whose `belief` is the new spread.
Way = Callable[[Any, Any, Entries], Correction]
