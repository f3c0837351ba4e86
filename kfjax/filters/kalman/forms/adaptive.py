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
    """Return the κ at which P has lost half of its digits: an error of 3e-4 in float32."""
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
            exact measurement or `for_likelihood` sets it from the process noise.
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
        """Store P itself, whatever its size."""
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
        """Return the result of a step on factors, as P if that is well conditioned."""
        full = self._has_large_pivots(factors) & self._prefers_matrix
        return replace(
            self,
            P=jnp.where(full, factors.matrix(), factors.unseen),
            L=jnp.where(full, lax.stop_gradient(factors.L), factors.L),
            d=jnp.where(full, 0, factors.d),
            condition=jnp.where(full, 0, jnp.full_like(self.condition, _ON_FACTORS)),
        )

    def before_update(self, H: Array, r: Array, observed: Array) -> tuple["Adaptive", Array]:
        """Add to `condition` the most that entries with the noise variances r can raise it.

        Also return whether it stays low enough for an update of P itself to keep its digits.
        """
        H, variances, r = lax.stop_gradient((H, diagonal(self.P), r))
        noise = jnp.maximum(r + matmul(H * H, self.floor), underflow_limit(r))
        precisions = jnp.where(observed, 1 / noise, 0)
        condition = self.condition + _most_information(H, variances, precisions)
        exact = self.exact | (observed & ~is_positive(r)).any()
        limit = _LEEWAY_OF_UPDATES * most_condition(r)
        return replace(self, condition=condition, exact=exact), condition <= limit

    def resolves(self, H: Array, variances: Array, observed: Array) -> Array:
        """Whether an update of P has kept the digits of the entries' innovation `variances`.

        The `floor` can't vouch for that if exact entries share their process noise.
        """
        if len(H) == 1:
            return jnp.bool_(True)
        terms = matmul(H * H, diagonal(self.P))
        return (~observed | (terms <= _LEEWAY_OF_UPDATES * most_condition(H) * variances)).all()

    def predict(self, F: Matrix, Q: Array) -> "Adaptive":
        def on_factors() -> Adaptive:
            floor = jnp.where(self.exact, _noise_reaching(*lax.stop_gradient((F, Q))), self.floor)
            return replace(self, floor=floor).holding(self.as_factors().predict(F, Q))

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
        """A space's J is nearly a rotation, which leaves P about as well conditioned as it was."""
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
        """While noise is still being gathered in `unadded`, the covariance hasn't converged."""
        zeros = jnp.zeros_like(self.d)
        of_P = tuple(jnp.append(x, zeros) for x in Full(self.P).summary())
        numbers, scales = fast_path(self.is_full, of_P, self._ud().summary)
        return jnp.append(numbers, self.unadded), jnp.append(scales, zeros)

    def for_likelihood(self, F: Array, Q: Array, H: Array, least: Sequence[Array]) -> "Adaptive":
        """Return the form with a floor that is too low to show in any innovation covariance.

        Each of those is at least one of the `least` matrices. With the floor, a precise sensor
        needs no factors, though its updated variances may lose their digits.
        """
        reaching = _noise_reaching(F, Q)
        seen = matmul(H * H, reaching)
        shares = [jnp.where(seen > 0, ratio(ldl(S).weights, seen), 1) for S in least]
        share = jnp.clip(jnp.stack(shares).min() / len(H), 0, 1) / _FLOOR_MARGIN
        floor = jnp.maximum(self.floor, share * reaching)
        return replace(self, floor=jnp.where(can_skip(), floor, self.floor))

    def replaced_by(self, P: Array) -> "Adaptive":
        if len(P) <= sizes.SCALAR:
            return self.holding(UD.of(P))
        return replace(self._tested(P), d=jnp.zeros_like(self.d))

    def within_run(self) -> "Adaptive":
        """Return the form for a step of a run.

        It takes P for a derivative, unless the back end would pay for both branches.
        """
        if len(self.P) > sizes.SCALAR:
            return self
        return replace(self, differentiated=is_differentiated(self) & can_skip())

    def after_run(self) -> "Adaptive":
        """Return the form as it is stored whether or not the run was differentiated.

        The value of a call and its derivative may come from two programs, and must fit together.
        """
        if self.differentiated is None:
            return self
        return replace(self, differentiated=None).holding(self.as_factors())

    @property
    def _prefers_matrix(self) -> Array | bool:
        return len(self.P) > sizes.SCALAR if self.differentiated is None else self.differentiated

    def _has_large_pivots(self, factors: UD) -> Array:
        """Whether the factors stand for a well conditioned P."""
        variances = factors.variances()
        needed = variances * (_PIVOT_MARGIN / most_condition(variances))
        return ((factors.d + self.floor >= needed) | (variances < underflow_limit(needed))).all()

    def _tested(self, P: Array) -> "Adaptive":
        """Return the form with a new P that has been found well conditioned."""
        return replace(self, P=P, condition=jnp.zeros_like(self.condition))

    def _refactored(self, F: Matrix, Q: Array) -> tuple["Adaptive", Array]:
        """Predict by forming F L D Lᵀ Fᵀ + Q and factoring it. Also say if that kept its digits."""
        usable = can_skip() & ~is_differentiated((self, F, Q))
        F, Q, L, d = lax.stop_gradient((F, Q, self.L, self.d))
        P = gram(Factor(matmul(F, L), d)) + Q
        L, d = ldl(P)
        fine = (d * (most_condition(P) / _PIVOT_MARGIN) > diagonal(P) + underflow_limit(P)).all()
        return replace(self, L=L, d=d), fine & usable

    def _own_variances(self) -> Array:
        """Return the stored numbers to which a random walk's process noise is added."""
        return jnp.where(self.is_full, diagonal(self.P), self.d)

    def _ud(self) -> UD:
        """Return the factors, for use while they hold the covariance."""
        return UD(self.P, self.L, self.d)

    def _read(self, function: Callable[[Form], Result]) -> Result:
        return fast_path(self.is_full, function(Full(self.P)), lambda: function(self._ud()))

    def _with_noise_made_up(self, before: Array, F: Matrix, Q: Array) -> "Adaptive":
        """Give a random walk the process noise that rounding has kept from its variance `before`.

        That is Kahan's summation, and lets a variance of 1 grow by 1e-9 in each step.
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
    """Whether each state persists, and has process noise too small to be added to its variance."""
    tiny = is_positive(noise) & (noise <= _FEWEST_UNITS * epsilon(noise) * variances)
    return (persistence == 1) & tiny


def _most_information(H: Array, variances: Array, precisions: Array) -> Array:
    """Bound the largest eigenvalue of Hᵀ R⁻¹ H, with the states in units of their deviations.

    The trace is the cheapest bound. For many entries it is far off, unlike the Frobenius norm.
    """
    m, n = H.shape
    if n <= sizes.ELEMENTWISE or m > 2 * n:
        return matmul(precisions, H * H, variances)
    return jnp.sqrt((gram(Factor(H * jnp.sqrt(precisions)[:, None], variances)) ** 2).sum())


def is_well_conditioned(P: Array, sizes: Array, floor: Array | float) -> Array:
    """Whether P + diag(floor) ⪰ diag(sizes) / κ. States of negligible size don't count."""
    variances = diagonal(P) + floor - sizes / most_condition(P)
    counted = jnp.where(sizes < underflow_limit(P), 1, variances)
    return semidefinite.has_positive_pivots(with_diagonal(P, counted))


def could_be_matrix(form: Form, P: Array) -> Array:
    """Whether a covariance P that follows from `form` keeps its digits as a plain matrix."""
    return is_well_conditioned(*lax.stop_gradient((P, diagonal(P), floor_of(form))))


def needs_factors(before: Form, predicted: Form, filtered: Form) -> Array:
    """Whether a step with these covariances would lose digits on plain matrices.

    It would if it starts from or predicts an ill conditioned P, or shrinks a variance by over κ.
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
    return form.floor if isinstance(form, Adaptive) else 0.0


def _stays_well_conditioned(P: Array, terms: Array, floor: Array, Q: Array) -> Array:
    """`is_well_conditioned` for a prediction, which is at least Q.

    So enough process noise settles it, without the factorization that a large P would take.
    """
    if len(P) <= sizes.SCALAR:
        return is_well_conditioned(P, terms, floor)
    least = _LEAST_EIGENVALUE * diagonal(Q)
    rest = with_diagonal(Q, jnp.where(is_positive(least), diagonal(Q) - least, 1))
    assured = floor + jnp.where(semidefinite.has_positive_pivots(rest), least, 0)
    enough = (terms <= most_condition(P) * assured).all()
    return fast_path(enough, jnp.bool_(True), is_well_conditioned, P, terms, floor)


def _noise_reaching(F: Matrix, Q: Array) -> Array:
    """Return the variance that process noise gives each state when it first gets there."""
    squares, own = F**2, diagonal(Q)

    def spread(reached: Array, _: None) -> tuple[Array, None]:
        return jnp.where(reached > 0, reached, matmul(squares, reached)), None

    return lax.scan(spread, jnp.maximum(own, matmul(squares, own)), length=len(Q))[0]
