"""What a Gaussian filter holds of the state's offset from its mean."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from kfjax._calls.types import Gaussian
from kfjax._linalg import Factor, ratio, root
from kfjax.filters.beliefs.forms import FORMS, Form, covariance
from kfjax.filters.beliefs.forms.boundary import WithBoundary
from kfjax.filters.beliefs.records import Correction, Entries, Way


class Belief(abc.ABC):
    """A pytree. It is `Stored`, or a `Wrapper` of another, and its holder can't tell which."""

    @property
    @abc.abstractmethod
    def stored(self) -> "Stored":
        """The covariance at its core."""

    @abc.abstractmethod
    def predict(self, F: Any, Q: Array) -> Self: ...

    @abc.abstractmethod
    def condition(self, entries: Entries, way: Way) -> Correction: ...

    @abc.abstractmethod
    def turn(self, start: int, J: Array) -> Self:
        """After the states from `start` on are multiplied by the small square J."""

    @abc.abstractmethod
    def mix(self, beliefs: Sequence[Self], weights: Array, more: Factor) -> Self:
        """The weighted sum of some like itself, plus the matrix of a factor."""

    @abc.abstractmethod
    def moments(self, H: Array | None = None) -> Gaussian:
        """Those of the offset, or of H times it."""

    @abc.abstractmethod
    def lasting(self) -> Any:
        """The part that settles under a fixed model, since it doesn't depend on the values of z."""

    @abc.abstractmethod
    def with_lasting(self, lasting: Any) -> Self: ...

    def marginals(self, H: Array) -> tuple[Array, Array]:
        """The means and variances of H times the offset."""
        means, variances = jax.vmap(self.moments)(H[:, None])
        return means.ravel(), variances.ravel()

    @property
    def proper(self) -> bool:
        """Whether it began with finite variances."""
        return True

    def loads(self) -> Array | None:
        """How the offset moves with parameters that it holds apart from its core, if any."""
        return None

    def parameters(self, faults: Any, used: Array) -> tuple[Array, Factor]:
        """The mean and covariance of those parameters, of which `used` times them must be known."""
        raise NotImplementedError

    def judge(self) -> Callable[[Array], Array] | None:
        """If it watches errors: a pytree that gives the relative one of smoothed variances."""
        return None

    def doubt(self, faults: Any) -> None:  # noqa: B027, since most have none
        """Have a warning given, if it has a cause of its own for one."""

    def admit(self, new: "Belief") -> "Belief":
        """A new start, shaped so that it can take this one's place."""
        if jax.tree.map(jnp.shape, new) != jax.tree.map(jnp.shape, self):
            raise ValueError("reset to a diffuse start needs a state that began with one like it.")
        return new


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stored(Belief):
    """A covariance, as the named form stores it."""

    spread: Any
    form: str = field(default="covariance", metadata={"static": True})

    @classmethod
    def of(cls, P: Array, form: str) -> "Stored":
        return cls(cls(None, form).steps.store(P), form)

    @property
    def stored(self) -> "Stored":
        return self

    @property
    def steps(self) -> Form:
        return covariance if self.form == "covariance" else WithBoundary(FORMS[self.form])

    def variances(self) -> Array:
        return self.steps.variances(self.spread)

    def factor(self) -> Factor:
        return self.steps.factor(self.spread)

    def predict(self, F: Any, Q: Array) -> Self:
        return replace(self, spread=self.steps.predict(self.spread, F, Q))

    def condition(self, entries: Entries, way: Way) -> Correction:
        done = way(self.steps, self.spread, entries)
        return done._replace(belief=replace(self, spread=done.belief))

    def turn(self, start: int, J: Array) -> Self:
        return replace(self, spread=self.steps.turn(self.spread, start, J))

    def mix(self, beliefs: Sequence[Self], weights: Array, more: Factor) -> Self:
        return replace(self, spread=self.steps.mix([x.spread for x in beliefs], weights, more))

    def moments(self, H: Array | None = None) -> Gaussian:
        P = self.steps.cov(self.spread) if H is None else self.steps.project(self.spread, H)
        return Gaussian(jnp.zeros(len(P), P.dtype), P)

    def lasting(self) -> Any:
        return self.spread

    def with_lasting(self, lasting: Any) -> Self:
        return replace(self, spread=lasting)

    def outline(self) -> tuple[Array, Array]:
        """A few numbers that move if anything that the form resolves does, and their scales."""
        variances = abs(self.variances())
        irregular = 1 + jnp.sqrt(jnp.arange(len(variances), dtype=variances.dtype) / len(variances))
        sums = self.steps.moments(self.spread, ratio(irregular / 2, root(variances)))[0]
        pivots = [] if self.form == "covariance" else [self.factor().weights]
        return jnp.hstack([sums, variances, *pivots]), jnp.hstack(
            [root(variances), variances, *pivots]
        )


@dataclass(frozen=True)
class Wrapper(Belief):
    """Follows the steps of an `inner` belief, and adds something of its own."""

    inner: Belief

    @property
    def stored(self) -> Stored:
        return self.inner.stored

    @property
    def proper(self) -> bool:
        return self.inner.proper

    def moments(self, H: Array | None = None) -> Gaussian:
        return self.inner.moments(H)

    def lasting(self) -> Any:
        return self.inner.lasting()

    def with_lasting(self, lasting: Any) -> Self:
        return replace(self, inner=self.inner.with_lasting(lasting))

    def loads(self) -> Array | None:
        return self.inner.loads()

    def parameters(self, faults: Any, used: Array) -> tuple[Array, Factor]:
        return self.inner.parameters(faults, used)


def map_beliefs(function: Callable[[Belief], Any], tree: Any) -> Any:
    """A state with each of its beliefs replaced."""

    def is_belief(x: Any) -> bool:
        return isinstance(x, Belief)

    return jax.tree.map(lambda x: function(x) if is_belief(x) else x, tree, is_leaf=is_belief)
