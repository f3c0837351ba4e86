"""Generates a module's machine code on several threads, each for some of its functions."""

import ctypes
import os
from typing import Any

from kfjax._compiler.ir import llvm

_LINES = 600  # the fewest that repay a thread
_MOST_THREADS = 8


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares(source: llvm.Module, vector_bytes: int) -> list[str]:
    """Return modules of about equal size that together do the same. Each has all the constants."""
    functions = sorted((x for x in source.definitions if x.lines), key=lambda x: -x.lines)
    lines = sum(x.lines for x in functions)
    count = min(available_threads(), _MOST_THREADS, lines // _LINES, len(functions))
    if count < 2 or any(x.is_variable for x in source.definitions):
        return [source.text]
    groups = [[x for x in source.definitions if not x.lines] for _ in range(count)]
    for function in functions:
        min(groups, key=lambda group: sum(x.lines for x in group)).append(function)
    return [llvm.module(group, vector_bytes).text for group in groups]


def emit_object(binding: Any, module: Any, machine: Any) -> bytes:
    """`machine.emit_object(module)`, but without llvmlite's one lock for all calls, if possible.

    LLVM needs none for a module whose context and target machine nothing else uses.
    """
    library = binding.ffi.lib
    if (emit := getattr(library.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)) is None:
        return bytes(machine.emit_object(module))
    with binding.ffi.OutputString() as error:
        if not (buffer := emit(machine, module, 1, error)):
            raise RuntimeError(str(error))
    start, size = library.LLVMPY_GetBufferStart(buffer), library.LLVMPY_GetBufferSize(buffer)
    data = ctypes.string_at(start, size)
    library.LLVMPY_DisposeMemoryBuffer(buffer)
    return data
