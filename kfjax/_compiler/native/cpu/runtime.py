"""The handler that XLA calls, through its foreign function interface, and its use of the threads.

A call has one attribute, a table of numbers, and its results end with the working memory.
The batch is rows of members, and each row is cut into groups. Threads take one group after
another. The caller is one of them, so a busy pool delays nothing.
"""

import contextlib
import enum
from collections.abc import Iterator
from functools import partial

from kfjax._compiler.native.code.ir import INDEX, POINTER, Code, Value, byte_array, intrinsic
from kfjax._compiler.native.code.machine import Processor, c_name
from kfjax._compiler.native.loops.memory import LINE

ENTRY, HANDLER, RUN = "group", "handler", "kfjax.run"

# The versions of xla/ffi/api/c_api.h with the layout below. The handler declares the first.
VERSIONS = (0, 3), (0, 4), (0, 5)
OFFSETS = {
    "Api.XLA_FFI_Error_Create": 48,
    "Api.XLA_FFI_Error_Destroy": 64,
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
    "Metadata.api_version.major_version": 24,
    "Metadata.api_version.minor_version": 28,
    "Metadata.traits": 32,
    "Metadata_Extension.extension_base.type": 8,
    "Metadata_Extension.metadata": 24,
}
_ASKS_FOR_METADATA, _RESOURCE_EXHAUSTED = 1, 8
_NO_MEMORY = b"kfjax ran out of working memory.\0"


class Number(enum.IntEnum):
    """The start of the table. There follow each operand's bytes a row and bytes a group."""

    GROUPS = 0
    GROUPS_IN_ROW = 1
    MEMBERS_IN_ROW = 2
    MEMBERS_IN_GROUP = 3
    THREADS = 4
    FRAME_BYTES = 5


class _Job(enum.IntEnum):
    """Words that outlive the call, since a thread may start after all is done. Addresses follow."""

    TAKEN = 0
    DONE = 1
    OWNERS = 2
    FRAMES_TAKEN = 3
    GROUPS = 4
    OPERANDS = 5
    ENTRY = 6
    TABLE = 7


def table_size(operands: int) -> int:
    return len(Number) + 2 * operands


def _field(struct: Value, name: str, dtype: object = POINTER) -> Value:
    return struct.code.load(struct.at(OFFSETS[name]), dtype, fresh=True)


def _word(start: Value, position: Value | int, dtype: object = INDEX) -> Value:
    return start.code.load(start.at(position * 8), dtype, fresh=True)


def _add(job: Value, word: _Job, amount: int) -> Value:
    """Atomically. Returns what the word was."""
    return job.code.effect(f"atomicrmw add {job.at(8 * word)}, i64 {amount} acq_rel", INDEX)


def _symbol(code: Code, name: str) -> Value:
    return Value(code, f"@{name}", POINTER, 1, 0)


def handler() -> str:
    """A kernel's own handler."""
    code = Code(HANDLER, (POINTER, 1))
    return code.text(code.call(RUN, code.parameters[0], _symbol(code, ENTRY), result=POINTER))


def functions(processor: Processor) -> list[str]:
    """What all kernels share."""
    message = byte_array("message", _NO_MEMORY)
    return [message, _run(), _execute(), _work(processor), _help(), _release()]


def _run() -> str:
    code = Code(RUN, (POINTER, 1), (POINTER, 1))
    frame, null = code.parameters[0], code.constant(0, POINTER)
    extension = _field(frame, "CallFrame.extension_start")

    def asks() -> Value:
        return _field(extension, "Metadata_Extension.extension_base.type", "i4").equals(
            _ASKS_FOR_METADATA
        )

    def describe() -> None:
        metadata = _field(extension, "Metadata_Extension.metadata")
        names = "api_version.major_version", "api_version.minor_version", "traits"
        for name, number in zip(names, (*VERSIONS[0], 0)):
            code.store(metadata.at(OFFSETS[f"Metadata.{name}"]), code.constant(number, "i4"))

    asked = code.when(extension.differs(null), asks, code.constant(False, bool))
    code.when(asked, describe)
    return code.text(
        code.when(~asked, lambda: code.call("execute", *code.parameters, result=POINTER), null)
    )


def _execute() -> str:
    code = Code("execute", (POINTER, 1), (POINTER, 1))
    (frame, entry), null = code.parameters, code.constant(0, POINTER)
    request, api = code.effect("alloca [5 x i64]", POINTER), _field(frame, "CallFrame.api")

    def ask(function: str, *fields: Value, result: object = POINTER) -> Value:
        size = 16 + sum(x.dtype.itemsize for x in fields)
        for position, x in enumerate([code.constant(size, INDEX), null, *fields]):
            code.store(request.at(8 * position), x)
        return code.call(_field(api, f"Api.XLA_FFI_{function}"), request, result=result)

    args, results = (_field(frame, f"CallFrame.{name}.size", INDEX) for name in ("args", "rets"))
    job = code.call(c_name("malloc"), (args + results + len(_Job)) * 8, result=POINTER)

    def note(buffers: Value, first: Value | int, k: Value) -> None:
        code.store(
            job.at((k + first + len(_Job)) * 8), _field(_word(buffers, k, POINTER), "Buffer.data")
        )

    def invite(_: Value) -> None:
        context = _field(frame, "CallFrame.ctx")
        error = ask("ThreadPool_Schedule", context, _symbol(code, "help"), job)

        def alone() -> None:  # There is no pool.
            ask("Error_Destroy", error, result=None)
            _add(job, _Job.OWNERS, -1)

        code.when(error.differs(null), alone)

    def wait() -> tuple[Value, list[Value]]:
        done = code.effect(f"load atomic i64, {job.at(8 * _Job.DONE)} acquire, align 8", INDEX)
        busy = done < _word(job, _Job.GROUPS)
        code.when(busy, lambda: code.call(c_name("sched_yield"), result="i4"))
        return busy, []

    def run() -> None:
        code.count(args, partial(note, _field(frame, "CallFrame.args.args"), 0))
        code.count(results, partial(note, _field(frame, "CallFrame.rets.rets"), args))
        table = _field(_word(_field(frame, "CallFrame.attrs.attrs"), 0, POINTER), "Array.data")
        zero = code.constant(0, INDEX)
        threads, groups = _word(table, Number.THREADS), _word(table, Number.GROUPS)
        for word, x in zip(
            _Job, [zero, zero, threads, zero, groups, args + results - 1, entry, table]
        ):
            code.store(job.at(8 * word), x)
        code.when(threads > 1, lambda: code.count(threads - 1, invite))
        code.call("work", job)
        code.repeat(wait)
        code.call("release", job)

    def refuse() -> Value:
        return ask(
            "Error_Create", _symbol(code, "message"), code.constant(_RESOURCE_EXHAUSTED, "i4")
        )

    code.when(job.differs(null), run)
    return code.text(code.when(job.equals(null), refuse, null))


def _work(processor: Processor) -> str:
    """Run groups until none is left. A thread that gets none touches nothing but the job."""
    code = Code("work", (POINTER, 1))
    (job,), spare = code.parameters, code.effect("alloca i64", POINTER)
    groups, first = _word(job, _Job.GROUPS), _add(job, _Job.TAKEN, 1)

    def begin() -> None:
        table, operands = _word(job, _Job.TABLE, POINTER), _word(job, _Job.OPERANDS)
        addresses = job.at(8 * len(_Job))
        memory = _word(addresses, operands, POINTER)
        memory = memory.at(-code.effect(f"ptrtoint {memory} to i64", INDEX) & LINE - 1)
        frame = memory.at(_add(job, _Job.FRAMES_TAKEN, 1) * _word(table, Number.FRAME_BYTES))

        def run(group: Value) -> tuple[Value, list[Value]]:
            in_row, size = _word(table, Number.GROUPS_IN_ROW), _word(table, Number.MEMBERS_IN_GROUP)
            row, start = group / in_row, group % in_row * size

            def locate(k: Value) -> None:
                by_row, by_group = (_word(table, 2 * k + len(Number) + j) for j in range(2))
                address = _word(addresses, k, POINTER).at(row * by_row + group % in_row * by_group)
                code.store(frame.at(k * 8), address)

            code.count(operands, locate)
            members = intrinsic("smin", _word(table, Number.MEMBERS_IN_ROW) - start, size)
            code.call(
                _word(job, _Job.ENTRY, POINTER), table, frame, code.constant(0, POINTER), 0, members
            )
            _add(job, _Job.DONE, 1)
            following = _add(job, _Job.TAKEN, 1)
            return following < groups, [following]

        # Every thread must flush them, as XLA's own code does, to get the same bits.
        with denormals(processor, spare, flushed=True):
            code.repeat(run, [first])

    code.when(first < groups, begin)
    return code.text()


@contextlib.contextmanager
def denormals(processor: Processor, spare: Value, flushed: bool) -> Iterator[None]:
    """Whether the code written within takes them as zero. `spare` points to a free word."""
    code, bits = spare.code, 0x8040 if processor.is_x86 else 1 << 24
    mode = _float_mode(code, processor, spare)
    _set_float_mode(code, processor, spare, mode | bits if flushed else mode & ~bits)
    yield
    _set_float_mode(code, processor, spare, mode)


def _float_mode(code: Code, processor: Processor, spare: Value) -> Value:
    if not processor.is_x86:
        return code.call("llvm.aarch64.get.fpcr", result=INDEX)
    code.call("llvm.x86.sse.stmxcsr", spare)
    return code.load(spare, "i4", fresh=True)


def _set_float_mode(code: Code, processor: Processor, spare: Value, mode: Value) -> None:
    if processor.is_x86:
        code.store(spare, mode)
        code.call("llvm.x86.sse.ldmxcsr", spare)
    else:
        code.call("llvm.aarch64.set.fpcr", mode)


def _help() -> str:
    code = Code("help", (POINTER, 1))
    code.call("work", *code.parameters)
    code.call("release", *code.parameters)
    return code.text()


def _release() -> str:
    code = Code("release", (POINTER, 1))
    (job,) = code.parameters
    code.when(_add(job, _Job.OWNERS, -1).equals(1), lambda: code.call(c_name("free"), job))
    return code.text()
