"""Sums and products with twice the digits of their dtype, which need no 64-bit mode."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg.floats import leading
from kfjax._linalg.matrices import matmul


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DoubleWord:
    """Numbers of twice their dtype's precision, each stored as the unevaluated sum high + low.

    `high` is the rounded value and `low` the rest. The operands of an addition must be finite.
    """

    high: Array
    low: Array

    @staticmethod
    def of(x: Array) -> "DoubleWord":
        return DoubleWord(x, jnp.zeros_like(x))

    def __add__(self, other: "DoubleWord | Array") -> "DoubleWord":
        high, low = (other.high, other.low) if isinstance(other, DoubleWord) else (other, 0)
        rough = _exact_sum(self.high, high)
        return _exact_sum(rough.high, rough.low + (self.low + low))

    def __neg__(self) -> "DoubleWord":
        return DoubleWord(-self.high, -self.low)

    def __sub__(self, other: "DoubleWord | Array") -> "DoubleWord":
        return self + -other

    def __mul__(self, other: "DoubleWord") -> "DoubleWord":
        """Return Dekker's product. Its large terms are exact, so fused multiply-adds are safe."""
        a, b = leading(self.high), leading(other.high)
        a_rest, b_rest = self.high - a, other.high - b
        rough = _exact_sum(a * b, a * b_rest + a_rest * b)
        small = a_rest * b_rest + (self.high * other.low + self.low * other.high)
        return DoubleWord(rough.high, rough.low + small)

    def __matmul__(self, other: "DoubleWord") -> "DoubleWord":
        def add(total: DoubleWord, pair: tuple[DoubleWord, DoubleWord]) -> tuple[DoubleWord, None]:
            return total + pair[0][:, None] * pair[1], None

        zeros = jnp.zeros((len(self.high), other.high.shape[1]), self.high.dtype)
        return lax.scan(add, DoubleWord.of(zeros), (self.T, other))[0]

    @property
    def T(self) -> "DoubleWord":
        return DoubleWord(self.high.T, self.low.T)

    def __lt__(self, other: "DoubleWord") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def __getitem__(self, index: Any) -> "DoubleWord":
        return DoubleWord(self.high[index], self.low[index])

    def where(self, condition: Array, other: "DoubleWord") -> "DoubleWord":
        """Return `self` where the condition holds, and `other` elsewhere."""
        return DoubleWord(
            jnp.where(condition, self.high, other.high), jnp.where(condition, self.low, other.low)
        )

    def least(self, among: Array) -> "DoubleWord":
        """Return the minimum of the entries marked in `among`, along the last axis; inf if none."""
        high = jnp.where(among, self.high, jnp.inf).min(-1)
        tied = among & (self.high == high[..., None])
        return DoubleWord(high, jnp.where(tied, self.low, jnp.inf).min(-1))


@jax.custom_jvp
def precise_product(a: Array, b: Array) -> Array:
    """Return a @ b, accurate even where two large terms cancel.

    The factors are split so that the products of their leading bits are exact.
    """
    a_high, b_high = leading(a), leading(b)
    return matmul(a_high, b_high) + (matmul(a_high, b - b_high) + matmul(a - a_high, b))


precise_product.defjvps(lambda da, _, a, b: matmul(da, b), lambda db, _, a, b: matmul(a, db))


def rounding_error(A: Array, x: DoubleWord, offset: Array | int, rounded: Array) -> Array:
    """Return the rounding error A x + offset − rounded, with about twelve extra bits of precision.

    `rounded` is A x + offset as computed in ordinary precision. The products of the leading bits
    are exact. Adding and subtracting a number that exceeds them all rounds them to one grid, on
    which their sum is exact too (Rump's extraction).
    """
    A_high, x_high = leading(A), leading(x.high)
    terms = jnp.column_stack([A_high * x_high, offset + jnp.zeros_like(rounded), -rounded])
    large = 4 * abs(terms).sum(1, keepdims=True)
    on_grid = (large + terms) - large
    small = matmul(A_high, x.high - x_high + x.low) + matmul(A - A_high, x.high)
    return on_grid.sum(1) + ((terms - on_grid).sum(1) + small)


def _exact_sum(a: Array, b: Array) -> DoubleWord:
    """Return a + b and its rounding error, by Knuth's two-sum."""
    total = a + b
    from_b = total - a
    return DoubleWord(total, (a - (total - from_b)) + (b - from_b))
