"""The default form, "auto": quick steps while P is well conditioned, and precise ones otherwise.

The quick steps are on the matrix P, and `conditioning.py` has their tests. Up to 6 states they are
on factors, which then cost about as much as those tests: a prediction forms P and factors it again.
A step that fails its test is taken on the factors of `precise.py`, which are kept until P is well
conditioned again. A vague prior needs them for a few steps.

An exact sensor makes P singular, so its steps are precise ones, unless a run has looked at the
model and set a `floor`: see `runs/floor.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import branch_pays, can_skip, fast_path, sizes
from kfjax._linalg import (
    Factor,
    Matrix,
    diagonal,
    epsilon,
    gram,
    identity,
    is_positive,
    ldl,
    matmul,
    sandwich,
    underflow_limit,
    with_diagonal,
)
from kfjax._linalg.sparse import dense
from kfjax.filters.kalman.forms.conditioning import (
    has_large_pivots,
    is_clearly_definite,
    is_well_conditioned,
    most_condition,
    most_information,
    stays_well_conditioned,
)
from kfjax.filters.kalman.forms.factored import UD
from kfjax.filters.kalman.forms.form import Form
from kfjax.filters.kalman.forms.full import Full, mixture
from kfjax.filters.kalman.forms.precise import Precise

Result = TypeVar("Result")

_ILL_CONDITIONED = 1e30  # the value of `condition` while the steps need precise factors
# An update may take κ this far beyond the limit, to an error of 0.3% in float32. That error isn't
# repeated, since the next prediction tests P.
_LEEWAY_OF_UPDATES = 8
# A sum rounds a term of this many units in its last place by under 1%.
_FEWEST_UNITS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive(Form):
    """A covariance P that switches to extended precision while it is ill conditioned.

    Quick steps are in working precision, on the matrix P or, with few states, on its factors.
    Precise steps are in float64, on factors that are stored along with their rounding errors.

    Attributes:
        packed: The matrix P, or the factors of P = L diag(d) Lᵀ: L below the diagonal, d on it, and
            above it the transpose of what rounding took from a precise L.
        remainder: What rounding took from a precise d.
        unseen: Zeros, with the part of P's derivative that singular factors can't express.
        condition: A bound on what updates have added to the condition number κ of P's correlations
            since it was last tested, or `_ILL_CONDITIONED` while precise steps are needed.
        unadded: Process noise that was too small to change its variance in quick steps so far.
        floor: Within a run, the variances below which the states need no relative accuracy.
    """

    packed: Array
    remainder: Array
    unseen: Array
    condition: Array
    unadded: Array
    floor: Array | None = None

    name: ClassVar[str] = "auto"
    by_products: ClassVar[bool] = True

    @classmethod
    def of(cls, P: Array) -> "Adaptive":
        full = cls.of_matrix(P)
        return full.holding(Precise.of(P)) if full.is_small else full

    @classmethod
    def of_matrix(cls, P: Array) -> "Adaptive":
        """Return an instance that stores P as a plain matrix, and takes it as well conditioned.

        With up to 6 states the methods expect factors, apart from `before_update` and `resolves`.
        """
        zeros = jnp.zeros_like(P[0])
        return cls(P, zeros, jnp.zeros_like(P), zeros[0], zeros)

    @property
    def is_small(self) -> bool:
        """Whether there are at most `sizes.SCALAR` states, so P is always stored as factors."""
        return len(self.packed) <= sizes.SCALAR

    @property
    def is_quick(self) -> Array:
        """Whether P is marked as well conditioned, so a step in working precision may be tried.

        With few states on XLA it is False, since a branch would cost more than a step in float64.
        """
        return (self.condition < _ILL_CONDITIONED) & branch_pays(len(self.packed))

    @property
    def P(self) -> Array:
        """The covariance matrix, valid only while it is marked as well conditioned (`is_quick`)."""
        return gram(self.rounded) if self.is_small else self.packed + self.unseen

    @property
    def rounded(self) -> Factor:
        """L and d of P = L diag(d) Lᵀ in working precision, valid only if factors are stored."""
        return Factor(with_diagonal(jnp.tril(self.packed), 1), diagonal(self.packed))

    def as_factors(self) -> Precise:
        """Return the same covariance as LDLᵀ factors that are stored with their rounding errors."""
        if self.is_small:
            return self._precise()
        return fast_path(~self.is_quick, self._precise(), Precise.of, self.P)

    def with_quick(self, P: Array | Factor) -> "Adaptive":
        """Return a copy that stores P, which must be an LDLᵀ factor if `is_small`, else a matrix.

        The rounding errors in `remainder` and the derivative in `unseen` are reset to zero.
        """
        packed = with_diagonal(jnp.tril(P.columns), P.weights) if isinstance(P, Factor) else P
        return replace(
            self,
            packed=packed,
            remainder=jnp.zeros_like(self.remainder),
            unseen=jnp.zeros_like(packed),
        )

    def holding(self, factors: Precise) -> "Adaptive":
        """Return a copy that stores the covariance of the extended-precision `factors`.

        If their pivots show it to be well conditioned, it is rounded to working precision and
        `condition` is reset to 0. Otherwise, and always with few states on XLA, the factors are
        kept whole and marked as ill conditioned.
        """
        if self.is_small:
            fine = is_clearly_definite(factors.d, factors.variances()) & can_skip()
            quick = self.with_quick(factors.factor())
        else:
            fine = has_large_pivots(factors.d + floor_of(self), factors.variances())
            quick = self.with_quick(factors.matrix())
        both = jnp.where(
            jnp.tri(len(factors.d), dtype=bool), factors.L, factors.remainder.columns.T
        )
        precise = replace(
            self,
            packed=with_diagonal(both, factors.d),
            remainder=factors.remainder.weights,
            unseen=factors.unseen,
            condition=jnp.full_like(self.condition, _ILL_CONDITIONED),
        )
        return jax.tree.map(partial(jnp.where, fine), quick._tested(), precise)

    def before_update(self, H: Array, r: Array, observed: Array) -> tuple["Adaptive", Array]:
        """Return a copy with `condition` raised for an update, and whether it is at most 8 / √ε.

        The rise bounds what the `observed` rows of H, with noise variances r, can add to the
        condition number of P's correlations. Within that limit, P can be updated as a plain matrix.
        """
        H, variances, r = lax.stop_gradient((H, diagonal(self.packed), r))
        noise = jnp.maximum(
            r if self.floor is None else r + matmul(H * H, self.floor), underflow_limit(r)
        )
        precisions = jnp.where(observed, 1 / noise, 0)
        condition = self.condition + most_information(H, variances, precisions)
        limit = _LEEWAY_OF_UPDATES * most_condition(r)
        return replace(self, condition=condition), condition <= limit

    def resolves(self, H: Array, variances: Array, observed: Array) -> Array:
        """Return whether the innovation `variances` of an update of the matrix P are accurate.

        Each observed entry's must be at least √ε / 8 times its Σⱼ Hᵢⱼ² Pⱼⱼ, unless H has only one
        row. `before_update` can miss a failure if noise-free entries share their process noise.
        """
        if len(H) == 1:
            return jnp.bool_(True)
        terms = matmul(H * H, diagonal(self.packed))
        return (~observed | (terms <= _LEEWAY_OF_UPDATES * most_condition(H) * variances)).all()

    def predict(self, F: Matrix, Q: Array) -> "Adaptive":
        def precisely() -> Adaptive:
            return self.holding(self.as_factors().predict(F, Q))

        if self.is_small:
            L, d = self.rounded
            quick, fine = self._factoring(gram(Factor(matmul(F, L), d)) + Q)
        else:
            quick = self.with_quick(P := sandwich(F, self.P) + Q)._tested()
            # Rounding in F P Fᵀ is relative to its terms, which may be larger than their sum.
            terms = matmul(F**2, diagonal(self.packed)) + diagonal(Q)
            fine = stays_well_conditioned(*lax.stop_gradient((P, terms, floor_of(self), Q)))
        fine &= self.is_quick

        def carefully() -> Adaptive:
            return fast_path(fine, quick, precisely)._with_noise_made_up(self.variances(), F, Q)

        creeps = _creeps(diagonal(dense(F)), diagonal(Q), diagonal(quick.packed))
        return fast_path(fine & ~creeps.any(), quick, carefully)

    def mix(self, parts: Sequence["Adaptive"], weights: Array, between: Factor) -> "Adaptive":
        def precisely() -> Adaptive:
            factors = [part.as_factors() for part in parts]
            return self.holding(factors[0].mix(factors, weights, between))

        P = mixture([part.P for part in parts], weights, between)
        if self.is_small:
            quick, fine = self._factoring(P)
        else:
            quick = self.with_quick(P)._tested()
            fine = is_well_conditioned(P, diagonal(P), floor_of(self))
        return fast_path(fine & jnp.stack([x.is_quick for x in parts]).all(), quick, precisely)

    def transform_block(self, start: int, J: Array) -> "Adaptive":
        """Return P after x[start : start + len(J)] is multiplied by the square matrix J.

        If P is stored as a matrix, its conditioning isn't tested again, since J, which moves it
        between a manifold's tangent spaces, is nearly a rotation.
        """
        P = Full(self.P).transform_block(start, J).P
        quick, fine = self._factoring(P) if self.is_small else (self.with_quick(P), True)
        return fast_path(
            self.is_quick & fine,
            quick,
            lambda: self.holding(self._precise().transform_block(start, J)),
        )

    def perturb(self, change: Array) -> "Adaptive":
        return replace(self, unseen=self.unseen + change)

    def matrix(self) -> Array:
        return self._read(lambda form: form.matrix())

    def variances(self) -> Array:
        return self._read(lambda form: form.variances())

    def finest_variances(self) -> Array:
        return diagonal(self.packed)

    def factor(self) -> Factor:
        return self._read(lambda form: form.factor())

    def project(self, H: Array) -> Array:
        quick = UD(self.unseen, *self.rounded) if self.is_small else Full(self.P)
        return fast_path(self.is_quick, quick.project(H), lambda: self._precise().project(H))

    def summary(self) -> tuple[Array, Array]:
        """Return the numbers that a run compares to detect convergence, and their scales.

        They include the parts of the variances that rounding has left out, so a variance that grows
        by less than one rounding in a step doesn't count as converged.
        """

        def of_factors() -> tuple[Array, Array]:
            return UD(self.unseen, *self.rounded).summary()

        if self.is_small:
            numbers, scales = of_factors()
        else:
            of_P = tuple(
                jnp.append(x, jnp.zeros_like(self.unadded)) for x in Full(self.P).summary()
            )
            numbers, scales = fast_path(self.is_quick, of_P, of_factors)
        left_over, roundings = (
            self.unadded + self.remainder,
            epsilon(scales) * diagonal(self.packed),
        )
        return jnp.append(numbers, left_over), jnp.append(scales, abs(roundings))

    def replaced_by(self, P: Array) -> "Adaptive":
        return self.holding(Precise.of(P)) if self.is_small else self.with_quick(P)._tested()

    def _tested(self) -> "Adaptive":
        """Return a copy that is marked as well conditioned, by setting `condition` to 0."""
        return replace(self, condition=jnp.zeros_like(self.condition))

    def _factoring(self, P: Array) -> tuple["Adaptive", Array]:
        """Return the form with the factors of the matrix P, and whether P is well conditioned."""
        factor = ldl(P)
        return self.with_quick(factor)._tested(), is_clearly_definite(factor.weights, diagonal(P))

    def _precise(self) -> Precise:
        """Return the stored LDLᵀ factors with their rounding errors. P mustn't be a matrix."""
        remainder = lax.stop_gradient(Factor(jnp.tril(self.packed.T, -1), self.remainder))
        return Precise(self.unseen, *self.rounded, remainder)

    def _read(self, function: Callable[[Form], Result]) -> Result:
        def of_factors() -> Result:
            return function(UD(self.unseen, *self.rounded))

        if self.is_small:
            return of_factors()
        return fast_path(self.is_quick, function(Full(self.P)), of_factors)

    def _with_noise_made_up(self, before: Array, F: Matrix, Q: Array) -> "Adaptive":
        """Return this predicted covariance with the process noise that rounding lost added back.

        That applies to states whose row of F is the identity's and with 0 < Qᵢᵢ ≤ 64 ε Pᵢᵢ, and
        only while P is held in working precision. `before` holds the variances before the
        prediction. What is still too small to add waits in `unadded`, as in Kahan's summation.
        """
        own, walks = diagonal(self.packed), (dense(F) == identity(Q)).all(1) & self.is_quick
        creeps = walks & _creeps(diagonal(dense(F)), diagonal(Q), own)
        owed = self.unadded + (diagonal(Q) - (self.variances() - before))
        owed = lax.stop_gradient(jnp.where(creeps & (before <= 2 * own), owed, 0))
        made_up = own + owed
        unadded = lax.stop_gradient(owed - (made_up - own))
        return replace(self, packed=with_diagonal(self.packed, made_up), unadded=unadded)


def _creeps(persistence: Array, noise: Array, variances: Array) -> Array:
    """Return whether each state has Fᵢᵢ = 1 and 0 < Qᵢᵢ ≤ 64 ε Pᵢᵢ, so that adding Qᵢᵢ is inexact.

    `persistence`, `noise` and `variances` are the diagonals of F, Q and P.
    """
    tiny = is_positive(noise) & (noise <= _FEWEST_UNITS * epsilon(noise) * variances)
    return (persistence == 1) & tiny


def could_be_matrix(form: Form, P: Array) -> Array:
    """Return whether P + diag(floor) − √ε diag(P) is positive definite, so a plain matrix suffices.

    `form` only supplies `floor`: the variances below which no accuracy is needed, or 0 if unset.
    """
    return is_well_conditioned(*lax.stop_gradient((P, diagonal(P), floor_of(form))))


def needs_factors(before: Form, predicted: Form, filtered: Form) -> Array:
    """Return whether a filter step with these covariances would lose digits on plain matrices.

    It would if `before` or `predicted` is ill conditioned, or if the update to `filtered` divides a
    variance by more than 1 / √ε. The result is always False if `before` is a `Full` matrix.
    """
    if isinstance(before, Full):
        return jnp.bool_(False)
    least = filtered.variances() + floor_of(filtered)
    shrinks = (predicted.variances() > most_condition(least) * least).any()
    return shrinks | ~(_suits_matrix(before) & _suits_matrix(predicted))


def _suits_matrix(form: Form) -> Array:
    if not isinstance(form, Adaptive):
        return could_be_matrix(form, form.matrix())
    if form.is_small:
        return has_large_pivots(form.rounded.weights + floor_of(form), form.variances())
    return form.is_quick


def floor_of(form: Form) -> Array | float:
    """Return `form.floor`, the variances below which no accuracy is needed, or 0 if it has none."""
    return form.floor if isinstance(form, Adaptive) and form.floor is not None else 0.0


def without_floor(form: Form) -> Form:
    """Return an `Adaptive` covariance with its `floor` set to None, or any other form unchanged."""
    return replace(form, floor=None) if isinstance(form, Adaptive) else form
