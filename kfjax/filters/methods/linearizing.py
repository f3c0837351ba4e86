"""What the Gaussian methods for nonlinear models share: spaces, noise inputs and iteration."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from kfjax._calls import checks
from kfjax._compiler import fast_path, in_double_precision
from kfjax._linalg import Factor, is_positive, matmul, sandwich, semidefinite
from kfjax.filters.kalman.belief import Belief
from kfjax.filters.kalman.forms import Adaptive
from kfjax.filters.kalman.mean import is_near, stays_near
from kfjax.filters.kalman.noise import Noise
from kfjax.filters.kalman.records import Measurement
from kfjax.filters.methods.gaussian import GaussianMethod, GaussianState
from kfjax.filters.methods.method import Method
from kfjax.filters.models import Model, equations
from kfjax.filters.models.equations import Affine, Checks, Equation
from kfjax.filters.models.validation import EntryChecks
from kfjax.spaces import as_space


class Local(NamedTuple):
    """A model's f or h as a `function` of one plain vector u, with the Gaussian that u follows.

    u is the state, or its tangent coordinates on a manifold, followed by any noise that f or h
    takes as an argument.

    Attributes:
        centre: The mean of u.
        factor: A function without arguments that returns u's covariance as (L, d), for L diag(d)
            Lᵀ.
        magnitudes: For each entry of u, the size that its rounding error scales with.
        is_spread: Whether every direction of u is sure to have more variance than rounding gives.
    """

    function: Callable[[Array], Array]
    centre: Array
    factor: Callable[[], Factor]
    magnitudes: Array
    is_spread: bool = False


@dataclass(frozen=True, kw_only=True)
class Linearizing(GaussianMethod):
    space: Any = None
    iterations: int = 1

    _TAKES_DIFFERENCES = False  # Whether `_approximate` subtracts values of the function.

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["iterations"] = checks.count("iterations", self.iterations)
        if self.space is not None:
            as_space(self.space)
            if self.bounds is not None:
                raise ValueError("bounds doesn't work with a space, whose points lie in no box.")

    def _forecaster(self) -> Method | None:
        return replace(self, outliers=None, iterations=1, consider=(), bounds=None)

    def _owns(self, state: Any) -> bool:
        if super()._owns(state) and state.belief.diffuse is not None:
            raise ValueError(f"A diffuse start needs the method Kalman, not {type(self).__name__}.")
        return super()._owns(state)

    @abc.abstractmethod
    def _approximate(self, equation: Equation, local: Local) -> Affine:
        """Return `local.function` ≈ value + bias + jacobian · (u − local.centre), for a Gaussian u.

        `local` holds the mean and covariance of u, and `equation` defines how the function's values
        are subtracted. `value` is the function at the centre. The result's `noise` is a factor of
        the linearization error's covariance, without Q or R, or None if the method ignores that
        error.
        """

    def _linearize(
        self, faults: Checks, equation: Equation, state: GaussianState, shift: Any = 0
    ) -> Affine:
        """Return the dynamics or measurement `equation`, linearized at `state.mean` + `shift`.

        The result holds the value there, the Jacobian by the state, the noise covariance, and the
        shift of the output's mean that curvature causes. The noise is Q or R in the output's
        coordinates, plus any linearization error. On a manifold, `shift` and the Jacobian are in
        the tangent coordinates of `state.mean`. A linear equation of a plain vector ignores
        `shift`. Failed value checks are recorded in `faults`.
        """
        if equation.matrix is not None:
            return super()._linearize(faults, equation, state)
        noise, n = equation.noise(faults, state.mean), self._geometry(state).dim
        local = _local(equation, state, shift, noise)
        has_fallback = self._TAKES_DIFFERENCES and self._uses_float64(state.mean)
        P = state.belief.covariance
        tested = has_fallback and isinstance(P, Adaptive) and not equation.takes_noise
        affine = self._approximate(equation, local._replace(is_spread=tested))
        if has_fallback:
            precisely = partial(in_double_precision, partial(self._approximate, equation, local))
            fine = _resolves(equation, state, local, affine, noise)
            affine = fast_path(fine & _is_spread(P) if tested else fine, affine, precisely)
        value, slopes, missed, bias = affine
        value = faults.finite(equation.result, value)
        slopes = faults.finite(f"The Jacobian of {equation.name}", slopes)
        if equation.takes_noise:
            noise = sandwich(slopes[:, n:], Noise(noise).cov())
        return Affine(value, slopes[:, :n], Noise(noise, missed), bias)

    def _observe(
        self, entry_checks: EntryChecks, state: GaussianState, model: Model, z: Array
    ) -> Measurement:
        """Return H, R and the innovation with which to update the predicted `state` by z.

        They come from the last of `self.iterations` linearizations. Each after the first is about
        the result x of updating `state` by the one before, and its innovation is z − h(x) + H (x −
        state.mean). `entry_checks` finds the observed entries of z, and checks the model's values
        for those alone.
        """
        if self.iterations == 1:
            return super()._observe(entry_checks, state, model, z)

        def observe(entry_checks: EntryChecks, shift: Array, belief: Belief) -> Measurement:
            equation = equations.measurement(entry_checks, model, state.mean, len(z), self._space)
            seen_from_z = (
                _seen_from(equation, z, entry_checks.present) if equation.curved else equation
            )
            affine = self._linearize(
                entry_checks, seen_from_z, replace(state, belief=belief), shift
            )
            measurement = self._measurement(entry_checks, equation, affine, state, z)
            if equation.matrix is not None:
                return measurement
            return measurement._replace(
                error=measurement.error + measurement.observed * matmul(measurement.H, shift)
            )

        def iterate(faults: Any, last: tuple[Array, Belief], _: None) -> tuple[Any, None]:
            measurement = observe(equations.entry_checks(faults, model, z), *last)
            result = self._judge(faults, state, measurement).update
            return (result.shift, result.posterior), None

        start = jnp.zeros(self._geometry(state).dim, z.dtype), state.belief
        last, _ = entry_checks.faults.scan(iterate, start, None, length=self.iterations - 1)
        return observe(entry_checks, *last)


def _local(equation: Equation, state: GaussianState, shift: Any, noise: Array) -> Local:
    """Return the equation's f or h as a function of one vector u, with u's mean and covariance.

    u is the state, with the mean `state.mean` + `shift` and the covariance of `state`. On a
    manifold it is the tangent coordinates at `state.mean`, with the mean `shift`. If the function
    takes its noise as an argument, that is appended to u, with mean 0 and the covariance `noise`.
    """
    space, x = equation.source, state.mean
    centre = (x if space is None else jnp.zeros(space.dim, x.dtype)) + shift
    n = len(centre)

    def point(delta: Array) -> Array:
        if space is None:
            return delta
        # A plain difference of values would take the jump of an angle for a change.
        return (space._continued if equation.residual is jnp.subtract else space._add)(x, delta)

    def function(u: Array) -> Array:
        return equation.function(point(u[:n]), *[u[n:]] * equation.takes_noise)

    def factor() -> Factor:
        own = state.belief.covariance.factor()
        if not equation.takes_noise:
            return own
        (L, d), (L_noise, d_noise) = own, semidefinite.factor(Noise(noise).cov())
        return Factor(block_diag(L, L_noise), jnp.append(d, d_noise))

    sizes, noises = x if space is None else space._magnitudes(x), (0, equation.taken)
    return Local(function, jnp.pad(centre, noises), factor, jnp.pad(sizes, noises))


def _resolves(
    equation: Equation, state: GaussianState, local: Local, affine: Affine, noise: Any
) -> Array:
    """Whether float32 resolves the differences of f or h over a deviation of the `state`.

    The rounding errors of the function's arguments, in `local`, and of its value, in `affine`, must
    be at most 2⁻¹⁰ of their standard deviations. If `equation` is the dynamics, the arguments'
    limit falls as low as 2⁻¹⁵ for a small `noise` Q, since the filter then remembers its errors for
    long. With few states on XLA the result is always False.
    """
    variances = state.belief.covariance.finest_variances()
    n, results = len(variances), equation.magnitudes(affine.value)
    near = is_near(results, matmul(affine.jacobian[:, :n] ** 2, variances))
    if not equation.is_dynamics:
        return near & is_near(local.magnitudes[:n], variances)
    noises = jnp.zeros_like(variances) if equation.takes_noise else Noise(noise).variances()
    return near & stays_near(local.magnitudes[:n], variances, noises)


def _is_spread(P: Any) -> Array:
    """Whether the `Adaptive` covariance P is well conditioned, and has no variance of zero."""
    return P.is_quick & is_positive(P.finest_variances()).all()


def _seen_from(equation: Equation, z: Array, present: Array) -> Equation:
    """Return the equation with residual(a, b) replaced by residual(z, b) − residual(z, a).

    A Jacobian taken through it is then that of the error from the measurement z, which an iterated
    update minimizes. Where the mask `present` is false, z is missing, and b's entry replaces it.
    """

    def residual(a: Array, b: Array) -> Array:
        filled = jnp.where(present, z, b)
        return equation.residual(filled, b) - equation.residual(filled, a)

    return equation._replace(residual=residual)
