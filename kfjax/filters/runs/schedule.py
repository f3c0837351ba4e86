"""A model over time: one fixed model, or a function and its inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import get_opaque_trace_state

from kfjax._calls.convert import convert_inputs
from kfjax._calls.evaluation import Operand
from kfjax._compiler import closure_free, ieee_arithmetic
from kfjax.filters.models import AnyModel, as_model, model_operand


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Varying:
    """A model function that makes each step's model from a `base` model and that step's input.

    Unlike a model that a plain function closes over, `base` may have batch axes.

    Attributes:
        change: change(base, one_input) returns the model for one step.
        advice: Hints, one per line, each starting with a matrix's name. A hint is appended to the
            error messages that start with the same name.
        keeps_dynamics: Whether `change` leaves all but H as it is.
    """

    base: AnyModel
    change: Callable[[AnyModel, Any], AnyModel] = field(metadata={"static": True})
    advice: str = field(metadata={"static": True})
    keeps_dynamics: bool = field(default=False, metadata={"static": True})

    def __call__(self, one_input: Any) -> AnyModel:
        return self.change(self.base, one_input)

    def first(self) -> "Varying":
        """Return this function with `base` cut to its first batch element.

        If the batch is empty, the arrays of the new `base` are zeros.
        """
        operand, (leaves, structure) = model_operand(self.base), jax.tree.flatten(self.base)
        own = [x[(0,) * r] if x.size else x.sum(range(r)) for x, r in zip(leaves, operand.ranks())]
        return replace(self, base=jax.tree.unflatten(structure, own))


def schedule_operands(
    model: Any, inputs: Any, axes: tuple[int, ...], whose: str
) -> dict[str, Operand]:
    """Check a model or model function and its inputs, and return both as `Operand`s by name.

    Each input must begin with `axes` (..., T), or broadcast with them. `whose` names the source of
    those axes in an error message.
    """
    if not callable(model):
        operand = model_operand(as_model(model))
        if inputs is not None:
            raise ValueError(
                "inputs were given, but model is fixed. Make it a function from one step's input "
                "to a model, as in lambda dt: LinearModel(...)."
            )
        return {"model": operand, "inputs": Operand(None, 0)}

    inputs = convert_inputs(inputs)
    leaves = jax.tree.leaves(inputs)
    if not leaves:
        raise ValueError("model is a function, so it needs inputs: its argument at each step.")
    for x in leaves:
        # Where z has an axis of size 1, the inputs may widen the batch, as a model may.
        fits = all(1 in pair or pair[0] == pair[1] for pair in zip(x.shape, axes[:-1]))
        if x.ndim < len(axes) or not fits or x.shape[len(axes) - 1] not in (1, axes[-1]):
            raise ValueError(
                f"Each array in inputs must begin with the axes (..., T) = {axes} of {whose}, each "
                f"of that size or 1, but one has shape {x.shape}. If tracks share it, use x[None]."
            )
    rank = len(axes) - 1
    return {
        "model": model_operand(model.base) if isinstance(model, Varying) else Operand(None, 0),
        "inputs": Operand(inputs, [x.ndim - rank for x in leaves], False),
    }


@jax.tree_util.register_pytree_node_class
class Row(list[Array | None]):
    """The leaves of the inputs at one step, with None for each leaf that is constant in time.

    Attributes:
        known: A cache of (JAX trace state, this row's model), valid only within that trace. It is
            no part of the pytree, so a loop's body gets a row without it and no tracer leaks.
    """

    known: tuple[Any, AnyModel] | None = None

    def tree_flatten(self) -> tuple[list[Array | None], None]:
        return list(self), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Row":
        return cls(children)


class Schedule(NamedTuple):
    """The model of one batch element over time: a fixed one, or a function of each step's inputs.

    Attributes:
        fixed: The model if there is no `function`. For a `Varying` function, it is the first
            argument of its `change`.
        function: Maps one step's inputs to that step's model, or is None.
        inputs: A pytree whose leaves begin with a time axis of length T, or 1 if they are constant.
    """

    fixed: AnyModel | None
    function: Callable[[Any], AnyModel] | None
    inputs: Any

    def sequences(self) -> Row:
        """Return the inputs' leaves to scan over, with None for each that is constant in time."""
        return Row(x if x.shape[0] != 1 else None for x in jax.tree.leaves(self.inputs))

    def with_sequences(self, sequences: Row) -> "Schedule":
        """Return the schedule with its time-varying inputs replaced by `sequences`."""
        leaves, structure = jax.tree.flatten(self.inputs)
        inputs = [x if own is None else own for x, own in zip(leaves, sequences)]
        return self._replace(inputs=jax.tree.unflatten(structure, inputs))

    def closure_free(self) -> "Schedule":
        """Return an equivalent schedule whose model function closes over no traced values.

        Those values move to the field `fixed`, from which the function gets them as an argument.
        """
        if self.function is None:
            return self
        change, closure = closure_free(self.call, self.input(self.row(0)))
        return Schedule(closure, Varying(None, change, ""), self.inputs)  # type: ignore[arg-type]

    def row(self, step: int) -> Row:
        return Row(None if x is None else x[step] for x in self.sequences())

    def at(self, row: Row) -> AnyModel:
        """Return the model for one row of inputs, calling the model function once per trace."""
        if self.function is None:
            return self.fixed  # type: ignore[return-value]
        trace = get_opaque_trace_state()
        if row.known is None or row.known[0] != trace:
            row.known = trace, self.call(self.input(row))
        return row.known[1]

    def input(self, row: Row) -> Any:
        """Return one step's input pytree from its leaves `row`, where None is a constant leaf."""
        leaves, structure = jax.tree.flatten(self.inputs)
        given = [x[0] if own is None else own for x, own in zip(leaves, row)]
        return jax.tree.unflatten(structure, given)

    def call(self, one_input: Any) -> AnyModel:
        if isinstance(self.function, Varying):
            return self.function.change(self.fixed, one_input)  # type: ignore[arg-type]
        assert self.function is not None
        return call_model(self.function, one_input)


def call_model(function: Callable[[Any], AnyModel], one_input: Any) -> AnyModel:
    """Return `function(one_input)`, or raise a `ValueError` unless that is an unbatched model.

    The function keeps IEEE arithmetic, where kfjax's own code may take 0 × NaN for 0.
    """
    function = function.first() if isinstance(function, Varying) else function
    with ieee_arithmetic():
        model = as_model(function(one_input), "The result of the model function")
    if batch := model_operand(model).batch("model"):
        raise ValueError(
            f"The model function must return one track's model, but returned batch shape {batch}. "
            "Give what differs between tracks as part of inputs."
        )
    return model


def inspect_model(model: Any, operands: dict[str, Operand], look: Callable[[AnyModel], Any]) -> Any:
    """Return `look(m)` for one step's model m, of which `look` may use only types and shapes.

    m is `operands["model"]` or, if `model` is a function, its result for one of
    `operands["inputs"]`.
    """
    if not callable(model):
        return look(operands["model"].value)
    inputs, found = operands["inputs"], []
    leaves, structure = jax.tree.flatten(inputs.value)
    specs = [
        jax.ShapeDtypeStruct(x.shape[r + 1 :], x.dtype) for x, r in zip(leaves, inputs.ranks())
    ]
    jax.eval_shape(
        lambda x: found.append(look(call_model(model, x))), jax.tree.unflatten(structure, specs)
    )
    return found[0]
