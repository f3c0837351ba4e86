"""The mean of a Gaussian filter, as a rounded value and the remainder that rounding left over.

Far from the origin, a step may change the mean by less than the spacing of floats: a walker moves
1.4 cm in a step, where float32 has a number every 50 cm in UTM coordinates. So each change is added
by compensated summation, and the innovation is taken from both parts. A nonlinear f can't be split
like that, so it runs in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from kfjax._compiler import branch_pays, fast_path, in_double_precision
from kfjax._linalg import diagonal, epsilon, matmul, matvec, ratio
from kfjax._linalg.derivatives import without_derivative
from kfjax._linalg.double_word import DoubleWord, rounding_error
from kfjax.spaces import Space

ROUNDED_AWAY = (
    "z or the state is so far from the origin that rounding blurs z by more than its predicted "
    "deviation allows. Subtract a nearby origin from z and the initial mean while they are "
    "float64, or turn on jax_enable_x64"
)
# The most that the squared spacing of floats near z may be of z's predicted variance. Rounding
# adds a twelfth of that square to the variance, so this keeps it under 1%.
MOST_BLUR = 1 / 8
# A nonlinear model or a plain `Gaussian` rounds the mean too, at every step, which adds up.
MOST_BLUR_WITHOUT_REMAINDER = 1 / 128
# The spacing of floats near a state, in its deviations, up to which products may be rounded. Their
# errors are a third of that, and add up to under 1% over a few hundred steps.
_TOLERATED = 2.0**-10


class Mean(NamedTuple):
    """A mean x stored as value + remainder, where `remainder` is what rounding took from `value`.

    On a manifold from `kfjax.spaces`, only the parts that are plain vectors have a remainder, and
    it is 0 in the others.
    """

    value: Array
    remainder: Array

    def plus(self, change: Array) -> "Mean":
        """Return the mean plus `change`, by compensated summation."""
        change += self.remainder
        value = self.value + change
        return Mean(value, lax.stop_gradient(change - (value - self.value)))

    def plus_precisely(self, change: "Mean") -> "Mean":
        """Return the sum of two means, of any sizes, with all the digits of both remainders."""
        total = DoubleWord(self.value, self.remainder) + DoubleWord(change.value, change.remainder)
        return Mean(total.high, total.low)

    def clipped(self, lower: ArrayLike, upper: ArrayLike) -> "Mean":
        """Return the mean with each entry that lies outside its bounds put exactly on them."""
        low, high = self.value < lower, self.value > upper
        value = jnp.where(low, lower, jnp.where(high, upper, self.value))
        return Mean(value, jnp.where(low | high, 0, self.remainder))

    def predict(self, F: Array, offset: Array | int, variances: Array) -> "Mean":
        """Return the predicted mean F x + offset, keeping its rounding error in the remainder.

        A state whose diagonal entry of F is from ½ to 2, so that subtracting 1 is exact, is moved
        by its change (F − I) x + offset. The products take extra precision if the result is very
        large relative to its standard deviations, which the predicted `variances` give.
        """
        kept = (diagonal(F) >= 0.5) & (diagonal(F) <= 2)
        A = F - jnp.diag(kept.astype(F.dtype))
        change = matvec(A, self.value) + offset
        start = jax.tree.map(lambda part: jnp.where(kept, part, 0), self)
        value, remainder = start.plus(change)
        given = lax.stop_gradient((A, self, offset, change, start, value))
        return Mean(value, fast_path(is_near(value, variances), remainder, _remainder, *given))

    def missed(self, H: Array, offset: Array | int, rounded: Array, variances: Array) -> Array:
        """Return H x + offset minus `rounded`, which is H @ `self.value` + offset in plain floats.

        The product's own rounding error may be left out if x is small enough relative to its
        standard deviations, which the state's `variances` give.
        """
        given = lax.stop_gradient((H, DoubleWord.of(self.value), offset, rounded))
        near = is_near(self.value, variances)
        lost = fast_path(near, jnp.zeros_like(rounded), rounding_error, *given)
        return matmul(H, self.remainder) + lost

    def replaced_by(self, value: Array) -> "Mean":
        """Return the mean after a nonlinear f has mapped its rounded value to `value`.

        An entry that f left unchanged keeps its low-order `remainder`, and the others lose theirs.
        """
        return Mean(value, jnp.where(value == self.value, self.remainder, 0))

    def mapped(
        self, space: Space, f: Callable[[Array], Array], rounded: "Mean", near: Array
    ) -> "Mean":
        """Return f of this mean, given `rounded`, the same result as computed in working precision.

        If `near` is true, that is accurate enough and is returned. Otherwise its remainder becomes
        f(self.value + self.remainder) − rounded.value, computed in float64. That remainder is 0
        where it isn't finite, and in the parts of `space` that aren't plain vectors.
        """
        plain = np.zeros(space.size, bool)
        for i, _ in space._plain_entries():
            plain[i] = True

        def lost() -> Array:
            difference = f(self.value + self.remainder) - rounded.value
            return jnp.where(plain & jnp.isfinite(difference), difference, 0)

        precisely = partial(without_derivative, partial(in_double_precision, lost))
        return Mean(rounded.value, fast_path(near, rounded.remainder, precisely))

    def moved(self, space: Space, delta: Array) -> "Mean":
        """Return the mean moved by `delta` in `space`, with compensated sums in its plain parts."""
        value, remainder = space._add(self.value, delta), self.remainder
        for i, k in space._plain_entries():
            part = Mean(self.value[i], self.remainder[i]).plus(delta[k])
            value, remainder = value.at[i].set(part.value), remainder.at[i].set(part.remainder)
        return Mean(value, remainder)

    def remainder_from(self, other: "Mean", space: Space) -> Array:
        """Return `self.remainder - other.remainder` as a delta of `space`."""
        return plain_part(space, self.remainder - other.remainder)


def plain_part(space: Space, x: Array) -> Array:
    """Return a tangent vector of `space` with x's entries in its Euclidean parts, and 0 elsewhere.

    x is laid out as a point of the space.
    """
    delta = jnp.zeros(space.dim, x.dtype)
    for i, k in space._plain_entries():
        delta = delta.at[k].set(x[i])
    return delta


def _remainder(
    A: Array, x: Mean, offset: Array | int, change: Array, start: Mean, value: Array
) -> Array:
    """Return start + A x + offset − value, where `change` is A x + offset in plain floats."""
    of_sum = DoubleWord(start.value, start.remainder) + change - value
    return of_sum.high + rounding_error(A, DoubleWord(x.value, x.remainder), offset, change)


def is_near(x: Array, variances: Array, tolerated: Array | float = _TOLERATED) -> Array:
    """Whether ε |x| ≤ `tolerated` · √variances in all entries, so that rounding x is negligible.

    With few states on XLA it is False, since a branch would cost more than the precise products.
    """
    return (x * x <= (tolerated / epsilon(x)) ** 2 * variances).all() & branch_pays(len(x))


def stays_near(x: Array, variances: Array, noises: Array) -> Array:
    """Whether ε |x| ≤ √variances / (64 N) in all states, so rounding x each step is negligible.

    N is the filter's memory in steps, over which the errors add up: `variances` / `noises`, clipped
    to [16, 512], for the process noise variances `noises`. With few states on XLA it is False.
    """
    return is_near(x, variances, jnp.clip(ratio(noises / 64, variances), 2.0**-15, _TOLERATED))


def is_sharp(
    z: Array, error: Array, variances: Array, most_blur: float, terms: Array | float = 0
) -> Array:
    """Return for each entry of z whether its rounding is harmless to the update.

    The spacing of floats there is u = ε · max(min(|z|, |z − error|), terms), where `error` is the
    innovation (0 if missing), and `terms` is the size of the largest summand of z's prediction. The
    result is False if u² > most_blur · s for a positive innovation variance s in `variances`, and 0
    < |error| ≤ 2 u. A far larger innovation is accurate as it is, as at the start of a fit whose
    noises are still much too small.
    """
    # An outlier is far from the origin by itself, so the prediction must be too.
    spacing = epsilon(z) * jnp.maximum(jnp.minimum(abs(z), abs(z - error)), terms)
    blurred = (spacing**2 > most_blur * variances) & (error != 0) & (abs(error) <= 2 * spacing)
    return ~blurred | (variances == 0)
