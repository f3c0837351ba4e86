"""The four step functions that every filter method has."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from kfjax._calls import checks, precision
from kfjax._calls.deferral import is_heard
from kfjax._calls.evaluation import Operand, evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.shortcut import shortcut
from kfjax._calls.types import ArrayLike, Gaussian
from kfjax.filters.methods.equations import refuse_state_residual
from kfjax.filters.models import LinearModel, Model, as_model, fixed_noise, model_operand
from kfjax.spaces import Space, Vector, as_space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Innovation:
    """What a measurement said that the prediction didn't.

    Attributes:
        error: Shape (..., m): z minus its prediction, and NaN where z is missing.
        cov: Shape (..., m, m): the predicted covariance H P Hᵀ + R of the whole z.
        observed: Shape (..., m): where z is not missing.
        log_likelihood: Shape (...): the log-density of the observed entries.

    Example:
        >>> unit = LinearModel(1.0, 1.0, 1.0, 1.0)
        >>> run_filter(unit, Gaussian(0.0, 1.0), [3.0]).innovation.cov.tolist()
        [[[3.0]]]
    """

    error: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]
    observed: Bool[Array, "*batch m"]
    log_likelihood: Float[Array, "*batch"]


class State(abc.ABC):
    """What a method carries from step to step: a pytree whose leaves all have the batch axes."""

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int, ...]:
        """The batch shape, followed by the number of states."""

    @property
    @abc.abstractmethod
    def _point(self) -> Array:
        """One member's typical state vector."""

    def _operand(self) -> Operand:
        return Operand(self, [x.ndim - len(self._shape) + 1 for x in jax.tree.leaves(self)])


def gaussian_operand(name: str, value: Any, space: Space | None = None) -> Operand:
    """A Gaussian, or a pair of mean and covariance, converted and checked."""
    mean, cov = as_pair(name, value)
    if space is None:
        cov = checks.covariance(f"{name}.cov", cov)
        mean = checks.vector(f"{name}.mean", mean, cov.shape[-1], checks.sized(f"{name}.cov", cov))
    else:
        mean = space._points(f"{name}.mean", mean)
        cov = checks.covariance(f"{name}.cov", cov, space.dim, f"the dim of {space!r}")
    return Operand(Gaussian(mean, cov), [1, 2])


def as_pair(name: str, value: Any) -> tuple[Any, Any]:
    if not (isinstance(value, tuple) and len(value) == 2):
        raise ValueError(
            f"{name} must be a kfjax.Gaussian(mean, cov), but is {type(value).__name__}."
        )
    return value


def checked_initial(faults: Faults, initial: Gaussian, space: Space | None = None) -> Gaussian:
    mean, cov = faults.finite("initial.mean", initial.mean), initial.cov
    if space is not None:
        mean = space._add(space._checked(faults, "initial.mean", mean), jnp.zeros_like(cov[0]))
    return Gaussian(mean, faults.covariance("initial.cov", cov))


class Method(abc.ABC):
    """A filter method. A subclass writes its steps for one member, in the underscored functions."""

    @shortcut("batch_shape")
    def init(
        self,
        initial: Any,
        *,
        key: PRNGKeyArray | None = None,
        batch_shape: int | Sequence[int] = (),
    ) -> Any:
        """The state for an `initial` Gaussian, with its batch axes broadcast to `batch_shape`.

        `Particle` needs a `key`, and also takes samples of shape (..., num, n) as `initial`.

        Example:
            >>> state = Kalman().init(Gaussian(0.0, 1.0), batch_shape=(5,))
            >>> Kalman().estimate(state).cov.shape
            (5, 1, 1)
        """
        operand, n = self._initial(initial)
        wanted = checks.shape("batch_shape", batch_shape)
        batch = checks.broadcast({"initial": operand.batch("initial"), "batch_shape": wanted})
        operands = {
            "initial": operand,
            "key": (self._keys(operand.value, key, batch), 0),
            "batch_shape": (jnp.zeros(batch, bool), 0),
        }
        return self._evaluate(_init, n, operands)

    @shortcut()
    def predict(self, state: Any, model: Model) -> Any:
        """The state one step later, by the model's dynamics.

        Example:
            >>> state = Kalman().predict(Kalman().init(Gaussian(1.0, 1.0)), LinearModel(2.0, 1.0))
            >>> Kalman().estimate(state).cov.tolist()
            [[5.0]]
        """
        return self._step(_predict, state, as_model(model, half="dynamics"), {})

    def update(
        self, state: Any, model: Model, z: Float[ArrayLike, "*batch m"]
    ) -> tuple[Any, Innovation]:
        """The state and the innovation after a measurement z (..., m), in which NaN means missing.

        Example:
            >>> state = Kalman().init(Gaussian(0.0, 1.0))
            >>> state, innovation = Kalman().update(state, LinearModel(H=1.0, R=1.0), 4.0)
            >>> Kalman().estimate(state).mean.tolist(), innovation.error.tolist()
            ([2.0], [4.0])
        """
        result = self._measure(state, model, z)
        if not precision.is_surely_exact(z, model.R):
            precision.warn_if_rounded(z, result, partial(fixed_noise, model))
        return result

    @shortcut()
    def estimate(self, state: Any, model: Model | None = None) -> Gaussian:
        """The state's mean (..., n) and covariance (..., n, n). A model brings `state_residual`.

        Example:
            >>> Kalman().estimate(Kalman().init(Gaussian(3.0, 4.0))).mean.tolist()
            [3.0]
        """
        own = None if model is None else getattr(as_model(model), "state_residual", None)
        operands = {"state": self._own(state)._operand()}
        if own is None:
            return self._evaluate(_estimate, state._shape[-1], operands)
        if self._space is not None:
            refuse_state_residual(model)
        member = partial(_estimate, model=model)
        return self._evaluate(member, state._shape[-1], operands, functions=True)

    @shortcut()
    def _measure(self, state: Any, model: Model, z: Any) -> tuple[Any, Innovation]:
        model = as_model(model, half="measurement")
        R = fixed_noise(model)
        free = getattr(model, "measurement_residual", None) is not None
        expected = () if R is None or free else (R.shape[-1], checks.sized("R", R))
        member = _audited_update if is_heard() else _update
        return self._step(member, state, model, {"z": (checks.vector("z", z, *expected), 1)})

    def _step(self, member: Any, state: Any, model: Model, more: dict[str, Any]) -> Any:
        self._check_model(model)
        operands = {"state": self._own(state)._operand(), "model": model_operand(model)}
        operands |= {name: Operand(*fields) for name, fields in more.items()}
        batch = checks.broadcast({name: x.batch(name) for name, x in operands.items()})
        if batch != state._shape[:-1]:
            others = " and ".join(["model", *more])
            raise ValueError(
                f"The state has batch shape {state._shape[:-1]}, but {others} would make it "
                f"{batch}. Start it with init(..., batch_shape={batch})."
            )
        size = max([state._shape[-1]] + [z.shape[-1] for z, _ in more.values()])
        # The state keeps its precision, as a scan's carry must.
        operands |= {
            name: x._replace(cast=False) for name, x in operands.items() if name != "state"
        }
        return self._evaluate(member, size, operands, functions=not isinstance(model, LinearModel))

    def _evaluate(self, member: Any, size: int, operands: Any, functions: bool = False) -> Any:
        functions = functions or self._holds_functions()
        return evaluate(member, self._size(size), operands, functions=functions, method=self)

    def _own(self, state: Any) -> State:
        if not self._owns(state):
            raise ValueError(
                f"state must come from {self!r}: its init, predict or update, or the .state of its "
                f"result. It is a {type(state).__name__} that doesn't."
            )
        return state

    def _initial(self, initial: Any) -> tuple[Operand, int]:
        """What a run starts from, and its number of states."""
        if isinstance(initial, State):
            return self._own(initial)._operand(), initial._shape[-1]
        operand = gaussian_operand("initial", initial, self._space)
        return operand, operand.value.mean.shape[-1]

    @property
    def _space(self) -> Space | None:
        space = getattr(self, "space", None)
        return None if space is None else as_space(space)

    def _geometry(self, state: State) -> Space:
        """The space, also if the state is a plain vector."""
        return self._space or Vector(state._shape[-1])

    def _keys(self, initial: Any, key: Any, batch: tuple[int, ...]) -> Array | None:
        """A random key for each member, if the method needs them."""
        return None

    def _size(self, size: int) -> int | None:
        """The size to compile for, given that of the model. None if the state is a long array."""
        return size

    def _holds_functions(self) -> bool:
        return False

    def _check_model(self, model: Model) -> None:
        """Raise for a model that the method can't filter."""
        if self._space is not None:
            refuse_state_residual(model)

    def _begin_audit(self, state: Any, initial: Any = None) -> Any:
        """The state, made to follow its rounding errors if the method can."""
        return state

    def _end_audit(self, faults: Faults, state: Any, estimates: bool) -> Any:
        """The plain state. It notes any doubt of the likelihood, or of the `estimates` too."""
        return state

    @abc.abstractmethod
    def _owns(self, state: Any) -> bool: ...

    @abc.abstractmethod
    def _start(self, faults: Faults, initial: Any, key: Any) -> Any: ...

    @abc.abstractmethod
    def _predict(self, faults: Faults, state: Any, model: Model) -> Any: ...

    @abc.abstractmethod
    def _update(
        self, faults: Faults, state: Any, model: Model, z: Array
    ) -> tuple[Any, Innovation]: ...

    @abc.abstractmethod
    def _estimate(self, state: Any, model: Model | None) -> Gaussian: ...


def _init(faults: Faults, initial: Any, key: Any, _: Array, method: Method) -> State:
    return method._start(faults, initial, key)


def _predict(faults: Faults, state: State, model: Model, method: Method) -> State:
    return method._predict(faults, state, model)


def _update(
    faults: Faults, state: Any, model: Model, z: Array, method: Method
) -> tuple[State, Innovation]:
    return method._update(faults, state, model, z.astype(jax.tree.leaves(state)[0].dtype))


def _audited_update(
    faults: Faults, state: Any, model: Model, z: Array, method: Method
) -> tuple[State, Innovation]:
    state, innovation = _update(faults, method._begin_audit(state), model, z, method)
    return method._end_audit(faults, state, estimates=True), innovation


def _estimate(_: Faults, state: State, method: Method, model: Model | None = None) -> Gaussian:
    return method._estimate(state, model)
