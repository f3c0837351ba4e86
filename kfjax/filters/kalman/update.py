"""The Kalman update, and the choice of how to compute it for n states and m entries of z.

| update       | when                                                                     |
|--------------|--------------------------------------------------------------------------|
| `sequential` | n and m up to 12, a single entry, and on factors                         |
| `joint`      | larger sizes, while P itself is stored                                   |
| `collapsed`  | m above 12 and above 1.5 n; it leaves n entries for one of the other two |

The last two test their own accuracy, and leave a step that fails to the sequential update.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from kfjax._compiler import fast_path, sizes, subprogram
from kfjax.filters.kalman import collapsed, joint, sequential
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import Adaptive, Form, Full
from kfjax.filters.kalman.forms.bare import Bare
from kfjax.filters.kalman.records import Entries, Gains, Measurement, Score, Update

Prior = TypeVar("Prior")
Covariance = TypeVar("Covariance", bound=Any)  # It has what `forms.form.Updatable` lists.


def update(belief: Belief, measurement: Measurement) -> Update[Belief]:
    """Return the Kalman update of `belief`: the covariance and any diffuse part of the state.

    The result holds the change of the mean, the new belief, and the NIS and log-likelihood of z.
    """
    variances = belief.covariance.variances()
    variances = variances if belief.diffuse is None else jnp.full_like(variances, jnp.inf)
    return collapse_if_many(_update_belief, belief, variances, measurement)


def _update_belief(belief: Belief, entries: Entries, careful: bool) -> Update[Belief]:
    """Return the Kalman update of the covariance, and then of the diffuse part if there is one.

    `careful` rules out the faster ways: the scalar `entries` of z are then processed one by one,
    and an `Adaptive` covariance is updated on its factors.
    """
    P = belief.covariance
    covariance: Form
    if isinstance(P, Adaptive):
        shift, covariance, score, each = _update_adaptively(P, entries, careful)
    else:
        jointly = P.by_products and is_large(entries) and not careful
        shift, covariance, score, each = _update_in_one_form(P, entries, jointly)
    if belief.diffuse is None:
        return Update(shift, Belief(covariance), score, each)
    assert each is not None
    diffuse, score = belief.diffuse.unless_absorbed(
        (belief.diffuse, score), belief.diffuse.update, entries, each, shift
    )
    return Update(shift, Belief(covariance, diffuse), score, each)


def _update_in_one_form(P: Covariance, entries: Entries, jointly: bool) -> Update[Covariance]:
    """Return the Kalman update of P by the scalar `entries` of z, sequentially or `jointly`.

    A joint update uses matrix products, and falls back to the sequential one if it is inaccurate.
    """
    # The form "covariance" is chosen for its speed, and does without this guard.
    in_sequence = partial(sequential.update, projects=not isinstance(P, Full))
    if not jointly:
        return in_sequence(P, entries)
    result, accurate = joint.update(P, entries)
    return fast_path(accurate, result, in_sequence, P, entries)


def _update_adaptively(P: Adaptive, entries: Entries, careful: bool) -> Update[Adaptive]:
    """Return the Kalman update of P, in working precision if that is accurate enough.

    It is computed on extended-precision LDLᵀ factors instead if P is ill conditioned, if the update
    would lose too many digits, or if `careful` is true.
    """
    rows, r, observed = entries.rows, entries.variances, entries.measurement.observed

    def precisely() -> tuple[Adaptive, Gains]:
        factors, gains = sequential.update_covariance(P.as_factors(), entries)
        return P.holding(factors), gains

    def carefully() -> Update[Adaptive]:
        return sequential.update_mean(*precisely(), entries)

    def with_mean(accurate: Array, quick: Adaptive, gains: Gains) -> Update[Adaptive]:
        return sequential.update_mean(*fast_path(accurate, (quick, gains), precisely), entries)

    if careful:
        return carefully()
    if P.is_small:
        bare, gains, accurate = sequential.update_if_ordinary(Bare(P.rounded), entries)
        return with_mean(P.is_quick & accurate, P.with_quick(bare.factor), gains)

    counted, accurate = P.before_update(rows, r, observed)
    accurate &= P.is_quick
    if is_large(entries):
        (shift, full, score, each), kept_digits = joint.update(Full(P.P), entries)
        assert each is not None
        accurate &= kept_digits & P.resolves(rows, each.variance, observed)
        return fast_path(
            accurate, Update(shift, counted.with_quick(full.P), score, each), carefully
        )
    # Packed factors, read as P, could overflow in an update, whose derivative would then be NaN.
    tried = entries.measurement._replace(observed=observed & accurate)
    # A redundant entry among several fails `resolves`, and is projected on factors.
    full, gains = sequential.update_covariance(
        Full(P.P), entries._replace(measurement=tried), projects=False
    )
    accurate &= P.resolves(rows, gains.variance, observed)
    return with_mean(accurate, counted.with_quick(full.P), gains)


def is_large(entries: Entries) -> bool:
    """Return whether H (m, n) has m > 1 and max(m, n) > 12, so that a joint update is faster."""
    m, n = entries.rows.shape
    return m > 1 and max(m, n) > sizes.ELEMENTWISE


def is_collapsed(m: int, n: int) -> bool:
    """Return whether m > max(12, 1.5 n), so that m entries of z are first reduced to n."""
    return m > sizes.ELEMENTWISE and 2 * m > 3 * n


def collapse_if_many(
    apply: Callable[[Prior, Entries, bool], Update[Prior]],
    prior: Prior,
    variances: Array,
    measurement: Measurement,
) -> Update[Prior]:
    """Decorrelate a measurement, and return the update `apply(prior, entries, careful)`.

    Far more entries than the n states are first reduced to n by least squares, and the result then
    has no `innovations`. If that loses digits, `apply` gets all entries and `careful=True`, which
    asks for its most accurate update, entry by entry. `variances` are those of the prior's states.
    """
    (m, n), entries = measurement.H.shape, measurement.decorrelated()
    if not is_collapsed(m, n):
        return apply(prior, entries, False)

    def apply_collapsed(prior: Prior, measurement: Measurement) -> Update[Prior]:
        return apply(prior, measurement.decorrelated(), False)

    short, residual_score, accurate = collapsed.collapse(entries, variances)
    result = subprogram(apply_collapsed, (prior, short), n)
    score = Score(*map(jnp.add, result.score, residual_score))
    quick = Update(result.shift, result.posterior, score)
    return fast_path(
        accurate, quick, lambda: apply(prior, entries, True)._replace(innovations=None)
    )
