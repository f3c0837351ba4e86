"""The default form, "auto": P itself while that keeps its digits, and U D Uᵀ factors otherwise.

Storing P rounds each entry relative to the variances in its row and column. That is harmless while
no combination of the states is known far better than the states themselves:

    P ⪰ diag(P) / κ,   with κ = `most_condition`.

A prediction tests this. An update adds Hᵀ R⁻¹ H to P⁻¹, so it raises κ by at most that matrix's
largest eigenvalue, in units of the states' deviations. Its trace or its Frobenius norm bounds that
beforehand, and an update may go 8 times past the limit. A step that would go further is taken on
factors instead, which are kept until P is well conditioned again. A vague prior needs a few steps.

Up to 6 states the factors cost about as much as those tests, so they are used throughout, except
within a differentiated run, which is several times as fast through P. A prediction of so few
factors forms P and factors it again, and takes Thornton's slower step only if that loses digits.

An exact sensor makes P singular, and nothing is relative to zero. After one, a variance need only
be right relative to the process noise that reaches its state. The same holds for any sensor where
only the log-likelihood is wanted, as far as that noise shows in the innovations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import can_skip, fast_path, sizes
from kfjax._linalg import (
    Factor,
    Matrix,
    diagonal,
    epsilon,
    gram,
    identity,
    is_differentiated,
    is_positive,
    ldl,
    matmul,
    ratio,
    sandwich,
    semidefinite,
    underflow_limit,
    with_diagonal,
)
from kfjax._linalg.sparse import dense
from kfjax.filters.kalman.forms.factored import UD
from kfjax.filters.kalman.forms.form import Form
from kfjax.filters.kalman.forms.full import Full

Result = TypeVar("Result")

_ON_FACTORS = 1e30  # the value of `condition` that says that the factors are in use
# An update may take κ this far beyond the limit, to an error of 0.3% in float32. That error isn't
# repeated, since the next prediction tests P.
_LEEWAY_OF_UPDATES = 8
# Factors become P only if each pivot is this far inside the limit, since the smallest pivot can
# overstate the smallest eigenvalue.
_PIVOT_MARGIN = 8
# A log-likelihood's floor lies this far below what the next innovation can bear, since later
# steps may magnify an error. Without it, precise sensors after a wide prior missed 1% at times.
_FLOOR_MARGIN = 16
# A sum rounds a term of this many units in its last place by under 1%.
_FEWEST_UNITS = 64
# Process noise whose correlation matrix has no eigenvalue under this can vouch for P by itself.
_LEAST_EIGENVALUE = 1 / 32


def most_condition(like: Array) -> float:
    """Return the largest condition number κ at which a covariance is stored as a plain matrix.

    It is 1 / √ε for the dtype of `like`, which loses half of the digits: an error of 3e-4 in
    float32.
    """
    return epsilon(like) ** -0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive(Form):
    """A covariance that is stored as the matrix P while that is safe, and otherwise as factors.

    It equals P + L diag(d) Lᵀ, of which one term is zero. While the factors are in use, P carries
    the part of the derivative that singular factors can't express.

    Attributes:
        condition: A bound on what updates have added to the condition number κ of P's correlations
            since it was last tested, or `_ON_FACTORS` while the factors are in use.
        exact: Whether there has been a measurement without noise.
        floor: The variance below which each state needs no relative accuracy. It is zero until an
            exact measurement or `for_likelihood` sets it from the process noise. A negative one
            keeps the factors in use.
        unadded: Process noise that was too small to change its variance so far.
        differentiated: Whether the current run is being differentiated, and so prefers P. It is
            None outside a run, and for more than 6 states.
    """

    P: Array
    L: Array
    d: Array
    condition: Array
    exact: Array
    floor: Array
    unadded: Array
    differentiated: Array | None = None

    name: ClassVar[str] = "auto"
    by_products: ClassVar[bool] = True

    @classmethod
    def of(cls, P: Array) -> "Adaptive":
        full = cls.of_matrix(P)
        return full if len(P) > sizes.SCALAR else full.holding(UD.of(P))

    @classmethod
    def of_matrix(cls, P: Array) -> "Adaptive":
        """Return the form with P stored as a matrix, even where `of` would factor it."""
        zeros = jnp.zeros_like(P[0])
        return cls(P, identity(P), zeros, zeros[0], jnp.bool_(False), zeros, zeros)

    @property
    def is_full(self) -> Array:
        """Whether P holds the covariance."""
        return (self.condition < _ON_FACTORS) & self._prefers_matrix

    def as_factors(self) -> UD:
        """Return the same covariance in the form "ud"."""
        of_P = UD.of(self.P)
        return UD(
            of_P.unseen,
            jnp.where(self.is_full, of_P.L, self.L),
            jnp.where(self.is_full, of_P.d, self.d),
        )

    def holding(self, factors: UD) -> "Adaptive":
        """Return this form with the covariance that `factors` give.

        It is stored as the matrix P if that is well conditioned and preferred, as it is for many
        states or under differentiation. Otherwise it stays factored.
        """
        full = self._has_large_pivots(factors) & self._prefers_matrix
        return replace(
            self,
            P=jnp.where(full, factors.matrix(), factors.unseen),
            L=jnp.where(full, lax.stop_gradient(factors.L), factors.L),
            d=jnp.where(full, 0, factors.d),
            condition=jnp.where(full, 0, jnp.full_like(self.condition, _ON_FACTORS)),
        )

    def before_update(self, H: Array, r: Array, observed: Array) -> tuple["Adaptive", Array]:
        """Return the form with `condition` raised for an update, and whether it needs no factors.

        The rise is the most that the `observed` rows of H, with noise variances r, can add to the
        condition number. The form also records whether any of them is free of noise.
        """
        H, variances, r = lax.stop_gradient((H, diagonal(self.P), r))
        noise = jnp.maximum(r + matmul(H * H, self.floor), underflow_limit(r))
        precisions = jnp.where(observed, 1 / noise, 0)
        condition = self.condition + _most_information(H, variances, precisions)
        exact = self.exact | (observed & ~is_positive(r)).any()
        limit = _LEEWAY_OF_UPDATES * most_condition(r)
        return replace(self, condition=condition, exact=exact), condition <= limit

    def resolves(self, H: Array, variances: Array, observed: Array) -> Array:
        """Return whether the innovation `variances` of an update of the matrix P are accurate.

        No observed entry's may be far below its Σⱼ Hᵢⱼ² Pⱼⱼ. The test in `before_update` can miss
        that if noise-free entries share their process noise.
        """
        if len(H) == 1:
            return jnp.bool_(True)
        terms = matmul(H * H, diagonal(self.P))
        return (~observed | (terms <= _LEEWAY_OF_UPDATES * most_condition(H) * variances)).all()

    def predict(self, F: Matrix, Q: Array) -> "Adaptive":
        def on_factors() -> Adaptive:
            form = self._with_floor(self.exact, _noise_reaching(*lax.stop_gradient((F, Q))))
            return form.holding(self.as_factors().predict(F, Q))

        P = sandwich(F, self.P) + Q
        # Rounding in F P Fᵀ is relative to its terms, which may be larger than their sum.
        terms = matmul(F**2, diagonal(self.P)) + diagonal(Q)
        fine = _stays_well_conditioned(*lax.stop_gradient((P, terms, self.floor, Q)))
        quick, fine = self._tested(P), self.is_full & fine
        if len(P) <= sizes.SCALAR:
            refactored = self._refactored(F, Q)
            choose = partial(jnp.where, self._prefers_matrix)
            quick, fine = jax.tree.map(choose, (quick, fine), refactored)

        def carefully() -> Adaptive:
            return fast_path(fine, quick, on_factors)._with_noise_made_up(self.variances(), F, Q)

        creeps = _creeps(diagonal(dense(F)), diagonal(Q), quick._own_variances())
        return fast_path(fine & ~creeps.any(), quick, carefully)

    def mix(self, parts: Sequence["Adaptive"], weights: Array, between: Factor) -> "Adaptive":
        def on_factors() -> Adaptive:
            factors = [part.as_factors() for part in parts]
            return self.holding(factors[0].mix(factors, weights, between))

        P = Full(self.P).mix([Full(part.P) for part in parts], weights, between).P
        full = jnp.stack([part.is_full for part in parts]).all()
        fine = is_well_conditioned(P, diagonal(P), self.floor)
        return fast_path(full & fine, self._tested(P), on_factors)

    def transform_block(self, start: int, J: Array) -> "Adaptive":
        """Return the covariance after the states from `start` on are multiplied by the square J.

        The conditioning of the matrix P isn't tested again, since J, which moves it between a
        manifold's tangent spaces, is nearly a rotation.
        """
        P = Full(self.P).transform_block(start, J).P
        return fast_path(
            self.is_full,
            replace(self, P=P),
            lambda: self.holding(self._ud().transform_block(start, J)),
        )

    def perturb(self, change: Array) -> "Adaptive":
        return replace(self, P=self.P + change)

    def matrix(self) -> Array:
        return self._read(lambda form: form.matrix())

    def variances(self) -> Array:
        return self._read(lambda form: form.variances())

    def factor(self) -> Factor:
        return self._read(lambda form: form.factor())

    def project(self, H: Array) -> Array:
        return self._read(lambda form: form.project(H))

    def summary(self) -> tuple[Array, Array]:
        """Return the numbers that a run compares to detect convergence, and their scales.

        They include `unadded` with a scale of 0, so any change in it counts as not converged.
        """
        zeros = jnp.zeros_like(self.d)
        of_P = tuple(jnp.append(x, zeros) for x in Full(self.P).summary())
        numbers, scales = fast_path(self.is_full, of_P, self._ud().summary)
        return jnp.append(numbers, self.unadded), jnp.append(scales, zeros)

    def for_likelihood(self, F: Array, Q: Array, H: Array, least: Sequence[Array]) -> "Adaptive":
        """Return the form with `floor` raised, for a run that needs only the log-likelihood.

        Variances below the floor may lose their digits, so a precise sensor needs no factors. The
        floor is too low to affect any innovation covariance, each of which must be at least one of
        the matrices in `least`.
        """
        reaching = _noise_reaching(F, Q)
        seen = matmul(H * H, reaching)
        shares = [jnp.where(seen > 0, ratio(ldl(S).weights, seen), 1) for S in least]
        share = jnp.clip(jnp.stack(shares).min() / len(H), 0, 1) / _FLOOR_MARGIN
        return self._with_floor(can_skip(), jnp.maximum(self.floor, share * reaching))

    def on_factors_if(self, condition: Array) -> "Adaptive":
        """Return the form with a floor so low, where `condition` holds, that no P passes a test."""
        return replace(self, floor=jnp.where(condition, -_ON_FACTORS, self.floor))

    def replaced_by(self, P: Array) -> "Adaptive":
        if len(P) <= sizes.SCALAR:
            return self.holding(UD.of(P))
        return replace(self._tested(P), d=jnp.zeros_like(self.d))

    def within_run(self) -> "Adaptive":
        """Return the form for use in a filter's loop, marked with whether that is differentiated.

        With few states, a differentiated loop then prefers the matrix P to factors, unless the back
        end can't skip a branch. With many states nothing changes.
        """
        if len(self.P) > sizes.SCALAR:
            return self
        return replace(self, differentiated=is_differentiated(self) & can_skip())

    def after_run(self) -> "Adaptive":
        """Undo `within_run`, so that the stored form doesn't depend on differentiation.

        The value of a call and its derivative may come from two programs, and must fit together.
        """
        if self.differentiated is None:
            return self
        return replace(self, differentiated=None).holding(self.as_factors())

    @property
    def _prefers_matrix(self) -> Array | bool:
        return len(self.P) > sizes.SCALAR if self.differentiated is None else self.differentiated

    def _with_floor(self, condition: Array, floor: Array) -> "Adaptive":
        """Return the form with this floor where `condition` holds, unless it is held on factors."""
        return replace(self, floor=jnp.where(condition & (self.floor >= 0), floor, self.floor))

    def _has_large_pivots(self, factors: UD) -> Array:
        """Return whether the factors' pivots d are large enough for a well conditioned matrix P."""
        variances = factors.variances()
        needed = variances * (_PIVOT_MARGIN / most_condition(variances))
        return ((factors.d + self.floor >= needed) | (variances < underflow_limit(needed))).all()

    def _tested(self, P: Array) -> "Adaptive":
        """Return the form with this P and `condition` reset. P must be well conditioned."""
        return replace(self, P=P, condition=jnp.zeros_like(self.condition))

    def _refactored(self, F: Matrix, Q: Array) -> tuple["Adaptive", Array]:
        """Return the factors of the prediction F L D Lᵀ Fᵀ + Q as a form, and whether to use them.

        The matrix is formed and factored again. That is unusable if it loses digits, under
        differentiation, or on a back end that can't skip a branch.
        """
        usable = can_skip() & ~is_differentiated((self, F, Q))
        F, Q, L, d = lax.stop_gradient((F, Q, self.L, self.d))
        P = gram(Factor(matmul(F, L), d)) + Q
        L, d = ldl(P)
        fine = (d * (most_condition(P) / _PIVOT_MARGIN) > diagonal(P) + underflow_limit(P)).all()
        return replace(self, L=L, d=d), fine & usable

    def _own_variances(self) -> Array:
        """Return the diagonal of P, or the pivots d while the factors are in use."""
        return jnp.where(self.is_full, diagonal(self.P), self.d)

    def _ud(self) -> UD:
        """Return the factors, for use while they hold the covariance."""
        return UD(self.P, self.L, self.d)

    def _read(self, function: Callable[[Form], Result]) -> Result:
        return fast_path(self.is_full, function(Full(self.P)), lambda: function(self._ud()))

    def _with_noise_made_up(self, before: Array, F: Matrix, Q: Array) -> "Adaptive":
        """Return the predicted form, giving random walks the process noise that rounding lost.

        `before` holds the variances before the prediction. What is still too small to add stays in
        `unadded`. That is Kahan's summation, and lets a variance of 1 grow by 1e-9 in each step.
        """
        own, walks = self._own_variances(), (dense(F) == identity(Q)).all(1)
        creeps = walks & _creeps(diagonal(dense(F)), diagonal(Q), own)
        owed = self.unadded + (diagonal(Q) - (self.variances() - before))
        owed = lax.stop_gradient(jnp.where(creeps & (before <= 2 * own), owed, 0))
        made_up = own + owed
        return replace(
            self,
            P=with_diagonal(self.P, jnp.where(self.is_full, made_up, diagonal(self.P))),
            d=jnp.where(self.is_full, 0, made_up),
            unadded=lax.stop_gradient(owed - (made_up - own)),
        )


def _creeps(persistence: Array, noise: Array, variances: Array) -> Array:
    """Return whether each state has Fᵢᵢ = 1 and a Qᵢᵢ > 0 that rounding in its variance blurs.

    `persistence` is the diagonal of F, and `noise` that of Q.
    """
    tiny = is_positive(noise) & (noise <= _FEWEST_UNITS * epsilon(noise) * variances)
    return (persistence == 1) & tiny


def _most_information(H: Array, variances: Array, precisions: Array) -> Array:
    """Return a bound on the largest eigenvalue of Hᵀ R⁻¹ H, with states scaled to unit variance.

    `variances` is the diagonal of P, and `precisions` that of R⁻¹. The trace is the cheapest bound.
    For many entries it is far off, unlike the Frobenius norm.
    """
    m, n = H.shape
    if n <= sizes.ELEMENTWISE or m > 2 * n:
        return matmul(matmul(H * H, variances), precisions)
    return jnp.sqrt((gram(Factor(H * jnp.sqrt(precisions)[:, None], variances)) ** 2).sum())


def is_well_conditioned(P: Array, sizes: Array, floor: Array | float) -> Array:
    """Return whether P + diag(floor) − diag(sizes) / κ is positive definite.

    κ is `most_condition`. `sizes` are the variances to which P's rounding errors are relative, and
    `floor` those below which no accuracy is needed. States whose size underflows don't count.
    """
    variances = diagonal(P) + floor - sizes / most_condition(P)
    counted = jnp.where(sizes < underflow_limit(P), 1, variances)
    return semidefinite.has_positive_pivots(with_diagonal(P, counted))


def could_be_matrix(form: Form, P: Array) -> Array:
    """Return whether P is well conditioned enough for a plain matrix, given the floor of `form`."""
    return is_well_conditioned(*lax.stop_gradient((P, diagonal(P), floor_of(form))))


def needs_factors(before: Form, predicted: Form, filtered: Form) -> Array:
    """Return whether a filter step with these covariances would lose digits on plain matrices.

    It would if it starts from or predicts an ill conditioned P, or divides a variance by more than
    `most_condition`. The form "covariance" always gives False.
    """
    if isinstance(before, Full):
        return jnp.bool_(False)
    least = filtered.variances() + floor_of(filtered)
    shrinks = (predicted.variances() > most_condition(least) * least).any()
    return shrinks | ~(_suits_matrix(before) & _suits_matrix(predicted))


def _suits_matrix(form: Form) -> Array:
    if not isinstance(form, Adaptive):
        return could_be_matrix(form, form.matrix())
    if len(form.P) > sizes.SCALAR:
        return form.is_full
    return form.is_full | form._has_large_pivots(form._ud())


def floor_of(form: Form) -> Array | float:
    """Return the variances below which a form need not keep its digits."""
    return jnp.maximum(form.floor, 0) if isinstance(form, Adaptive) else 0.0


def _stays_well_conditioned(P: Array, terms: Array, floor: Array, Q: Array) -> Array:
    """Return `is_well_conditioned(P, terms, floor)` for a predicted P, which is at least Q.

    With many states, P isn't factored if the process noise Q alone is enough to pass the test.
    """
    if len(P) <= sizes.SCALAR:
        return is_well_conditioned(P, terms, floor)
    least = _LEAST_EIGENVALUE * diagonal(Q)
    rest = with_diagonal(Q, jnp.where(is_positive(least), diagonal(Q) - least, 1))
    assured = floor + jnp.where(semidefinite.has_positive_pivots(rest), least, 0)
    enough = (terms <= most_condition(P) * assured).all()
    return fast_path(enough, jnp.bool_(True), is_well_conditioned, P, terms, floor)


def _noise_reaching(F: Matrix, Q: Array) -> Array:
    """Return a rough variance that process noise gives each state, directly or through F.

    A state that gets none within one transition takes the first that arrives in later ones.
    """
    squares, own = F**2, diagonal(Q)

    def spread(reached: Array, _: None) -> tuple[Array, None]:
        return jnp.where(reached > 0, reached, matmul(squares, reached)), None

    return lax.scan(spread, jnp.maximum(own, matmul(squares, own)), length=len(Q))[0]
