"""State-space models."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import jax
from jax.tree_util import GetAttrKey
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.callables import hide_functions, show_functions, traceable
from kfjax._calls.convert import as_jax
from kfjax._calls.evaluation import Operand
from kfjax._calls.types import ArrayLike, Diagonal
from kfjax._linalg.sparse import Pattern


class _Model:
    """The base class that makes a model a pytree.

    Arrays and callable pytrees are its children. Plain functions are part of its static structure.
    """

    _DYNAMICS: ClassVar[tuple[str, ...]]
    _MEASUREMENT: ClassVar[tuple[str, ...]]
    _FLAGS: ClassVar[tuple[str, ...]] = ()
    _pattern: Pattern | None = None  # Where F may be nonzero, if its zeros are structural.
    # An `initial`, and lags whose differences of z it makes stationary. This is no part of the
    # pytree, so it is gone from any model that is made from this one, and may no longer fit.
    _stationary: tuple[Any, tuple[int, ...]] | None = None

    def _with_pattern(self, pattern: Pattern | None) -> Self:
        """Store `pattern` in this model, and return the model. A `pattern` of None changes nothing.

        `pattern` is an n×n nested tuple of booleans that is true where F may be nonzero.
        """
        if pattern is not None:
            vars(self)["_pattern"] = pattern
        return self

    def _flags(self) -> dict[str, bool]:
        return {name: True for name in self._FLAGS if getattr(self, name)}

    def _takes_noise(self, name: str) -> bool:
        """Whether the function `name`, "f" or "h", takes the noise as an argument."""
        return f"{name}_takes_noise" in self._flags()

    @property
    def _modes(self) -> tuple[Self]:
        return (self,)

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._DYNAMICS + self._MEASUREMENT}

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        values = [getattr(self, name) for name in self._DYNAMICS + self._MEASUREMENT]
        if not any(map(callable, values)):
            return values, (("_pattern", self._pattern),) if self._pattern else ()
        return list(map(hide_functions, values)), tuple(self._flags().items())

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        children, static = self.tree_flatten()
        return list(zip(map(GetAttrKey, self._DYNAMICS + self._MEASUREMENT), children)), static

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        model = object.__new__(cls)
        children = map(show_functions, children) if issubclass(cls, NonlinearModel) else children
        vars(model).update(dict(zip(cls._DYNAMICS + cls._MEASUREMENT, children)), **dict(static))
        return model


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class LinearModel(_Model):
    """x ← F x + state_offset + N(0, Q), and z = H x + measurement_offset + N(0, R).

    `F` and `Q` are (..., n, n), `H` is (..., m, n) and `R` is (..., m, m). The offsets are (..., n)
    and (..., m). Leading axes are batch axes, never time. Q and R may each be a `Diagonal`.
    A prediction needs only the first equation and an update only the second, so a further sensor
    is `LinearModel(H=..., R=...)`.

    Example:
        >>> step = kinematic(0.1, density=1.0)
        >>> LinearModel(step.F, step.Q, H=[[1.0, 0.0]], R=0.25).R.shape
        (1, 1)
    """

    F: Float[ArrayLike, "*batch n n"] | None = None
    Q: Float[ArrayLike, "*batch n n"] | None = None
    H: Float[ArrayLike, "*batch m n"] | None = None
    R: Float[ArrayLike, "*batch m m"] | None = None
    _: KW_ONLY
    state_offset: Float[ArrayLike, "*batch n"] | None = None
    measurement_offset: Float[ArrayLike, "*batch m"] | None = None

    _DYNAMICS = ("F", "Q", "state_offset")
    _MEASUREMENT = ("H", "R", "measurement_offset")

    def __post_init__(self) -> None:
        fields = vars(self)
        states: tuple[Any, str] = None, ""  # A size, and the field that fixed it.
        for name, check in {
            "F": checks.square,
            "Q": checks.noise,
            "state_offset": checks.vector,
        }.items():
            if fields[name] is not None:
                array = fields[name] = check(name, fields[name], *states)
                states = states if states[0] else (checks.width(array), checks.sized(name, array))
        sensors: tuple[Any, str] = None, ""
        if self.H is not None:
            hint = "For a single measurement, give a row: shape (1, n)."
            H = fields["H"] = checks.matrix("H", self.H, None, *states, hint=hint)
            sensors = H.shape[-2], checks.sized("H", H)
        for name, check in {"R": checks.noise, "measurement_offset": checks.vector}.items():
            if fields[name] is not None:
                fields[name] = check(name, fields[name], *sensors)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class NonlinearModel(_Model):
    """x ← f(x) + N(0, Q), and z = h(x) + N(0, R).

    `f` and `h` take one state vector (n,) and return (n,) and (m,). `Q` is (..., n, n) and `R` is
    (..., m, m), or either is a function from the state to one such matrix. A residual(a, b)
    replaces a − b for states or measurements that hold angles. `measurement_residual` may return
    fewer numbers than z has, as for a measured attitude, and R then has its size.

    With `f_takes_noise`, x ← f(x, q) for q ~ N(0, Q), and with `h_takes_noise`, z = h(x, r) for
    r ~ N(0, R). Such noise may have any size. The arrays of a function that is a pytree, such as a
    `Partial` or an Equinox module, are leaves of the model, and have no batch axes.

    Example:
        >>> model = NonlinearModel(jnp.sin, 0.01, jnp.square, lambda x: 0.1 + x[0] ** 2)
        >>> run_filter(model, Gaussian(1.0, 0.1), [0.7, 0.6]).filtered.mean.shape
        (2, 1)
    """

    f: Callable[..., ArrayLike] | None = None
    Q: Float[ArrayLike, "*batch n n"] | Callable[[Array], ArrayLike] | None = None
    h: Callable[..., ArrayLike] | None = None
    R: Float[ArrayLike, "*batch m m"] | Callable[[Array], ArrayLike] | None = None
    _: KW_ONLY
    state_residual: Callable[[Array, Array], ArrayLike] | None = None
    measurement_residual: Callable[[Array, Array], ArrayLike] | None = None
    f_takes_noise: bool = False
    h_takes_noise: bool = False

    _DYNAMICS = ("f", "Q", "state_residual")
    _MEASUREMENT = ("h", "R", "measurement_residual")
    _FLAGS = ("f_takes_noise", "h_takes_noise")

    def __post_init__(self) -> None:
        for name in self._FLAGS:
            if (flag := getattr(self, name)) not in (True, False):
                raise ValueError(f"{name} must be True or False, but is {flag!r}.")
        for name, value in self._fields().items():
            if value is not None and not callable(value):
                check = checks.noise if name in ("Q", "R") else checks.function
                vars(self)[name] = check(name, value)


Model = LinearModel | NonlinearModel


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class SwitchingModel:
    """K models of the same state. At each step a Markov chain picks one of them, the mode.

    Args:
        models: Linear or not, all with the same states and measurements.
        transition: Shape (..., K, K). [i, j] is the chance that mode j follows mode i.

    Example:
        >>> calm, wild = LinearModel(1.0, 0.01, 1.0, 1.0), LinearModel(1.0, 100.0, 1.0, 1.0)
        >>> model = SwitchingModel([calm, wild], [[0.95, 0.05], [0.1, 0.9]])
        >>> run_filter(model, Gaussian(0.0, 1.0), [0.0, 0.5, 20.0]).modes.argmax(-1).tolist()
        [0, 0, 1]
    """

    models: Sequence[Model]
    transition: Float[ArrayLike, "*batch K K"]

    def __post_init__(self) -> None:
        if not (isinstance(self.models, list | tuple) and self.models):
            raise ValueError(
                f"models must be a list of one or more models, but is {self.models!r}."
            )
        models = tuple(_as_single(x, f"models[{k}]") for k, x in enumerate(self.models))
        for what in ("states", "measurements"):
            sizes = {k: size for k, x in enumerate(models) if (size := _sizes(x)[what])}
            if len(set(sizes.values())) > 1:
                listed = ", ".join(f"models[{k}] has {size}" for k, size in sizes.items())
                raise ValueError(
                    f"The modes must have the same number of {what}, but {listed}. "
                    "Pad the smaller ones, so that each entry means the same in all."
                )
        match = f"the {len(models)} models"
        transition = checks.square("transition", self.transition, len(models), match)
        vars(self).update(models=models, transition=transition)

    @property
    def _modes(self) -> Sequence[Model]:
        return self.models

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        return [(GetAttrKey(name), getattr(self, name)) for name in ("models", "transition")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        model = object.__new__(cls)
        vars(model).update(zip(("models", "transition"), children))
        return model


AnyModel = Model | SwitchingModel


def _sizes(model: Model) -> dict[str, int | None]:
    """Return {"states": n, "measurements": m}, the sizes that the model's matrices imply.

    n is the width of F, Q or H, and m that of R. A size is None if those are absent or functions,
    or if f (for n) or h (for m) takes its noise as an argument.
    """

    def size(function: str, *names: str) -> int | None:
        arrays: Any = (
            [] if model._takes_noise(function) else [getattr(model, x, None) for x in names]
        )
        return next((checks.width(x) for x in arrays if x is not None and not callable(x)), None)

    return {"states": size("f", "F", "Q", "H"), "measurements": size("h", "R")}


def as_model(value: Any, name: str = "model", *, half: str | None = None) -> Any:
    """Return a copy of the model `value` with its shapes checked, which unflattening doesn't do.

    Anything but a model raises a `ValueError` that calls it `name`. With `half` set to "dynamics"
    or "measurement", the copy keeps only that equation's fields, and the others are None.
    """
    if isinstance(value, SwitchingModel):
        return SwitchingModel([_as_single(x, name, half) for x in value.models], value.transition)
    return _as_single(value, name, half)


def _as_single(value: Any, name: str, half: str | None = None) -> Model:
    if not isinstance(value, Model):
        raise ValueError(
            f"{name} must be a LinearModel or a NonlinearModel, but is {type(value).__name__}."
        )
    dropped = {"dynamics": value._MEASUREMENT, "measurement": value._DYNAMICS, None: ()}[half]
    fields: dict[str, Any] = value._fields() | value._flags() | dict.fromkeys(dropped)
    fields = {name: traceable(field) for name, field in fields.items()}
    return type(value)(**fields)._with_pattern(value._pattern)


def is_linear(model: AnyModel) -> bool:
    """Return whether the model is a `LinearModel`, or a `SwitchingModel` of only those."""
    return all(isinstance(mode, LinearModel) for mode in model._modes)


def fixed_noise(model: AnyModel) -> Array | Diagonal | None:
    """Return R, or None if it is absent, a function, or the covariance of a noise that h takes.

    For a `SwitchingModel` it is the first mode's R.
    """
    mode = model._modes[0]
    R = None if mode._takes_noise("h") else mode.R
    return None if R is None or callable(R) else checks.noise("R", R)


def model_operand(model: AnyModel) -> Operand:
    """Return the model as an `Operand`, which tells how many axes of each leaf aren't batch axes.

    Arrays that belong to a function have no batch axes.
    """
    model = jax.tree.map(as_jax, model)
    axes = [
        leaf.ndim if callable(value) else 1 if name.endswith("offset") else checks.own_axes(value)
        for mode in model._modes
        for name, value in mode._fields().items()
        for leaf in jax.tree.leaves(value)
        if not callable(leaf)
    ]
    return Operand(model, axes + [2] * isinstance(model, SwitchingModel))
