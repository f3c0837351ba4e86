"""XLA's foreign function interface: where its fields lie, and whether this jaxlib's are there."""

import functools
import re
from pathlib import Path

import jaxlib

from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.ir.values import Value

HEADER = Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h"
OLDEST = 0, 3
TESTED = "jax 0.10.2 to 0.12.1, with llvmlite 0.45 or later, on x86-64 or AArch64"

# All that the handler reads or writes.
OFFSETS = {
    "Api.XLA_FFI_Error_Create": 48,
    "Api.XLA_FFI_Error_Destroy": 64,
    "Api.XLA_FFI_State_Get": 112,
    "Api.XLA_FFI_State_Set": 104,
    "Api.XLA_FFI_ThreadPool_Schedule": 136,
    "Array.data": 16,
    "Buffer.data": 24,
    "CallFrame.api": 16,
    "CallFrame.args.args": 72,
    "CallFrame.args.size": 56,
    "CallFrame.attrs.attrs": 160,
    "CallFrame.ctx": 24,
    "CallFrame.extension_start": 8,
    "CallFrame.rets.rets": 112,
    "CallFrame.rets.size": 96,
    "CallFrame.stage": 32,
    "Error_Create_Args.errc": 24,
    "Error_Create_Args.message": 16,
    "Error_Destroy_Args.error": 16,
    "Metadata.api_version.major_version": 24,
    "Metadata.api_version.minor_version": 28,
    "Metadata.state_type_id": 40,
    "Metadata.traits": 32,
    "Metadata_Extension.extension_base.type": 8,
    "Metadata_Extension.metadata": 24,
    **{
        f"State_{verb}_Args.{name}": offset
        for verb in ("Get", "Set")
        for name, offset in [("ctx", 16), ("stage", 24), ("type_id", 32), ("state", 40)]
    },
    "ThreadPool_Schedule_Args.ctx": 16,
    "ThreadPool_Schedule_Args.data": 32,
    "ThreadPool_Schedule_Args.task": 24,
    "TypeInfo.deleter": 16,
}


def field(struct: Value, name: str, dtype: object = POINTER) -> Value:
    return struct.code.load(struct.at(OFFSETS[name]), dtype, fresh=True)


class Requests:
    """Calls XLA's functions from within one of the handler's."""

    def __init__(self, frame: Value) -> None:
        self.api = field(frame, "CallFrame.api")
        self.args = frame.code.allocate(48)

    def ask(self, function: str, result: object = POINTER, **fields: Value) -> Value:
        """The result is an error, or null."""
        code = self.api.code
        placed = {OFFSETS[f"{function}_Args.{name}"]: x for name, x in fields.items()}
        size = max(offset + x.dtype.itemsize for offset, x in placed.items())
        head = {0: code.constant(size, INDEX), 8: code.constant(0, POINTER)}
        for offset, x in (head | placed).items():
            code.store(self.args.at(offset), x)
        return code.call(field(self.api, f"Api.XLA_FFI_{function}"), self.args, result=result)


@functools.cache
def version(header: Path) -> tuple[int, ...]:
    """That of a header. It raises unless the handler can serve it.

    A minor version may add fields and rename them. So a field whose name is gone does no harm, but
    a field that has moved does, and so does a struct that is gone.
    """
    text = re.sub(r"//.*", "", header.read_text(encoding="utf-8"))
    found = tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text)))
    subject = f"XLA's foreign function interface has version {'.'.join(map(str, found))}"
    if found[:1] != OLDEST[:1] or found < OLDEST:
        raise UnsupportedError(subject)
    offsets = layout(text)
    structs = {name.partition(".")[0] for name in offsets}
    if unread := [name for name in OFFSETS if name.partition(".")[0] not in structs]:
        raise UnsupportedError(f"{subject}, in which the struct of {unread[0]} wasn't found")
    if moved := [name for name, offset in OFFSETS.items() if offsets.get(name, offset) != offset]:
        raise UnsupportedError(f"{subject}, in which {moved[0]} has moved")
    return found


def layout(text: str) -> dict[str, int]:
    """The offset of each field in a header without comments, with names as in `OFFSETS`."""
    offsets: dict[str, int] = {}
    sizes = {"int64_t": 8, "size_t": 8, "uint64_t": 8}  # The other scalars are ints and enums.
    for struct, body in re.findall(r"struct XLA_FFI_(\w+) \{(.*?)\}", text, re.DOTALL):
        body = re.sub(r"\w+_FIELD\((\w+)\)|\w+ \(\*(\w+)\)\(.*?\)", r"void* \1\2", body)
        end = 0
        for kind, pointer, name in re.findall(r"(?:XLA_FFI_)?(\w+)([\s*]+)(\w+);", body):
            size = 8 if "*" in pointer else sizes.get(kind, 4)
            start = offsets[f"{struct}.{name}"] = end + -end % min(size, 8)
            end = start + size
            if "*" not in pointer:
                inner = {key: x for key, x in offsets.items() if key.startswith(f"{kind}.")}
                for key, offset in inner.items():
                    offsets[f"{struct}.{name}{key.removeprefix(kind)}"] = start + offset
        sizes[struct] = end + -end % 8
    return offsets
