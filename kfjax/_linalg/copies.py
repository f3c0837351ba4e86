"""Each particle's expected number of copies, and their running sum, in fixed point.

A float32 running sum isn't monotone, and with a million particles it has no digits left for the
fraction of a copy. Integer sums are exact in any order, and need no 64-bit mode.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import map_members
from kfjax._linalg.floats import leading

MOST_COPIES = 2**29


class Copies(NamedTuple):
    """Fixed-point numbers whole + fraction / 2³², with an int32 `whole` and a uint32 `fraction`."""

    whole: Array
    fraction: Array


def expected_copies(w: Array, num: int) -> Copies:
    """Return num · w / Σ w, with a total error far below one copy. A zero weight gets exactly 0."""
    return map_members(partial(_expected_copies, num=num), [w], [0], len(w))


def _expected_copies(w: Array, num: int) -> Copies:
    bits = 30 - num.bit_length()  # Count in units of 2^-bits copies, so that the total fits int32.
    total = num << bits

    # Scale by a rough factor without rounding, then share out what that leaves over.
    rough = leading(total / w.sum())
    main = leading(w) * rough
    units = jnp.round(main)
    rest = (main - units) + (w - leading(w)) * rough
    deficit = (total - units.astype(jnp.int32).sum(dtype=jnp.int32)).astype(w.dtype) - rest.sum()
    rest += w * (rough * deficit / (total - deficit))

    carried = jnp.floor(rest)
    units = units.astype(jnp.int32) + carried.astype(jnp.int32)
    low = ((rest - carried) * 2.0 ** (32 - bits)).astype(jnp.uint32)
    low = jnp.minimum(low, jnp.uint32(2 ** (32 - bits) - 1))
    return Copies(units >> bits, (units.astype(jnp.uint32) << (32 - bits)) | low)


def running_sum(copies: Copies) -> Copies:
    """Return the exact cumulative sum of the particles' expected numbers of copies."""
    return map_members(_running_sum, [copies], [0, 0], len(copies.whole))


def _running_sum(copies: Copies) -> Copies:
    fractions = jnp.cumsum(copies.fraction, dtype=jnp.uint32)
    wrapped = fractions < copies.fraction
    return Copies(jnp.cumsum(copies.whole + wrapped, dtype=jnp.int32), fractions)
