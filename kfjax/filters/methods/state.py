"""What the steps of every method start from, carry and return."""

import abc
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import Operand
from kfjax._calls.faults import Faults
from kfjax._calls.types import Gaussian
from kfjax._compiler import fast_path
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.diffuse.start import Diffuse
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.outliers import Verdict
from kfjax.filters.kalman.records import Measurement
from kfjax.filters.kalman.update import update
from kfjax.filters.methods.origin import Origin
from kfjax.filters.models.validation import EntryChecks
from kfjax.spaces import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Innovation:
    """The difference between a measurement and its prediction, with its covariance and scores.

    Attributes:
        error: Shape (..., m): z minus its prediction, and NaN where z is missing.
        cov: Shape (..., m, m): the predicted covariance H P Hᵀ + R of the whole z. It is None
            if R is a `Diagonal`.
        observed: Shape (..., m): where z is not missing.
        log_likelihood: Shape (...): the log-density of the observed entries.
        weight: Shape (...): the weight from 0 to 1 that an `outliers` rule gave z, or None. If
            the rule has `groups`, the shape is (..., m).
        diagonal: Shape (..., m): the `variances`, if there is no `cov`.
        distance: Shape (...): the squared Mahalanobis distance (`nis`), if the update computed it.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> run_filter(unit, Gaussian(0.0, 1.0), [3.0]).innovation.cov.tolist()
        [[[3.0]]]
    """

    error: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"] | None
    observed: Bool[Array, "*batch m"]
    log_likelihood: Float[Array, "*batch"]
    weight: Float[Array, "*batch"] | None = None
    diagonal: Float[Array, "*batch m"] | None = field(default=None, kw_only=True)
    distance: Float[Array, "*batch"] | None = field(default=None, kw_only=True)

    @property
    def variances(self) -> Float[Array, "*batch m"]:
        """The diagonal of H P Hᵀ + R, for any R."""
        return self.diagonal if self.cov is None else jnp.diagonal(self.cov, 0, -2, -1)  # type: ignore[return-value]

    @classmethod
    def _of(cls, error: Array, S: Noise, observed: Array, *scores: Any) -> "Innovation":
        """Build an `Innovation` from `error`, z minus its prediction, and S = H P Hᵀ + R.

        `error` is 0 where the mask `observed` is false, and becomes NaN there. `scores` are the
        log-likelihood and optionally the weight that an outlier rule gave z. If R is a `Diagonal`,
        the result has the variances and the squared Mahalanobis distance instead of `cov`.
        """
        shown = jnp.where(observed, error, jnp.nan)
        if not S.is_diagonal:
            return cls(shown, S.cov(), observed, *scores)
        distance = S.distance(error, observed)
        return cls(shown, None, observed, *scores, diagonal=S.variances(), distance=distance)

    def _voided(self, *all_checks: EntryChecks) -> "Innovation":
        """Return the innovation with NaN or inf in the entries of H P Hᵀ + R that H or R made so.

        The update ran with zeros in place of the non-finite values of H and R. `all_checks` are the
        value checks that zeroed them, and recorded where they were.
        """
        name = "diagonal" if self.cov is None else "cov"
        S = reduce(lambda S, each: each.voided(S), all_checks, getattr(self, name))
        return replace(self, **{name: S})


def innovation_of(belief: Belief, measurement: Measurement, verdict: Verdict) -> Innovation:
    """Return the `Innovation` of `measurement`, for the predicted covariance in `belief`.

    Its log-likelihood, outlier weight and Mahalanobis distance come from `verdict`, the update's
    result. With diffuse states, their estimate is part of the prediction of z, and entries of
    infinite variance are left out of the distance.
    """
    (H, noise, error, observed, *_), distance = measurement, verdict.update.score.distance
    if noise.is_diagonal:
        (offset, variances), S = belief.marginals(H), None
        variances += noise.variances()
    else:
        (offset, S), variances = belief.moments(H), None
        S += noise.cov()
    error = jnp.where(observed, error - offset, jnp.nan)
    scores = verdict.log_likelihood, verdict.weight
    innovation = Innovation(error, S, observed, *scores, diagonal=variances, distance=distance)
    if belief.diffuse is None:
        return innovation
    # Entries of infinite variance count as missing in the distance.
    finite = observed & (innovation.variances < jnp.inf)
    rest = measurement._replace(error=jnp.where(finite, measurement.error, 0), observed=finite)
    distance = fast_path(
        (finite == observed).all() | ~finite.any(),
        jnp.where(finite.any(), distance, 0),
        lambda: update(belief, rest).score.distance,
    )
    return replace(innovation, distance=distance)


class State(abc.ABC):
    """What a filter carries from step to step: a pytree whose leaves all have the batch axes.

    A subclass is a dataclass. Its static field `origin` is None, or records the method and the
    pandas column names that the state was made with. It is None while a batch element is computed.
    """

    origin: Origin | None = None

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """The batch shape, followed by the length n of the state vector."""

    @property
    @abc.abstractmethod
    def _point(self) -> Array:
        """A representative state vector of one batch element, such as the mean or a particle."""

    def _admit(self, new: Any) -> Any:
        """Return the fresh state `new` converted to this state's pytree structure.

        `reset` then selects between the two, leaf by leaf. By default `new` is returned as it is.
        """
        return new

    def _before_mixture(self) -> Self:
        """Return this prediction, prepared so that its updates by several detections can mix.

        By default it is returned as it is. A particle state turns off the redrawing of its
        particles.
        """
        return self

    def _absorbable(self) -> Self:
        """Return the state, marked so that `_absorbing` may merge its diffuse part into mean and P.

        A diffuse part stands for states of infinite initial variance. Only a smoother needs it
        after z has determined them all. A state without one is returned as it is.
        """
        return self

    def _at_rest(self) -> Self:
        """Return the state with its diffuse part no longer marked by `_absorbable` for merging.

        That part is zeroed if the mean and P now include it. A state without one is unchanged.
        """
        return self

    def _absorbing(self) -> Self:
        """Return the state with diffuse states that z has determined folded into its Gaussian.

        A run calls this after each update. By default it returns the state as it is.
        """
        return self

    def _with_remainder(self, remainder: Array) -> Self:
        """Return the state with `remainder`, the part of its mean lost to rounding, added back.

        A state that doesn't store such low-order digits is returned as it is.
        """
        return self

    def _check(self, faults: Faults) -> None:  # noqa: B027, since most states have no such checks
        """Record in `faults` any failed checks that show only at the end of a run.

        An example is a diffuse state that z never determined. By default nothing is checked.
        """

    def _from(self, origin: Origin | None) -> Self:
        """Return the state with its static metadata, the field `origin`, set to `origin`.

        An `Origin` whose fields are all None is stored as None.
        """
        origin = origin if origin and any(origin) else None
        return self if origin == self.origin else replace(self, origin=origin)  # type: ignore[type-var]

    def _operand(self) -> Operand:
        """Return the state as an `Operand`, which adds each leaf's number of non-batch axes.

        The state's static metadata, `origin`, is set to None in it.
        """
        return Operand(
            self._from(None), [x.ndim - len(self._shape) + 1 for x in jax.tree.leaves(self)]
        )


def with_record(result: Any, length: int = 2) -> tuple[Any, ...]:
    """Return the `result` of a method's prediction or update as a tuple that begins with the state.

    A bare state becomes (state, None), where None stands for the missing record for a smoother. A
    tuple gets two Nones appended, and is then cut to at most `length` items.
    """
    return (result, None) if isinstance(result, State) else (*result, None, None)[:length]


def gaussian_operand(name: str, value: Any, space: Space | None = None) -> Operand:
    """Check the shapes of `value`, a Gaussian or a pair (mean, cov), and return it as an `Operand`.

    That holds a `Gaussian` of (..., n) and (..., n, n), whose leading axes are batch axes. On a
    manifold `space`, the mean has `space.size` entries and the covariance `space.dim` rows. A wrong
    shape or a diffuse prior raises a `ValueError` that calls the value `name`.
    """
    if isinstance(value, Diffuse):
        raise ValueError(f"{name} is diffuse, which works only as the start of the method Kalman.")
    mean, cov = checks.pair(name, value)
    if space is None:
        cov = checks.covariance(f"{name}.cov", cov)
        mean = checks.vector(f"{name}.mean", mean, cov.shape[-1], checks.sized(f"{name}.cov", cov))
    else:
        mean = space._points(f"{name}.mean", mean)
        cov = checks.covariance(f"{name}.cov", cov, space.dim, f"the dim of {space!r}")
    return Operand(Gaussian(mean, cov), [1, 2])


def checked_initial(faults: Faults, initial: Gaussian, space: Space | None = None) -> Gaussian:
    """Return `initial` with its covariance symmetrized, and record invalid values in `faults`.

    The mean must be finite, and the covariance finite, symmetric and positive semidefinite. With a
    manifold `space`, the mean must lie on it, and is normalized, as a quaternion is to length 1.
    """
    mean, cov = faults.finite("initial.mean", initial.mean), initial.cov
    if space is not None:
        mean = space._add(space._checked(faults, "initial.mean", mean), jnp.zeros_like(cov[0]))
    return Gaussian(mean, faults.covariance("initial.cov", cov))
