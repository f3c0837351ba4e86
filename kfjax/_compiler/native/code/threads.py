"""Generates a module's machine code on several threads, each for some of its functions."""

import ctypes
import os
import re
from typing import Any

_LINES = 600  # the fewest that repay a thread
_MOST_THREADS = 8
_DEFINITION = re.compile(r"^define (.*) \{\n(?:.*\n)*?\}$", re.MULTILINE)
_UNSHAREABLE = re.compile(r"^(@\S+ = (?!private constant)|define (internal|private))", re.MULTILINE)


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares(text: str) -> list[str]:
    """Modules of about equal size that together do the same. Each has a copy of the constants."""
    count = min(available_threads(), _MOST_THREADS, text.count("\n") // _LINES)
    if count < 2 or _UNSHAREABLE.search(text):
        return [text]
    functions = sorted(_DEFINITION.finditer(text), key=lambda x: -len(x[0]))
    loads, owners = [0] * min(count, len(functions)), []
    for function in functions:
        owners.append(idlest := loads.index(min(loads)))
        loads[idlest] += len(function[0])
    rest = _DEFINITION.sub("", text)
    return [
        "\n".join(
            [rest, *(x[0] if k == own else f"declare {x[1]}" for x, k in zip(functions, owners))]
        )
        for own in range(len(loads))
    ]


def emit_object(llvm: Any, module: Any, machine: Any) -> bytes:
    """`machine.emit_object(module)`, but without llvmlite's one lock for all calls, if possible.

    LLVM needs none for a module whose context and target machine nothing else uses.
    """
    library = llvm.ffi.lib
    if (emit := getattr(library.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)) is None:
        return bytes(machine.emit_object(module))
    with llvm.ffi.OutputString() as error:
        if not (buffer := emit(machine, module, 1, error)):
            raise RuntimeError(str(error))
    start, size = library.LLVMPY_GetBufferStart(buffer), library.LLVMPY_GetBufferSize(buffer)
    data = ctypes.string_at(start, size)
    library.LLVMPY_DisposeMemoryBuffer(buffer)
    return data
