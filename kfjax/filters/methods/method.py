"""The step functions that every filter method has."""

import abc
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kfjax._calls import checks, precision
from kfjax._calls.convert import as_array, as_key, as_numbers
from kfjax._calls.evaluation import Operand, evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.tracing import is_plain
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax._linalg import ratio, zeroed
from kfjax.filters.methods.origin import Origin, remembered
from kfjax.filters.methods.state import (
    Innovation,
    State,
    gaussian_operand,
    with_record,
)
from kfjax.filters.models import (
    AnyModel,
    SwitchingModel,
    as_model,
    fixed_noise,
    is_linear,
    model_operand,
)
from kfjax.filters.models.equations import measurement_size, refuse_state_residual
from kfjax.mixtures import TOLERANCE
from kfjax.spaces import Space, Vector, as_space, is_space


class Remainders(NamedTuple):
    """The errors x − float32(x) of the initial `mean` and of the measurements `z`.

    Each is None if it is negligible or unknown, or if the filter method can't use it.
    """

    mean: Any
    z: Any


class Method(abc.ABC):
    """A filter method. A subclass implements the abstract steps for one batch element."""

    _SAMPLES: ClassVar[bool] = False  # Its state is random samples.
    _TAKES_REMAINDER: ClassVar[bool] = False  # `_update` takes what rounding has taken from z.

    def init(
        self,
        initial: Any,
        *,
        key: PRNGKeyArray | None = None,
        batch_shape: int | Sequence[int] = (),
    ) -> Any:
        """Return the state for an `initial` Gaussian, with its batch broadcast to `batch_shape`.

        `Particle` and `Ensemble` need a `key`, and also take samples (..., num, n) as `initial`.

        Example:
            >>> state = Kalman().init(Gaussian(0.0, 1.0), batch_shape=(5,))
            >>> Kalman().estimate(state).cov.shape
            (5, 1, 1)
        """
        remainder = self._remainder_of_mean(initial)
        return self._init(initial, key, remainder, batch_shape=batch_shape)

    @shortcut("batch_shape")
    def _init(self, initial: Any, key: Any, remainder: Any, *, batch_shape: Any) -> Any:
        operand, n = self._initial(initial)
        wanted = checks.shape("batch_shape", batch_shape)
        batch = checks.broadcast({"initial": operand.batch("initial"), "batch_shape": wanted})
        operands = {
            "initial": operand,
            "key": (self._keys(operand.value, key, batch), 0),
            "batch_shape": ((np if is_plain() else jnp).zeros(batch, bool), 0),
            "initial.mean": remainder_operand(remainder),
        }
        return self._evaluate(_init, n, operands)._from(self._origin(initial))

    @shortcut()
    def predict(self, state: Any, model: AnyModel, key: PRNGKeyArray | None = None) -> Any:
        """Return the state one step later, predicted by the model's dynamics.

        The state of `Particle` or `Ensemble` holds its own key, so copies of it would draw the same
        noise. Give each copy a fresh `key`. Other methods draw nothing, and ignore it.

        Example:
            >>> state = Kalman().predict(Kalman().init(Gaussian(1.0, 1.0)), LinearModel(2.0, 1.0))
            >>> Kalman().estimate(state).cov.tolist()
            [[5.0]]
        """
        if key is not None and self._SAMPLES:
            state = self._own(state)
            state = state._with(state.particles, jax.random.split(as_key(key), state._shape[:-1]))
        return self._step(_predict, state, as_model(model, half="dynamics"), {})

    def update(
        self, state: Any, model: AnyModel, z: Float[ArrayLike, "*batch m"]
    ) -> tuple[Any, Innovation]:
        """Return the updated state and the innovation for z (..., m), where NaN means missing.

        Example:
            >>> state = Kalman().init(Gaussian(0.0, 1.0))
            >>> state, innovation = Kalman().update(state, LinearModel(H=1.0, R=1.0), 4.0)
            >>> Kalman().estimate(state).mean.tolist(), innovation.error.tolist()
            ([2.0], [4.0])
        """
        return self._measure(state, model, z, self._remainder_of_z(z, model))

    @shortcut()
    def estimate(self, state: Any, model: AnyModel | None = None) -> Gaussian:
        """Return the state's mean (..., n) and covariance (..., n, n).

        Give the model if it has a `state_residual`, which is then used to average particles or
        modes.

        Example:
            >>> Kalman().estimate(Kalman().init(Gaussian(3.0, 4.0))).mean.tolist()
            [3.0]
        """
        mode = None if model is None else as_model(model)._modes[0]
        operands = {"state": self._own(state)._operand()}
        if getattr(mode, "state_residual", None) is None:
            return self._evaluate(_estimate, state._shape[-1], operands)
        if self._space is not None:
            refuse_state_residual(mode)
        member = partial(_estimate, model=model)
        return self._evaluate(member, state._shape[-1], operands, functions=True)

    @shortcut()
    def predict_measurement(self, state: Any, model: AnyModel) -> Gaussian:
        """Return the predicted mean (..., m) and covariance (..., m, m) of z, noise included.

        They serve to score detections before an update.

        Example:
            >>> state = Kalman().init(Gaussian(3.0, 1.0))
            >>> mean, cov = Kalman().predict_measurement(state, LinearModel(H=2.0, R=1.0))
            >>> mean.tolist(), cov.tolist()
            ([6.0], [[5.0]])
        """
        return self._step(_expect, state, as_model(model, half="measurement"), {})

    def reset(self, state: Any, initial: Any, where: Bool[ArrayLike, "*batch"]) -> Any:
        """Return the state, restarted from `initial` in the batch elements where (...) is true.

        For the other elements `initial` doesn't matter, and may be NaN.

        Example:
            >>> state = Kalman().init(Gaussian(0.0, 1.0), batch_shape=2)
            >>> Kalman().reset(state, Gaussian(5.0, 1.0), [False, True]).mean.tolist()
            [[0.0], [5.0]]
        """
        where, (operand, n) = as_numbers("where", where), self._initial(initial)
        if where.dtype != bool:
            raise ValueError(f"where must be true or false for each track, but is {where.dtype}.")
        if n != self._own(state)._shape[-1]:
            raise ValueError(f"initial has {n} states, but the state has {state._shape[-1]}.")
        return self._apply(_reset, state, {"initial": operand, "where": Operand(where, 0)})

    def update_mixture(
        self,
        state: Any,
        model: AnyModel,
        z: Float[ArrayLike, "*batch D m"],
        weights: Float[ArrayLike, "*batch D"],
    ) -> Any:
        """Return the state after a PDA update by D detections, at most one of them the target's.

        Args:
            state: The prediction.
            model: The sensor's model.
            z: Shape (..., D, m). A row of NaN is no detection.
            weights: Shape (..., D): the probability that each detection is the target's. One minus
                their sum is the probability that none is.

        Example:
            >>> state, sensor = Kalman().init(Gaussian(0.0, 1.0)), LinearModel(H=1.0, R=1.0)
            >>> state = Kalman().update_mixture(state, sensor, [[2.0], [-2.0]], [0.5, 0.5])
            >>> Kalman().estimate(state).cov.tolist()
            [[1.5]]
        """
        return self._measure_mixture(state, model, z, weights, self._remainder_of_z(z, model))

    @shortcut()
    def _measure(
        self, state: Any, model: AnyModel, z: Any, remainder: Any
    ) -> tuple[Any, Innovation]:
        model = as_model(model, half="measurement")
        return self._step(
            _update,
            state,
            model,
            {"z": Operand((_measured(model, z), remainder_operand(remainder).value), 1)},
        )

    @shortcut()
    def _measure_mixture(
        self, state: Any, model: AnyModel, z: Any, weights: Any, remainder: Any
    ) -> Any:
        model = as_model(model, half="measurement")
        z, weights = _measured(model, z), as_array("weights", weights)
        if z.ndim < 2 or weights.shape[-1:] != z.shape[-2:-1]:
            raise ValueError(
                "z must have shape (..., D, m) and weights (..., D), for D detections, but they "
                f"have shapes {z.shape} and {weights.shape}."
            )
        more = {"z": Operand((z, remainder), 2), "weights": Operand(weights, 1)}
        return self._step(_update_mixture, state, model, more)

    def _step(self, member: Any, state: Any, model: AnyModel, more: dict[str, Operand]) -> Any:
        self._suited(model)
        size = more["z"].value[0].shape[-1] if more else 0
        more = {"model": model_operand(model), **more}
        return self._apply(member, state, more, size, functions=not is_linear(model))

    def _apply(
        self,
        member: Any,
        state: Any,
        more: dict[str, Operand],
        size: int = 0,
        functions: bool = False,
    ) -> Any:
        """Return `member(faults, state, *values, method=self)`, mapped over the batch of `state`.

        `member` handles one batch element, and records failed value checks in `faults`. A failure
        raises in an eager call, and makes that element's result NaN in a traced one.

        Args:
            more: The further arguments by name, which give the `values`. They don't affect the
                state's dtype, and a `ValueError` is raised if they would enlarge its batch shape.
            size: The length of any measurement among them, which guides the compiler.
            functions: Whether the arguments hold users' functions, which are traced at every call.
        """
        operands = {"state": self._own(state)._operand()}
        operands |= {name: x._replace(cast=False) for name, x in more.items()}
        batch = checks.broadcast({name: x.batch(name) for name, x in operands.items()})
        if batch != state._shape[:-1]:
            raise ValueError(
                f"The state has batch shape {state._shape[:-1]}, but {' and '.join(more)} would "
                f"make it {batch}. Start it with init(..., batch_shape={batch})."
            )
        result = self._evaluate(member, max(state._shape[-1], size), operands, functions)
        if isinstance(result, State):
            return result._from(state.origin)
        return (result[0]._from(state.origin), result[1]) if member is _update else result

    def _evaluate(self, member: Any, size: Any, operands: Any, functions: bool = False) -> Any:
        functions, size = functions or self._holds_functions(), self._program_size(size)
        return evaluate(member, size, operands, functions=functions, method=self._suited(None))

    def _own(self, state: Any) -> State:
        """Return `state`, or raise a `ValueError` if this method couldn't have made it.

        That is judged by its class, its sizes, its covariance form and any diffuse part.
        """
        if not self._owns(state):
            raise ValueError(
                f"state must come from {self!r}: its init, predict or update, or the .state of its "
                f"result. It is a {type(state).__name__} that doesn't."
            )
        return state

    @property
    def _space(self) -> Space | None:
        space = getattr(self, "space", None)
        return None if space is None else as_space(space)

    def _geometry(self, state: State) -> Space:
        """Return the method's manifold `space`, or else a plain `Vector` space for `state`."""
        return self._space or Vector(state._shape[-1])

    def _keys(self, initial: Any, key: Any, batch: tuple[int, ...]) -> Array | None:
        """Return `key` split into an array of the shape `batch`, to start a filter at `initial`.

        Return None if the method draws no samples, or if `initial` is already a filter state of
        that batch shape, which has keys of its own.
        """
        if not self._SAMPLES or (isinstance(initial, State) and initial._shape[:-1] == batch):
            return None
        return jax.random.split(as_key(key), batch)

    def _remainders(self, initial: Any, z: Any, model: Any) -> Remainders:
        return Remainders(self._remainder_of_mean(initial), self._remainder_of_z(z, model))

    def _remainder_of_z(self, z: Any, model: Any) -> np.ndarray | None:
        """Return z − float32(z), the part of a more precise z that rounding would lose.

        Return None if that is negligible beside the model's R, or if this method can't use it.
        """
        if not self._TAKES_REMAINDER:
            return None
        modes = model._modes if isinstance(model, AnyModel) else [None]
        return precision.remainder("z", z, getattr(modes[0], "R", None))

    def _remainder_of_mean(self, initial: Any) -> np.ndarray | None:
        """Return mean − float32(mean) for an initial Gaussian, the part that rounding would lose.

        Return None if that is negligible beside its covariance, or if this method can't use it.
        """
        if not (self._TAKES_REMAINDER and isinstance(initial, tuple) and len(initial) == 2):
            return None
        return precision.remainder("initial.mean", *initial)

    def _origin(self, initial: Any) -> Origin:
        """Return the static metadata for a state that this method starts from `initial`.

        It holds the method that `forecast` should use. If `initial` is itself a filter state, the
        column names of the pandas tables that it was made with are carried over.
        """
        earlier = isinstance(initial, State) and initial.origin
        return (earlier or Origin())._replace(method=remembered(self._forecaster()))

    def _forecaster(self) -> "Method | None":
        """Return the method to store in a state, for `forecast` to predict as this one does.

        None, the default, means that `forecast` can choose a method from the state's type.
        """
        return None

    def _program_size(self, rows: int) -> int | None:
        """Return the matrix size by which kfjax's compiler chooses how to compile a step.

        By default that is `rows`, the number of rows of the step's largest matrix. A subclass may
        return None, to leave the compilation to XLA.
        """
        return rows

    def _holds_functions(self) -> bool:
        return any(callable(x) and not is_space(x) for x in vars(self).values())

    def _predict_alone(self, faults: Faults, state: Any, model: Any) -> Any:
        """Return one batch element's predicted state, for the step `predict` outside of a run.

        By default it is the result of `_predict` without any record for a smoother. Failed value
        checks are recorded in `faults`.
        """
        return with_record(self._predict(faults, state, model))[0]

    # A subclass may extend the next three methods, and must implement the abstract ones.

    def _initial(self, initial: Any) -> tuple[Operand, int]:
        """Return `initial` as a shape-checked `Operand`, and the length n of its state vector.

        `initial` is a Gaussian, a pair (mean, cov), or a state of this method. The `Operand` adds
        the number of non-batch axes of each leaf.
        """
        if isinstance(initial, State):
            return self._own(initial)._operand(), initial._shape[-1]
        operand = gaussian_operand("initial", initial, self._space)
        return operand, operand.value.mean.shape[-1]

    def _suited(self, model: AnyModel | None) -> "Method":
        """Return the method for use as a static argument, or raise if it can't filter `model`.

        The result holds no arrays: any that the method has are passed with the initial state. A
        `model` of None is always accepted. By default, a `ValueError` is raised for a
        `SwitchingModel`, and for a model with a `state_residual` if the method has a `space`.
        """
        if isinstance(model, SwitchingModel):
            raise ValueError(
                f"A SwitchingModel needs the method IMM, but method is {type(self).__name__}. "
                "IMM takes a Gaussian method for its modes, as in IMM(Unscented())."
            )
        if self._space is not None:
            refuse_state_residual(model)
        return self

    def _blend(self, states: Sequence[Any], weights: Array, model: AnyModel) -> Any:
        """Return one state for the mixture of `states` with `weights`, which sum to 1.

        The states are a prediction or its updates by different detections, and `model` is the
        sensor's. This default raises a `ValueError`, for a method without `update_mixture`.
        """
        raise ValueError(f"update_mixture doesn't work with {type(self).__name__}.")

    @abc.abstractmethod
    def _owns(self, state: Any) -> bool: ...

    @abc.abstractmethod
    def _start(self, faults: Faults, initial: Any, key: Any) -> Any: ...

    @abc.abstractmethod
    def _predict(self, faults: Faults, state: Any, model: Any) -> Any:
        """Return the `state` of one batch element, predicted one step by the dynamics of `model`.

        A method may instead return the pair of that state and a record for its smoother. Failed
        value checks are recorded in `faults`.
        """

    @abc.abstractmethod
    def _update(self, faults: Faults, state: Any, model: Any, z: Array) -> tuple[Any, ...]:
        """Update one batch element's `state` with a measurement z (m,), where NaN means missing.

        Return a tuple of the new state, the `Innovation`, and any records for the method's
        smoother. Failed value checks are recorded in `faults`.
        """

    @abc.abstractmethod
    def _expect(self, faults: Faults, state: Any, model: Any, m: int) -> Gaussian: ...

    @abc.abstractmethod
    def _estimate(self, state: Any, model: Any) -> Gaussian: ...


def remainder_operand(remainder: Any) -> Operand:
    """Wrap `remainder` as an `Operand`, a batched argument, with one non-batch axis: (..., n).

    `remainder` is the rounding error x − float32(x) of a vector. A scalar becomes shape (1,), and
    None gives an `Operand` whose value is None.
    """
    return Operand(None if remainder is None else jnp.atleast_1d(remainder), 1)


def _measured(model: AnyModel, z: Any) -> Array:
    """Return the measurement z as floats (..., m), or raise a `ValueError` if m doesn't match R.

    Any m is accepted if the model's R is absent or a function, if h takes the noise as an argument,
    or if the model has a `measurement_residual`.
    """
    R, free = fixed_noise(model), getattr(model._modes[0], "measurement_residual", None)
    size: Any = () if R is None or free else (checks.width(R), checks.sized("R", R))
    return checks.vector("z", z, *size)


def _in_precision(state: State, x: Array) -> Array:
    return x.astype(state._point.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _init(
    faults: Faults, initial: Any, key: Any, _: Array, remainder: Array | None, method: Method
) -> State:
    state = method._start(faults, initial, key)
    return state if remainder is None else state._with_remainder(remainder)


def _predict(faults: Faults, state: State, model: AnyModel, method: Method) -> State:
    return method._predict_alone(faults, state, model)


def _update(
    faults: Faults, state: Any, model: AnyModel, z: tuple[Array, Array | None], method: Method
) -> tuple[State, Innovation]:
    """Return the new state and innovation from `method`'s update of one batch element's `state`.

    `z` is a pair: the measurement, and either what rounding it to float32 has lost or None. Both
    are cast to the state's dtype. Failed value checks are recorded in `faults`.
    """
    given = (_in_precision(state, part) for part in z if part is not None)
    state, innovation, *_ = method._update(faults, state, model, *given)
    return state._absorbable()._absorbing()._at_rest(), innovation


def _expect(faults: Faults, state: State, model: AnyModel, method: Method) -> Gaussian:
    return method._expect(faults, state, model, measurement_size(model, state._point) or 1)


def _reset(faults: Faults, state: State, initial: Any, where: Array, method: Method) -> State:
    def cleared(x: Array) -> Array:  # Remove NaN before any arithmetic, or it reaches gradients.
        return jnp.where(where, _in_precision(state, x), 0)

    inner, key = faults.nested(), getattr(state, "_key", None)
    new = state._admit(method._start(inner, jax.tree.map(cleared, initial), key))
    faults.bits |= jnp.where(where, inner.bits, 0)
    return jax.tree.map(partial(jnp.where, where), new, state)


def _update_mixture(
    faults: Faults, state: State, model: AnyModel, z: Any, weights: Array, method: Method
) -> State:
    """Return one batch element's predicted `state` after a probabilistic data association update.

    The result merges `method`'s update by each of D detections, with `weights` (D,), and the
    prediction itself, with the weight 1 − Σ weights. `z` is a pair: the detections (D, m), and
    either what rounding them to float32 has lost or None. Negative weights, a sum above 1 and the
    updates' failed checks are recorded in `faults`.
    """
    state = state._before_mixture()
    weights = faults.nonnegative("weights", _in_precision(state, weights))
    none = 1 - weights.sum()
    faults.require(none >= -TOLERANCE, "weights must not sum to more than 1")

    def include(faults: Faults, carry: Any, detection: Any) -> tuple[Any, None]:
        (mixture, total), (z, weight) = carry, detection
        updated, _ = _update(faults, state, model, z, method)
        both = jnp.stack([jnp.where(total + weight > 0, total, 1), weight])
        mixture = method._blend((mixture, updated), ratio(both, both.sum()), model)
        return (mixture, total + weight), None

    return faults.scan(include, (state, zeroed(none, none < 0)), (z, weights))[0][0]


def _estimate(_: Faults, state: State, method: Method, model: AnyModel | None = None) -> Gaussian:
    return method._estimate(state, model)
