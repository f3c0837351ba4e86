"""Projecting a mean into a box, in the metric of its covariance P.

The projection is the most probable point in the box:

    minimize  sᵀ P⁻¹ s   over the shifts s with  lower ≤ s ≤ upper

With the set A of entries that end at a bound b, the solution is s = P_{·A} P_AA⁻¹ b_A: the update
by an exact measurement of those entries. The search for A changes one entry at a time, always the
first that is wrong. By that rule of Murty's it can't cycle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._linalg import (
    diagonal,
    divide_by_unit_lower,
    epsilon,
    matmul,
    ratio,
    root,
    semidefinite,
    solve_unit_lower,
)
from kfjax.likelihood import observed_block

UNSETTLED = "The projection into the bounds doesn't settle, since P is too nearly singular"
_CHANGES_PER_STATE = 32  # The search usually takes one or two.


class Box(NamedTuple):
    """The lower and upper bounds on the mean. Each holds a number per state, or one for all."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @classmethod
    def of(cls, bounds: Any) -> "Box":
        """Check a user's pair (lower, upper), and return its box. A side of None is unbounded.

        Raise a ValueError unless they are untraced numbers or vectors that broadcast together, with
        lower ≤ upper, lower < inf and upper > −inf.
        """
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(bounds))
        try:
            lower, upper = bounds
            sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
            lower, upper = np.broadcast_arrays(*(np.atleast_1d(np.float64(x)) for x in sides))
        except (TypeError, ValueError):
            hint = " They can't be traced. Use kfjax.truncate for such bounds." if traced else ""
            raise ValueError(
                f"bounds must be a pair (lower, upper) of equal length, but is {bounds!r}.{hint}"
            ) from None
        if lower.ndim > 1 or not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            raise ValueError(
                "bounds must be two vectors with lower ≤ upper, and with -inf and inf where there "
                f"is no bound, but is {bounds!r}."
            )
        return cls(tuple(lower.tolist()), tuple(upper.tolist()))

    def sides(self, like: Array) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bounds, in the shape and dtype of the state vector `like`."""
        if len(self.lower) not in (1, len(like)):
            raise ValueError(
                f"bounds has {len(self.lower)} entries, but there are {len(like)} states."
            )
        lower, upper = (np.broadcast_to(x, like.shape).astype(like.dtype) for x in self)
        return lower, upper


def project(P: Array, lower: Array, upper: Array, bounded: np.ndarray) -> tuple[Array, Array]:
    """Return the shift s of the mean that minimizes sᵀ P⁻¹ s within bounds, and a success flag.

    The flag is False if the active-set search reaches its limit of steps. s may then miss a bound.

    Args:
        lower: The least shift of each bounded state.
        upper: The greatest shift of each bounded state.
        bounded: The indices of those states. The others move through their covariances with them.
    """
    columns = P[:, bounded]
    block = semidefinite.inflate(columns[bounded], semidefinite.rounding(P))
    sides, found = _search(*lax.stop_gradient((block, lower, upper)))
    return matmul(columns, _multipliers(block, lower, upper, sides)), found


def _multipliers(P: Array, lower: Array, upper: Array, sides: Array) -> Array:
    """Return the Lagrange multipliers λ for which the shift P λ puts some entries on their bounds.

    `sides` is −1 for an entry held at `lower`, 1 for one held at `upper`, and 0 for a free one. For
    the held entries A and their bounds b, λ is P_AA⁻¹ b. For the free entries it is 0.
    """
    b, block = observed_block(jnp.where(sides < 0, lower, upper), P, sides != 0)
    L, d = semidefinite.factor(block)
    return divide_by_unit_lower(ratio(solve_unit_lower(L, b), d)[None], L)[0]


def _search(P: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Find which bounds are active at the minimum of sᵀ P⁻¹ s over lower ≤ s ≤ upper.

    Return for each entry −1 (at `lower`), 1 (at `upper`) or 0 (free), and whether the active-set
    search has converged within its limit of steps.
    """
    sigmas = root(diagonal(P))

    def change_first_wrong(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sides, _, count = state
        pulls = _multipliers(P, lower, upper, sides)
        shift, slack = matmul(P, pulls), 8 * epsilon(P) * matmul(abs(P), abs(pulls))
        # A free entry is wrong outside the box, and a bound is wrong if it pulls outwards.
        outside = jnp.where(shift < lower - slack, -1, jnp.where(shift > upper + slack, 1, 0))
        pulled = (sides.astype(P.dtype) * pulls * sigmas**2 > slack) & (lower < upper)
        wrong = jnp.where(sides == 0, outside != 0, pulled) & (sigmas > 0)
        first = wrong & (jnp.cumsum(wrong) == 1)
        return jnp.where(first, jnp.where(sides == 0, outside, 0), sides), ~wrong.any(), count + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        return ~state[1] & (state[2] < _CHANGES_PER_STATE * len(P))

    start = jnp.zeros(len(P), jnp.int32), jnp.bool_(False), jnp.int32(0)
    return lax.while_loop(goes_on, change_first_wrong, start)[:2]
