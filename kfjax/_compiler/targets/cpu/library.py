"""The machine code of this process. A kernel's stays while anything can call it.

That is any executable, which the handler counts, and whatever holds its `Lease`: a program, a
lowered function, or the list of the latest kernels, which spares equal IR a second compilation.
"""

import ctypes
import functools
import io
import struct
import threading
import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.backend import register_backend_cache

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.llvm import Definition, Module
from kfjax._compiler.ir.machine import Linked, ObjectCode, Processor
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.loops import interleaving
from kfjax._compiler.targets.cpu import archive, handler, interface
from kfjax._compiler.targets.cpu.handler import Slot
from kfjax._compiler.targets.cpu.kernel import Move
from kfjax._compiler.targets.cpu.runtime import ENTRY

TARGET = "kfjax_run"
LATEST = 64  # kernels
_ARCHITECTURES = "x86_64", "aarch64", "arm64"


class UnavailableError(UnsupportedError):
    """Why no program at all can have native code here, as a clause."""


@dataclass(eq=False)
class Lease:
    """Keeps the code of the kernel with this name, which is the same in every process."""

    name: str


_lock = threading.RLock()
_slots: dict[str, Any] = {}
_linked: dict[str, Linked] = {}
_leases: weakref.WeakValueDictionary[str, Lease] = weakref.WeakValueDictionary()
_latest: dict[str, Lease] = {}


def words(name: str) -> tuple[int, ...]:
    """A kernel's name, as the table and its slot hold it."""
    return struct.unpack("<2q", bytes.fromhex(name))


def processor() -> Processor:
    """The one to generate code for, if this machine can run such code."""
    try:
        interface.version(interface.HEADER)
        if not (host := machine.host()).triple.startswith(_ARCHITECTURES):
            raise UnsupportedError(f"the processor is {host.triple}")
        with _lock:
            _handler()
    except UnsupportedError as error:
        raise UnavailableError(str(error)) from error
    except Exception as error:
        raise UnavailableError(f"it met {error!r}") from error
    return host


def lease(
    name: str, moves: Iterable[Move], processor: Processor, source: Module | None = None
) -> Lease | None:
    """The kernel's code: as it is loaded, from the archive, or else from its `source` if given."""
    with _lock:
        if name not in _linked:
            if (code := _object_code(name, source, processor)) is None:
                return None
            _link(name, code, moves, processor)
        _latest.pop(name, None)
        found = _latest[name] = _leases.setdefault(name, Lease(name))
        if len(_latest) > LATEST:
            del _latest[next(iter(_latest))]
        _free_unused()
        return found


def entry(lease: Lease) -> int:
    """The address of the kernel's `ENTRY`, which is good while the lease lives."""
    return int(_slots[lease.name][Slot.ENTRY])


def _object_code(name: str, source: Module | None, processor: Processor) -> ObjectCode | None:
    if (stored := archive.read(name)) is not None:
        head, data = stored[0], io.BytesIO(stored[1])
        return ObjectCode(list(map(data.read, head["sizes"])), head["calls"])
    if source is None:
        return None
    code = machine.compile_module(source, processor)
    archive.write(
        name, {"calls": code.calls, "sizes": list(map(len, code.files))}, b"".join(code.files)
    )
    return code


def _link(name: str, code: ObjectCode, moves: Iterable[Move], processor: Processor) -> None:
    if name not in _slots:
        enlist = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
        if not (address := enlist(_handler().address(handler.ENLIST))(*words(name))):
            raise MemoryError
        _slots[name] = (ctypes.c_uint64 * (max(Slot) + 1)).from_address(address)
    called = {interleaving.name(*move): _transpose(move, processor) for move in moves}
    linked = Linked(code, processor, {symbol: x.address(symbol) for symbol, x in called.items()})
    _slots[name][Slot.ENTRY] = linked.address(ENTRY)
    _linked[name] = linked


def _free_unused() -> None:
    for name in _linked.keys() - set(_leases):
        if not (slot := _slots[name])[Slot.USERS]:
            slot[Slot.ENTRY] = 0
            del _linked[name]


class _Clearing:
    """What `jax.clear_caches()` calls."""

    def cache_clear(self) -> None:
        with _lock:
            _latest.clear()
            _free_unused()


register_backend_cache(_CLEARING := _Clearing(), "kfjax's machine code")


def link_shared(functions: list[Definition], processor: Processor) -> Linked:
    """Functions that serve all kernels."""
    source = machine.module(functions, processor)
    code = _object_code(machine.name_of(source, processor), source, processor)
    assert code is not None
    return Linked(code, processor)


@functools.cache
def _handler() -> Linked:
    host = machine.host()
    linked = link_shared(handler.functions(host, interface.version(interface.HEADER)), host)
    run, type_id, type_info = (
        jax.ffi.pycapsule(ctypes.CFUNCTYPE(ctypes.c_void_p)(linked.address(name)))
        for name in (handler.HANDLER, handler.TYPE_ID, handler.TYPE_INFO)
    )
    # XLA calls it as executables are destroyed, which may be while Python shuts down.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(linked))
    jax.ffi.register_ffi_type(TARGET, {"type_id": type_id, "type_info": type_info}, "cpu")
    jax.ffi.register_ffi_target(TARGET, {"instantiate": run, "execute": run}, platform="cpu")
    return linked


@functools.cache
def _transpose(move: Move, processor: Processor) -> Linked:
    return link_shared([interleaving.function(*move)], processor)
