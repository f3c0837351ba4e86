"""Runs a step's kernel straight from Python, in one foreign call and without XLA."""

import ctypes
import enum
import functools

import numpy as np

from kfjax._compiler import stepping
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import POINTER
from kfjax._compiler.ir.llvm import define
from kfjax._compiler.ir.machine import Linked, Processor, c_name
from kfjax._compiler.program import Program, Spec
from kfjax._compiler.targets.cpu import library, runtime
from kfjax._compiler.targets.cpu.compilation import compile_program
from kfjax._compiler.targets.cpu.runtime import word

_STEP = "step"


class _Job(enum.IntEnum):
    """The words that describe a step. All but the last are addresses."""

    ENTRY = 0
    TABLE = 1
    FRAME = 2
    CODE = 3
    STATE = 4
    NEXT_STATE = 5
    STATE_BYTES = 6


def prepare(program: Program, state: stepping.Block) -> stepping.Stepper:
    """Its `run` keeps alive the code, and all the memory that this touches."""
    stepping.refuse_effects(program.jaxpr)
    processor, none = library.processor(), (False,)
    varies, totals = none * len(program.inputs), none * len(program.outputs)
    kernel, lease = compile_program(program, varies, totals, processor)
    (needs,), following = kernel.needs, stepping.block(state.arrays)
    inputs, outputs = stepping.further(program, state)
    operands = [*state.arrays, *inputs, *following.arrays, *outputs]

    table = np.array([0] * runtime.table_size(len(operands)) + kernel.numbers, np.int64)
    frame = stepping.block([Spec((needs.shared + needs.own,), np.uint8)]).memory
    frame.view(np.uint64)[: len(operands)] = [x.ctypes.data for x in operands]
    arrays = table, frame, outputs[-1], state.memory, following.memory
    words = library.entry(lease), *(x.ctypes.data for x in arrays), state.memory.size
    job = (ctypes.c_uint64 * len(_Job))(*words)

    # Threads that fill the cache together each get a stepper of their own, which must stay alive.
    # Without declared parameters, ctypes passes the job's address at the least cost.
    function = ctypes.CFUNCTYPE(ctypes.c_int32)((stepper := _stepper(processor)).address(_STEP))
    run = functools.partial(function, ctypes.byref(job))
    vars(run).update(code=(lease, stepper), memory=(arrays, operands))
    return stepping.Stepper(inputs, outputs, run)


@functools.cache
def _stepper(processor: Processor) -> Linked:
    code = Code(_STEP, (POINTER, 1))
    (job,), spare = code.parameters, code.allocate(8)
    entry, table, frame, result, state, following = (word(job, k, POINTER) for k in list(_Job)[:-1])
    with runtime.denormals(processor, spare, flushed=True):
        code.call(entry, table, frame, code.constant(0, POINTER), 0, 1)
    failure, size = code.load(result, np.int32, fresh=True), word(job, _Job.STATE_BYTES)
    code.when(
        failure.equals(0),
        lambda: code.call(c_name("memcpy"), state, following, size, result=POINTER),
    )
    return library.link_shared([define(code, failure)], processor)
