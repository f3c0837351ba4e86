"""The L-BFGS estimate of the inverse Hessian, from a diagonal adapted to each parameter's scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kfjax._linalg import ratio, reciprocal
from kfjax._search.line import choose, dot

_MEMORY = 10  # steps


class Curvature(NamedTuple):
    """The L-BFGS estimate of the inverse Hessian.

    Attributes:
        s: The latest steps as rows, newest first. Unused rows are zero.
        y: The gradient's change over each of those steps.
        scales: The square roots of the initial, diagonal inverse Hessian, whose own entries might
            overflow. A parameter whose scale is 0 stays where it is.
    """

    s: Array
    y: Array
    scales: Array

    @classmethod
    def of(cls, scales: Array) -> "Curvature":
        empty = jnp.stack([jnp.zeros_like(scales)] * _MEMORY)
        return cls(empty, empty, scales)

    def remember(self, s: Array, y: Array) -> "Curvature":
        """Return the L-BFGS estimate updated by a step s and the gradient's change y over it.

        The pair replaces the oldest one, and `scales`, the square roots of the initial inverse
        Hessian, follow the diagonal of a BFGS update, much as in Gilbert and Lemaréchal (1989). The
        estimate is returned unchanged if s · y ≤ 0 or a new scale isn't finite.
        """
        steps, changes = (jnp.vstack([new, old[:-1]]) for new, old in zip((s, y), self))
        u, v = ratio(s, self.scales), y * self.scales
        a, b = ratio(u, norm(u)), ratio(v, norm(v))
        stiffer = ratio(norm(v), norm(u)) * (jnp.maximum(1 - a * a, 0) + b * b)
        scales = self.scales * lax.rsqrt(stiffer)
        return choose(
            (dot(s, y) > 0) & jnp.isfinite(scales).all(), Curvature(steps, changes, scales), self
        )

    def descent(self, gradient: Array) -> Array:
        """Return −gradient times the estimated inverse Hessian, by the two-loop recursion."""
        rows = self.s, self.y, reciprocal(dot(self.s, self.y))

        def remove(q: Array, row: Any) -> tuple[Array, Array]:
            s, y, rho = row
            alpha = rho * dot(s, q)
            return q - alpha * y, alpha

        def restore(r: Array, row: Any) -> tuple[Array, None]:
            s, y, rho, alpha = row
            return r + (alpha - rho * dot(y, r)) * s, None

        q, alphas = lax.scan(remove, -gradient, rows)
        return lax.scan(restore, q * self.scales * self.scales, (*rows, alphas), reverse=True)[0]


def norm(x: Array) -> Array:
    """Return the Euclidean norm of x, scaling first so that squares don't overflow or underflow."""
    top = abs(x).max()
    return top * jnp.sqrt(dot(ratio(x, top), ratio(x, top)))
