"""The dynamics and measurement of one batch element, as the `Equation` that all methods use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls import checks
from kfjax._calls.faults import Faults
from kfjax._calls.types import Diagonal, Gaussian
from kfjax._compiler import ieee_arithmetic
from kfjax._linalg import matvec, root
from kfjax._linalg.semidefinite import cholesky
from kfjax.filters.models import AnyModel, LinearModel, Model, SwitchingModel
from kfjax.filters.models.validation import EntryChecks
from kfjax.spaces import Space, as_space, is_space

Checks = Faults | EntryChecks


class Equation(NamedTuple):
    """A model's state or measurement equation, which gives the next state or z as y.

    It is y = function(x) + N(0, noise(x)), or function(x, N(0, noise(x))) if it `takes_noise`.

    Attributes:
        name: The function's name in error messages.
        matrix: The function's Jacobian, if the model is linear and the state a plain vector.
        noise: noise(faults, x) returns the validated noise covariance at x.
        residual: The function that gives the difference of two values of y.
        dim: The length of such a difference.
        taken: The size of the noise that the function takes, or 0.
        curved: Whether Jacobians and means of y must be taken through `residual`, because x has a
            space or y is longer than its residual.
        source: The space of x, unless it is a plain vector.
        target: The space of y, if that is known.
        offset: What a linear function adds to `matrix` times x.
        is_dynamics: Whether y is the next state, and not z.
    """

    name: str
    function: Callable[..., Array]
    matrix: Array | None
    noise: Callable[[Checks, Array], Any]
    residual: Callable[[Array, Array], Array]
    dim: int
    taken: int = 0
    curved: bool = False
    source: Space | None = None
    target: Space | None = None
    offset: Array | int = 0
    is_dynamics: bool = False

    def noiseless(self, x: Array) -> Array:
        """Return the function's value at x, with zero for any noise that it takes."""
        return self.function(x, *[jnp.zeros(self.taken, x.dtype)] * self.takes_noise)

    def magnitudes(self, y: Array) -> Array:
        """Return scales s (dim,), such that the rounding error of the equation's value y is ε |s|.

        s is in the coordinates of a difference of two such values, and ε is the machine epsilon. If
        y lies on a manifold, `self.target`, that supplies s. Otherwise s is y itself, or zeros if y
        has more than `dim` entries.
        """
        if self.target is not None:
            return self.target._magnitudes(y)
        return y if len(y) == self.dim else jnp.zeros(self.dim, y.dtype)

    def add(self, faults: Faults, y: Array, change: Array) -> Array:
        """Return y + change, for a value y of the equation, such as a next state or a measurement.

        If y lies on a manifold, `self.target`, `change` is a tangent vector and the manifold's
        addition is used. A y that is off the manifold is then recorded as a failed check in
        `faults`.
        """
        return (
            y + change if self.target is None else self.target._add(self.checked(faults, y), change)
        )

    def checked(self, faults: Faults, y: Array) -> Array:
        """Return the equation's value y. If it is off the space `target`, `faults` records that."""
        return y if self.target is None else self.target._checked(faults, self.result, y)

    def moved(self, faults: Faults, y: Array, shift: Array, cov: Array) -> Gaussian:
        """Return the Gaussian (y + shift, cov), for a value y of the equation and a change of it.

        If y lies on a manifold, `self.target`, its addition is used, and a y that is off it is
        recorded in `faults`. If there is no manifold, yet y has more entries than `shift`, they
        can't be added, and the result is (y, cov + shift shiftᵀ).
        """
        if self.target is None and self.dim != len(y):
            return Gaussian(y, cov + jnp.outer(shift, shift))
        return Gaussian(self.add(faults, y, shift), cov)

    def error(self, entry_checks: EntryChecks, z: Array, value: Array, bias: Array) -> Array:
        """Return the innovation residual(z, value + bias), with 0 in the missing entries of z.

        `value` + `bias` is the prediction of z, and `entry_checks` knows which entries are missing.
        If `self.curved`, as on a manifold, the result is residual(z, value) − bias instead.
        """
        if self.curved:
            return entry_checks.error(self.residual, z, value, bias)
        return entry_checks.error(self.residual, z, value + bias)

    def draw(self, faults: Faults, x: Array, standard: Array) -> Array:
        """Return a random next state or measurement, as this equation gives it, for the state x.

        Its noise is √cov · standard, for the equation's noise covariance and the standard normal
        vector `standard`. An invalid covariance or a non-finite result is recorded in `faults`.
        """
        return self.drawn(faults, x, standard)[0]

    def drawn(self, faults: Faults, x: Array, standard: Array) -> tuple[Array, Array, Any]:
        """Return (y, centre, cov): where y is a random next state or measurement for the state x.

        `cov` is the noise covariance at x, Q or R, and the noise is √cov · standard, for the
        standard normal vector `standard`. `centre` is function(x), to which the noise is added to
        give y, or function(x, noise) if the function takes the noise. An invalid covariance or a
        non-finite `centre` is recorded in `faults`.
        """
        noise = coloured(cov := self.noise(faults, x), standard)
        y = faults.finite(self.result, self.function(x, *[noise] * self.takes_noise))
        if not self.takes_noise and self.target is None and self.dim != len(y):
            raise ValueError(
                "Noise can't be added to a z that has more numbers than measurement_residual "
                "returns. Give a space's own, such as Rotation().residual, or use h_takes_noise."
            )
        if self.takes_noise and self.target is None:
            return y, y, cov
        change = jnp.zeros(self.dim, y.dtype) if self.takes_noise else noise
        return self.add(faults, y, change), y, cov

    @property
    def takes_noise(self) -> bool:
        return self.taken > 0

    @property
    def result(self) -> str:
        return f"The result of {self.name}"


class Affine(NamedTuple):
    """A linearized equation: y = value + bias + jacobian δ + N(0, noise), for δ = x − mean.

    `value` is the function at the mean, and `bias` is the shift of y's mean that curvature causes.
    """

    value: Array
    jacobian: Array
    noise: Any
    bias: Array


def dynamics(faults: Faults, model: Model, x: Any, space: Space | None = None) -> Equation:
    """Return the model's dynamics, x ← f(x) + N(0, Q) or its variants, as an `Equation`.

    Only the shape and dtype of the state x are used. `space` is the state's manifold, or None for a
    plain vector. Invalid values in a linear model's F or offset are recorded in `faults`.
    """
    if space is None:
        difference, dim, match = residual(model, "state_residual"), len(x), "the state"
    else:
        refuse_state_residual(model)
        difference, dim, match = space._residual, space.dim, f"the dim of {space!r}"
    name, f, F, Q, offset = _parts(
        faults, model, model._DYNAMICS, x, (len(x), "the state"), (dim, match)
    )
    equation = Equation(name, f, F, Q, difference, dim, taken_noise(model, "f", x), offset=offset)
    return _placed(equation._replace(is_dynamics=True), space, space)


def measurement(
    faults: Checks, model: Model, x: Any, m: int, space: Space | None = None
) -> Equation:
    """Return the model's z = h(x) + N(0, R), or its variant, as an `Equation` for m entries of z.

    Only the shape and dtype of the state x are used. `space` is the state's manifold, or None for a
    plain vector. Invalid values in a linear model's H or offset are recorded in `faults`.
    """
    dim, own = error_size(model, m, x.dtype), getattr(model, "measurement_residual", None)
    match = "z" if dim == m else "the result of measurement_residual"
    name, h, H, R, offset = _parts(faults, model, model._MEASUREMENT, x, (m, "z"), (dim, match))
    difference = jnp.subtract if own is None else checks.vector_valued("measurement_residual", own)
    taken = taken_noise(model, "h", x)
    equation = Equation(name, h, H, R, difference, dim, taken, curved=dim != m, offset=offset)
    owner = getattr(own, "__self__", None)
    return _placed(equation, space, as_space(owner) if is_space(owner) else None)


def entry_checks(
    faults: Faults, model: Model, z: Array, remainder: Array | None = None
) -> EntryChecks:
    return EntryChecks(faults, z, error_size(model, len(z), z.dtype), remainder)


def measurement_size(model: AnyModel, x: Any) -> int | None:
    """Return the length of z for a state shaped like x, from the model's H or h.

    Return None if that is absent, or if h takes the noise as an argument and R is absent.
    """
    if isinstance(model, SwitchingModel):
        return measurement_size(model.models[0], x)
    if isinstance(model, LinearModel):
        return None if model.H is None else model.H.shape[-2]
    if model.h is None or (model.h_takes_noise and model.R is None):
        return None
    noise = [jax.ShapeDtypeStruct((r,), x.dtype)] if (r := taken_noise(model, "h", x)) else []
    return jax.eval_shape(checks.vector_valued("h", model.h), x, *noise).shape[0]


def taken_noise(model: Model, name: str, x: Any) -> int:
    """Return the length of the noise vector that the model's f or h takes as a second argument.

    `name` is "f" or "h". The result is 0 if its noise is additive, or its Q or R is absent. x gives
    the state's shape and dtype, for a Q or R that is a function of the state.
    """
    noise_name = {"f": "Q", "h": "R"}[name]
    if not model._takes_noise(name) or (cov := getattr(model, noise_name)) is None:
        return 0
    return checks.width(jax.eval_shape(lambda x: _evaluated(noise_name, cov, x), x))


def error_size(model: Model, m: int, dtype: Any) -> int:
    """Return the length of `model.measurement_residual(a, b)`, for a and b (m,) of this `dtype`.

    It is m if the model has no such function. A length above m raises a `ValueError`.
    """
    if (own := getattr(model, "measurement_residual", None)) is None:
        return m
    z = jax.ShapeDtypeStruct((m,), dtype)
    size = len(jax.eval_shape(checks.vector_valued("measurement_residual", own), z, z))
    if size > m:
        raise ValueError(
            f"The result of measurement_residual must have at most the {m} numbers of its "
            f"arguments, but has {size}."
        )
    return size


def residual(model: Model | None, name: str) -> Callable[[Array, Array], Array]:
    """Return the function (a, b) → a − b that the model defines, or else `jnp.subtract`.

    `name` is the model's field, such as "state_residual". A model's own function is wrapped to
    raise unless its result is as long as a. `model` may be None.
    """
    own = getattr(model, name, None)
    if own is None:
        return jnp.subtract
    return lambda a, b: checks.vector_valued(name, own, len(a), "its arguments")(a, b)


def refuse_state_residual(model: Model | None) -> None:
    if getattr(model, "state_residual", None) is not None:
        raise ValueError(
            "A space was given together with the model's state_residual. The space has a residual "
            "of its own, so drop state_residual."
        )


def coloured(noise: Array | Diagonal, standard: Array) -> Array:
    """Return C · standard, for the lower triangular C with C Cᵀ = `noise`, a covariance.

    So standard normal vectors (..., m) become draws from N(0, noise).
    """
    if isinstance(noise, Diagonal):
        return root(noise.variances) * standard
    return matvec(cholesky(noise), standard)


def _placed(equation: Equation, source: Space | None, target: Space | None) -> Equation:
    """Return the equation y = f(x) with the manifolds of x (`source`) and y (`target`) set.

    None means a plain vector. With a `source`, the equation counts as nonlinear: its `matrix`
    becomes None, and `curved` True.
    """
    if source is not None:
        equation = equation._replace(matrix=None, curved=True, source=source)
    return equation._replace(target=target)


def _evaluated(name: str, cov: Any, x: Array, *expected: Any) -> Any:
    """Return the noise covariance `cov`, or `cov(x)` if it is a function of the state x.

    The result is a square matrix or a `Diagonal`. Any other shape raises a `ValueError` that calls
    it `name`. `expected` is empty, or the required size and a phrase that says what requires it.
    """
    with ieee_arithmetic():
        return checks.noise(name, cov(x) if callable(cov) else cov, *expected)


def _parts(
    faults: Checks,
    model: Model,
    names: tuple[str, ...],
    x: Any,
    result: tuple[int, str],
    dim: tuple[int, str],
) -> tuple[Any, ...]:
    """Return (name, function, matrix, noise, offset) for the model's dynamics or measurement.

    `name` is `names[0]`. For a linear model, function(x) = matrix · x + offset. For a nonlinear
    one, `matrix` is None and `offset` is 0. `noise(faults, x)` returns the validated Q or R at x.

    Args:
        faults: Where invalid values in the matrix or offset are recorded.
        names: The model's three fields for the equation, such as ("F", "Q", "state_offset") or
            ("h", "R", "measurement_residual").
        x: Gives the state's shape and dtype.
        result: The required length of the function's result, and a phrase for errors that says what
            requires it.
        dim: The same pair for the size of an additive noise.
    """
    name, noise_name, offset_name = names
    given, cov, offset = (getattr(model, each) for each in names)
    if given is None or cov is None:
        lacking = name if given is None else noise_name
        raise ValueError(
            f"The model has no {lacking}, but this step needs {name} and {noise_name}."
        )

    def noise(faults: Checks, x: Array) -> Any:
        inside = model._takes_noise(name)
        P = _evaluated(noise_name, cov, x, *() if inside else dim)
        P = jax.tree.map(lambda part: part.astype(x.dtype), P)
        if len(shape := jax.tree.leaves(P)[0].shape) > checks.own_axes(P):
            raise ValueError(f"{noise_name} must return one matrix, but returned shape {shape}.")
        if inside and isinstance(faults, EntryChecks):
            return faults.shared_covariance(noise_name, P)
        return faults.covariance(noise_name, P)

    if not isinstance(model, LinearModel):
        # `jit` traces the user's function once, however often a method evaluates it.
        return name, jax.jit(checks.vector_valued(name, given, *result)), None, noise, 0
    size, match = result
    match = "the state" if match == "the state" else "z and the state"
    A = faults.finite(name, checks.matrix(name, given, size, len(x), match).astype(x.dtype))
    if name == "F" and isinstance(faults, Faults) and model._pattern is not None:
        kept = np.array(model._pattern)
        faults.require(
            kept | (A == 0), "F has lost the zeros of its components, so make a new LinearModel"
        )
        A = jnp.where(kept, A, 0)
    offset = 0 if offset is None else faults.finite(offset_name, offset.astype(x.dtype))
    return name, lambda x: matvec(A, x) + offset, A, noise, offset
