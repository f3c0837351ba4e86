"""Programs that step a state along, on NumPy's arrays at fixed addresses.

Such a program takes the state's leaves and then further inputs. It returns the next state's, then
further outputs, and last an int32 scalar: a code. Only if that is 0 does the state move on.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.program import Program, spec

_ALIGNMENT = 64  # bytes


class Block(NamedTuple):
    """Arrays that lie in one stretch of `memory`."""

    memory: np.ndarray
    arrays: list[np.ndarray]


class Stepper(NamedTuple):
    """`run` reads the state and the further `inputs`, fills the `outputs`, and returns the code."""

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    run: Callable[[], int]


def block(likes: Sequence[Any]) -> Block:
    """Zeros of those shapes and types."""
    sizes = [math.prod(x.shape) * np.dtype(x.dtype).itemsize for x in likes]
    starts = [0, *itertools.accumulate(size + -size % _ALIGNMENT for size in sizes)]
    memory = np.zeros(starts[-1] + _ALIGNMENT, np.uint8)
    memory = memory[-memory.ctypes.data % _ALIGNMENT :][: starts[-1]]
    return Block(memory, [np.ndarray(x.shape, x.dtype, memory, at) for x, at in zip(likes, starts)])


def further(program: Program, state: Block) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Room for the inputs and the outputs that follow the state's."""
    count = len(state.arrays)
    return block(program.inputs[count:]).arrays, block(program.outputs[count:]).arrays


def refuse_effects(jaxpr: Any) -> None:
    """A graph holds only what the results need, and would drop a print or a callback."""
    for eqn in (eqn for eqn in jaxpr.eqns if eqn.effects):
        for inner in jaxprs_in_params(eqn.params):
            refuse_effects(inner)
        raise UnsupportedError(f"it uses {eqn.primitive.name}")


def by_jit(program: Program, state: Block) -> Stepper:
    (inputs, outputs), x64 = further(program, state), jax.enable_x64.value
    operands = [*state.arrays, *inputs]
    compiled = jax.jit(lambda *args: program.function(*args)).lower(*map(spec, operands)).compile()

    def run() -> int:
        with jax.enable_x64(x64):
            # A result may be the very memory of an operand.
            results = list(map(np.array, compiled(*operands)))
        code, kept = int(results[-1]), len(state.arrays)
        targets = zip(outputs, results[kept:]) if code else zip([*state.arrays, *outputs], results)
        for target, result in targets:
            target[...] = result
        return code

    return Stepper(inputs, outputs, run)
