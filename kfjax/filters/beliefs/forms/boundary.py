"""Derivatives of the factored forms at a variance of zero.

A factor can't show how a covariance leaves zero: a square root has no slope there, and a column
without weight counts for nothing. So these forms carry a second term, P = L D Lᵀ + `unseen`. It is
always zero, and its derivative is the part of P's that the factor misses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from kfjax._linalg import (
    Factor,
    derivative_only,
    diagonal,
    matmul,
    mirror,
    ratio,
    sandwich,
    solve_unit_lower,
)
from kfjax.filters.beliefs.forms import covariance
from kfjax.filters.beliefs.forms.protocol import Steps, turn_by_predicting

Spread = tuple[Any, Array]


@dataclass(frozen=True)
class WithBoundary:
    """A form whose spread is the pair of another one's and `unseen`."""

    form: Steps

    def store(self, P: Array) -> Spread:
        regular, rest = _split(P)
        return self.form.store(regular), derivative_only(P, jnp.positive, rest)

    def cov(self, spread: Spread) -> Array:
        return self.form.cov(spread[0]) + spread[1]

    def variances(self, spread: Spread) -> Array:
        return self.form.variances(spread[0]) + diagonal(spread[1])

    def factor(self, spread: Spread) -> Factor:
        known = self.form.factor(spread[0])
        return Factor(*map(jnp.add, known, derivative_only(known, _change, known, spread[1])))

    def project(self, spread: Spread, H: Array) -> Array:
        known = self.form.project(spread[0], H)
        return known + derivative_only(known, sandwich, H, spread[1])

    def moments(self, spread: Spread, h: Array) -> tuple[Array, Array]:
        g, s = self.form.moments(spread[0], h)
        dg, ds = derivative_only((g, s), covariance.moments, spread[1], h)
        return g + dg, s + ds

    def predict(self, spread: Spread, F: Array, Q: Array) -> Spread:
        def missed(spread: Spread, new: Any, F: Array, Q: Array) -> Array:
            singular, before, after = self._ends(spread, new)
            return covariance.predict(before, F, jnp.where(singular, Q, _split(Q)[1])) - after

        new = self.form.predict(spread[0], F, _split(Q)[0])
        return new, derivative_only(spread[1], missed, spread, new, F, Q)

    def condition(self, spread: Spread, h: Array, r: Array, weight: Array) -> Spread:
        def missed(spread: Spread, new: Any, h: Array, r: Array, weight: Array) -> Array:
            singular, before, after = self._ends(spread, new)
            k = self.moments(spread, h)[0] * weight
            return mirror(covariance.joseph(before, h, jnp.where(singular, r, 0), k)[0]) - after

        new = self.form.condition(spread[0], h, r, weight)
        return new, derivative_only(spread[1], missed, spread, new, h, r, weight)

    def mix(self, spreads: Sequence[Spread], weights: Array, more: Factor) -> Spread:
        def missed(spreads: Sequence[Spread], new: Any, weights: Array, more: Factor) -> Array:
            singular, before, after = zip(*(self._ends(spread, new) for spread in spreads))
            more = more._replace(weights=jnp.where(singular[0], more.weights, 0))
            return covariance.mix(before, weights, more) - after[0]

        new = self.form.mix([spread[0] for spread in spreads], weights, more)
        return new, derivative_only(spreads[0][1], missed, spreads, new, weights, more)

    def perturb(self, spread: Spread, change: Array) -> Spread:
        return spread[0], spread[1] + change

    turn = turn_by_predicting

    def noise(self, like: Array) -> float:
        return self.form.noise(like)

    def resolution(self, like: Array) -> float:
        return self.form.resolution(like)

    def _ends(self, spread: Spread, new: Any) -> tuple[Array, Array, Array]:
        """Whether the new factor is singular, and what of P before and after a step to compare.

        A regular factor misses nothing of the step, and keeps more digits than P would.
        """
        singular = (self.form.factor(new).weights == 0).any()
        before, after = (jnp.where(singular, self.form.cov(x), 0) for x in (spread[0], new))
        return singular, before + spread[1], after


def _split(P: Array) -> tuple[Array, Array]:
    """The entries between states that have a variance, and the others."""
    zero = diagonal(P) == 0
    return jnp.where(zero | zero[:, None], 0, P), jnp.where(zero | zero[:, None], P, 0)


def _change(factor: Factor, dP: Array) -> Factor:
    """To first order, what adding dP does to L and d."""
    L, d = factor
    M = solve_unit_lower(L, solve_unit_lower(L, dP).T)
    return Factor(matmul(L, ratio(jnp.tril(M, -1), d)), diagonal(M))
