"""The machine code of this process. Equal IR is compiled once, and is known to XLA by its hash."""

import ctypes
import functools
import hashlib
import re
import threading
from pathlib import Path

import jax
import jaxlib

from kfjax._compiler.native.code import machine
from kfjax._compiler.native.code.machine import Processor
from kfjax._compiler.native.code.operations import UnsupportedError
from kfjax._compiler.native.cpu import runtime
from kfjax._compiler.native.cpu.kernel import Kernel
from kfjax._compiler.native.loops import transposes

HEADER = Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
_ARCHITECTURES = "x86_64", "aarch64", "arm64"

_lock = threading.Lock()
_registered: set[str] = set()


def processor() -> Processor:
    """The one to generate code for, if this machine can run such code."""
    if (version := interface_version()) not in runtime.VERSIONS:
        raise UnsupportedError(
            f"XLA's foreign function interface has the unknown version {version}"
        )
    host = machine.host()
    if not host.triple.startswith(_ARCHITECTURES):
        raise UnsupportedError(f"the processor is {host.triple}")
    return host


@functools.cache
def interface_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M\w+OR (\d+)", HEADER.read_text())))


def target(kernel: Kernel, processor: Processor) -> str:
    """The name under which XLA calls a kernel. It is the same in every process."""
    name = "kfjax_" + hashlib.sha256(f"{processor}{kernel.text}".encode()).hexdigest()[:32]
    with _lock:
        if name not in _registered:
            symbols = {runtime.RUN: _runtime(processor)}
            symbols |= {transposes.name(*key): _transpose(key, processor) for key in kernel.moves}
            (address,) = machine.load(kernel.text, processor, [runtime.HANDLER], symbols)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(address)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _registered.add(name)
    return name


@functools.cache
def _runtime(processor: Processor) -> int:
    text = machine.module_text(runtime.functions(processor), processor)
    return machine.load(text, processor, [runtime.RUN])[0]


@functools.cache
def _transpose(key: tuple[bool, int, int], processor: Processor) -> int:
    text = machine.module_text([transposes.function(*key)], processor)
    return machine.load(text, processor, [transposes.name(*key)])[0]
