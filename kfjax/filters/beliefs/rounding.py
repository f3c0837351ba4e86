"""A running estimate of what rounding has done to a belief, for calls that can warn.

An error in P goes through each later step as P itself does, less the step's noise. So each step's
rounding is added to a matrix that goes the same way, and is then held against the variances.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from kfjax._calls.faults import Faults
from kfjax._compiler import sweep
from kfjax._linalg import (
    Factor,
    diagonal,
    epsilon,
    faint,
    flush,
    identity,
    matmul,
    mirror,
    ratio,
    root,
    sandwich,
    semidefinite,
    turn_rows,
)
from kfjax._linalg.semidefinite import factoring_error, pivot_errors
from kfjax.filters.beliefs.belief import Belief, Wrapper, map_beliefs
from kfjax.filters.beliefs.records import Correction, Entries, Stage, Way


class Audit(NamedTuple):
    """The estimate for the covariance.

    Attributes:
        error: The size of the error in P, as a semidefinite matrix.
        exact: Whether there has been an exact measurement. Since then, variances may well be zero.
        scale: The variance that process noise gives each state, when it first gets there.
        blur: What is left of the variances that a smoother's factoring adds to singular ones.
        states: The worst relative error of a state's variance.
    """

    error: Array
    exact: Array
    scale: Array
    blur: Array
    states: Array

    def judged(self, variances: Array) -> "Audit":
        worst = _relative(abs(diagonal(self.error)), self.exact, self.scale, variances)
        return self._replace(states=jnp.maximum(self.states, worst))


class Drift(NamedTuple):
    """The estimate for the mean.

    Attributes:
        sample: One of its error. It can grow where P, being zero, doesn't.
        mean: The last one.
        size: The largest that each of its entries has been.
        innovations: The worst relative error that reaches the innovations.
    """

    sample: Array
    mean: Array
    size: Array
    innovations: Array

    def with_mean(self, mean: Array, variances: Array) -> "Drift":
        """Add the rounding of a new mean, and judge what earlier ones have grown to."""
        eps, size = epsilon(mean), jnp.maximum(self.size, abs(mean))
        # The last bit serves as a random sign. A mean that stays as it is isn't rounded again.
        odd = lax.bitcast_convert_type(mean, f"int{8 * mean.itemsize}") & 1 == 1
        new = self.sample + jnp.where(mean == self.mean, 0, jnp.where(odd, mean, -mean) * eps / 2)
        grown = jnp.maximum(abs(new) - 32 * eps * size, 0)
        return Drift(new, mean, size, self.innovations).noting(
            ratio(grown, root(variances) + grown)
        )

    def noting(self, errors: Array) -> "Drift":
        return self._replace(innovations=jnp.maximum(self.innovations, errors.max()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Audited(Wrapper):
    audit: Audit
    drift: Drift

    @classmethod
    def of(cls, inner: Belief, fresh: bool = False) -> Self:
        """For a belief that is `fresh` from a covariance, or else goes on from earlier steps."""
        zeros, P = inner.stored.moments()
        error = factoring_error(P) if fresh else jnp.zeros_like(P)
        blur = _blur(P) if fresh or inner.stored.form == "covariance" else zeros
        audit = Audit(error, jnp.bool_(False), zeros, blur, zeros[0])
        return cls(inner, *lax.stop_gradient((audit, Drift(zeros, zeros, zeros, zeros[0]))))

    def _with(self, inner: Belief, audit: Audit, drift: Drift) -> Self:
        return type(self)(inner, *lax.stop_gradient((audit, drift)))

    def predict(self, F: Any, Q: Array) -> Self:
        return self._moved(self.inner.predict(F, Q), F, Q)

    def turn(self, start: int, J: Array) -> Self:
        eye = identity(self.audit.scale)
        return self._moved(self.inner.turn(start, J), turn_rows(eye, start, J), 0 * eye)

    def _moved(self, inner: Belief, F: Any, Q: Array) -> Self:
        audit, before = self.audit, self.stored
        # A prediction adds no margin, and its errors take either sign.
        fresh = min(before.steps.noise(F), epsilon(F) / 3) * matmul(F * F, before.variances())
        arrived = jnp.where(audit.scale > 0, audit.scale, matmul(F * F, audit.scale))
        indirect = matmul(F * F, diagonal(Q))
        audit = audit._replace(
            error=sandwich(F, audit.error) + jnp.diag(fresh) + factoring_error(Q),
            scale=jnp.where(diagonal(Q) > 0, jnp.maximum(diagonal(Q), indirect), arrived),
            blur=matmul(F * F, audit.blur) + _blur(Q),
        )
        drift = self.drift._replace(sample=matmul(F, self.drift.sample))
        return self._with(inner, audit.judged(inner.stored.variances()), drift)

    def condition(self, entries: Entries, way: Way) -> Correction:
        done, given, r = self.inner.condition(entries, way), entries.given, entries.variances
        stages, mean, taken = done.stages, given.magnitudes, done.taken
        # A noise that the process noise's rounding hides, as a fit's may end at, is none.
        silent = r <= epsilon(r) * matmul(entries.rows**2, self.audit.scale)
        exact = ((stages.weights > 0) & silent.reshape(stages.weights.shape)).any(1)

        def follow(carry: Any, j: Any) -> tuple[Any, None]:
            stage = Stage(*(x[j] for x in stages))
            audit, drift = _after(stage, self.stored.steps.noise(mean), mean, exact[j], *carry)
            audit = audit._replace(exact=audit.exact | exact[j]).judged(stage.left)
            return (audit, drift, stage.left), None

        start = self.audit, self.drift, self.stored.variances()
        (audit, drift, left), _ = sweep(follow, start, len(exact))
        audit = audit._replace(blur=jnp.minimum(audit.blur, abs(diagonal(audit.error))))
        floor = 16 * epsilon(r) ** 0.5 * audit.scale * audit.exact
        drift = drift.with_mean(mean + done.shift, left + floor).noting(faint(r) * taken.weight)

        # Has rounding in R, or in a prediction, made an entry seem exact or not?
        if entries.L is not None:
            rough = pivot_errors(given.noise.cov(), entries.L)
            drift = drift.noting(jnp.where(r > 0, rough * taken.weight, 0))
        skipped = given.observed & (r == 0) & (taken.weight == 0)
        errors = jnp.where(skipped, flush(taken.error, taken.slack), 0)
        unsure = matmul(abs(given.H), abs(diagonal(audit.error))) > 0
        unsure |= abs(errors) <= epsilon(r) ** 0.5 * matmul(abs(given.H), drift.size)
        drift = drift.noting((unsure & (errors != 0)).astype(r.dtype))
        return done._replace(belief=self._with(done.belief, audit, drift))

    def mix(self, beliefs: Sequence[Self], weights: Array, more: Factor) -> Self:
        inner = self.inner.mix([x.inner for x in beliefs], weights, more)
        own = [(x.audit, x.drift) for x in beliefs]
        audit, drift = jax.tree.map(lambda *x: reduce(jnp.maximum, x), *own)
        error = sum(w * x.audit.error for w, x in zip(weights, beliefs))
        sample = sum(w * x.drift.sample for w, x in zip(weights, beliefs))
        return self._with(inner, audit._replace(error=error), drift._replace(sample=sample))

    def lasting(self) -> Any:
        return self.inner.lasting(), self.audit

    def with_lasting(self, lasting: Any) -> Self:
        return type(self)(self.inner.with_lasting(lasting[0]), lasting[1], self.drift)

    def judge(self) -> Callable[[Array], Array]:
        return Partial(_relative, self.audit.blur, self.audit.exact, self.audit.scale)

    def _anew(self, inner: Belief, error: Array) -> Self:
        audit = self.audit._replace(error=error, states=jnp.zeros_like(self.audit.states))
        return self._with(inner, audit.judged(inner.stored.variances()), self.drift)


def _after(
    stage: Stage, noise: float, mean: Array, exact: Array, audit: Audit, drift: Drift, before: Array
) -> tuple[Audit, Drift]:
    """For an update that adds errors of `noise` times the variances `before` it."""
    (H, gains, weights, left), own, eps = stage, noise * before, epsilon(mean)
    K, across = gains.T, matmul(H, audit.error)
    seen = abs((across * H).sum(1)) + matmul(H * H, own)
    moved = eps / 4 * matmul(abs(H), abs(mean))
    drift = drift._replace(
        sample=drift.sample + matmul(K, moved * ~exact - matmul(H, drift.sample))
    )

    # The diagonal of (I − K H) diag(own) (I − K H)ᵀ, and what cancelling leaves at best.
    fresh = matmul((identity(own) - matmul(K, H)) ** 2, own)
    fresh += jnp.where(left > 0, eps**2 / 4 * before, 0)
    once = audit.error - matmul(K, across)
    error = mirror(once - matmul(once, H.T, gains)) + jnp.diag(fresh * (weights > 0).any())
    return audit._replace(error=error), drift.noting(
        jnp.maximum(seen * weights, moved * root(weights))
    )


def _relative(errors: Array, exact: Array, scale: Array, variances: Array) -> Array:
    """The worst of the errors of some variances.

    Nothing is relative to zero. So after an exact measurement, an error passes if it is far
    below the process noise, or, if there is none, if the variance is no more than the error.
    """
    small = errors <= epsilon(errors) ** 0.5 * scale
    passes = exact & jnp.where(scale > 0, small, abs(variances) <= 4 * errors)
    return jnp.where(passes, 0, ratio(errors, abs(variances) + errors)).max()


def _is_too_large(error: Array) -> Array:
    """Whether a relative error deserves a warning: 1% in float32, and 4e-5 in float64."""
    return ~(error <= epsilon(error) ** 0.28)


@jax.jit
def _blur(P: Array) -> Array:
    """The variances that factoring adds, if they are more than a trace of P in some direction."""
    L, d = semidefinite.factor(P)
    return diagonal(factoring_error(P)) * _is_too_large(ratio(pivot_errors(P, L), d).max())


def watch(state: Any, fresh: bool = False) -> Any:
    """The state, with any beliefs in it audited."""
    return map_beliefs(partial(Audited.of, fresh=fresh), state)


def conclude(faults: Faults, state: Any, estimates: bool, more: Any = 0, remedy: str = "") -> Any:
    """The plain state. It notes any doubt of the likelihood, or of the `estimates` too.

    Args:
        more: A further relative error of the estimates.
    """

    def unwrap(belief: Belief) -> Belief:
        if not isinstance(belief, Audited):
            return belief
        worst, form = belief.drift.innovations, belief.stored.form
        worst = reduce(jnp.maximum, [worst, belief.audit.states, more]) if estimates else worst
        belief.inner.doubt(faults)
        faults.doubt(_is_too_large(worst.max()), remedy or _remedy(form, worst.dtype))
        return belief.inner

    return map_beliefs(unwrap, state)


def in_sequence(beliefs: Any, A: Array, more: Array) -> Belief:
    """For steps that were taken at once: each has `more` errors, and A hands earlier ones on."""

    def compose(early: Any, late: Any) -> tuple[Array, Array]:
        return matmul(late[0], early[0]), sandwich(late[0], early[1]) + late[1]

    own = beliefs.audit.error + jax.vmap(jnp.diag)(more)
    errors = lax.associative_scan(jax.vmap(compose), (A, own))[1]
    return jax.vmap(lambda belief, error: belief._anew(belief.inner, error))(beliefs, errors)


def hand_over(old: Belief, factored: Belief) -> Belief:
    """A belief that was factored from the old one's covariance, with any audit of that."""
    if not isinstance(old, Audited):
        return factored
    return old._anew(factored, old.audit.error + factoring_error(old.stored.spread))


def _remedy(form: str, dtype: Any) -> str:
    remedies = ['form="ud" or form="sqrt"'] * (form == "covariance")
    remedies += ["a smaller initial covariance", "an origin nearer to the states"]
    remedies += ["float64"] * (dtype != jnp.float64)
    return (
        f'The form "{form}" keeps too few digits in {dtype}, as when a vague prior meets '
        f"a precise sensor. Use {', or '.join(remedies)}."
    )
