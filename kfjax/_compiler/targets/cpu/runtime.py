"""Runs one call of a kernel, on XLA's threads.

A call has one attribute, a table of numbers, and its results end with the working memory.
The batch is rows of members, and each row is cut into groups. Threads take one group after
another. The caller is one of them, so a busy pool delays nothing.
"""

import contextlib
import enum
from collections.abc import Iterator
from functools import partial

from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import Definition, byte_array, define
from kfjax._compiler.ir.machine import Processor, c_name
from kfjax._compiler.ir.values import Value, intrinsic
from kfjax._compiler.loops.memory import LINE
from kfjax._compiler.targets.cpu.interface import Requests, field

ENTRY, EXECUTE = "group", "execute"

_RESOURCE_EXHAUSTED = 8
_HUGE_PAGE, _MADV_HUGEPAGE = 2**21, 14
_PAGE, _MOST_TOUCHED = 2**12, 2**22  # Beyond that, a frame holds only series.
_NO_MEMORY = b"kfjax ran out of working memory.\0"


class Number(enum.IntEnum):
    """The start of the table. There follow each operand's bytes a row and bytes a group."""

    GROUPS = 0
    GROUPS_IN_ROW = 1
    MEMBERS_IN_ROW = 2
    MEMBERS_IN_GROUP = 3
    THREADS = 4
    FRAME_BYTES = 5
    NAME = 6  # of the kernel
    REST_OF_NAME = 7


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


def table_of(frame: Value) -> Value:
    return field(word(field(frame, "CallFrame.attrs.attrs"), 0, POINTER), "Array.data")


def word(start: Value, position: Value | int, dtype: object = INDEX) -> Value:
    return start.code.load(start.at(position * 8), dtype, fresh=True)


def _add(job: Value, position: _Job, amount: int) -> Value:
    """Atomically. Returns what the word was."""
    return job.code.add_atomically(job.at(8 * position), amount, "acq_rel")


def symbol(code: Code, name: str) -> Value:
    return Value(code, f"@{name}", POINTER, 1, 0)


def functions(processor: Processor) -> list[Definition]:
    """`EXECUTE`, which takes XLA's frame and a kernel's `ENTRY`, and all that it needs."""
    own = _execute(processor), _work(processor), _help(), _release()
    return [byte_array("message", _NO_MEMORY), *own]


def _execute(processor: Processor) -> Definition:
    code = Code(EXECUTE, (POINTER, 1), (POINTER, 1))
    (frame, entry), null = code.parameters, code.constant(0, POINTER)
    ask = Requests(frame).ask
    args, results = (field(frame, f"CallFrame.{name}.size", INDEX) for name in ("args", "rets"))
    job = code.call(c_name("malloc"), (args + results + len(_Job)) * 8, result=POINTER)

    def note(buffers: Value, first: Value | int, k: Value) -> None:
        code.store(
            job.at((k + first + len(_Job)) * 8), field(word(buffers, k, POINTER), "Buffer.data")
        )

    def invite(_: Value) -> None:
        context = field(frame, "CallFrame.ctx")
        error = ask("ThreadPool_Schedule", ctx=context, task=symbol(code, "help"), data=job)

        def alone() -> None:  # There is no pool.
            ask("Error_Destroy", result=None, error=error)
            _add(job, _Job.OWNERS, -1)

        code.when(error.differs(null), alone)

    def wait() -> tuple[Value, list[Value]]:
        done = code.effect("load", [job.at(8 * _Job.DONE)], INDEX, detail="acquire")
        busy = done < word(job, _Job.GROUPS)
        code.when(busy, lambda: code.call(c_name("sched_yield"), result="i4"))
        return busy, []

    def run() -> None:
        operands = field(frame, "CallFrame.args.args")
        code.when(args > 0, lambda: code.count(args, partial(note, operands, 0)))
        code.count(results, partial(note, field(frame, "CallFrame.rets.rets"), args))
        table = table_of(frame)
        zero = code.constant(0, INDEX)
        threads, groups = word(table, Number.THREADS), word(table, Number.GROUPS)
        for position, x in zip(
            _Job, [zero, zero, threads, zero, groups, args + results - 1, entry, table]
        ):
            code.store(job.at(8 * position), x)
        if "linux" in processor.triple:
            rows, first = groups / word(table, Number.GROUPS_IN_ROW), args + len(_Job)

            def advise(k: Value) -> None:
                by_row = word(table, 2 * (args + k) + len(Number))
                _prefer_huge_pages(word(job, first + k), rows * by_row)

            code.count(results - 1, advise)
            memory = word(job, first + results - 1)
            _prefer_huge_pages(memory, threads * word(table, Number.FRAME_BYTES))
        code.when(threads > 1, lambda: code.count(threads - 1, invite))
        code.call("work", job)
        code.repeat(wait)
        code.call("release", job)

    def refuse() -> Value:
        errc = code.constant(_RESOURCE_EXHAUSTED, "i4")
        return ask("Error_Create", message=symbol(code, "message"), errc=errc)

    code.when(job.differs(null), run)
    return define(code, code.when(job.equals(null), refuse, null))


def _prefer_huge_pages(start: Value, size: Value) -> None:
    """For that many bytes. A large result is fresh memory, and faults at each page."""
    code = start.code

    def advise() -> None:
        first, stop = (x & -_HUGE_PAGE for x in (start + _HUGE_PAGE - 1, start + size))
        advice = code.constant(_MADV_HUGEPAGE, "i4")
        code.call(c_name("madvise"), first, stop - first, advice, result="i4")

    code.when(size >= 2 * _HUGE_PAGE, advise)


def _work(processor: Processor) -> Definition:
    """Run groups until none is left. A thread that gets none touches nothing but the job."""
    code = Code("work", (POINTER, 1))
    (job,), spare = code.parameters, code.allocate(8)
    groups, first = word(job, _Job.GROUPS), _add(job, _Job.TAKEN, 1)

    def begin() -> None:
        table, operands = word(job, _Job.TABLE, POINTER), word(job, _Job.OPERANDS)
        addresses = job.at(8 * len(_Job))
        memory = word(addresses, operands, POINTER)
        memory = memory.at(-code.effect("ptrtoint", [memory], INDEX) & LINE - 1)
        frame_bytes = word(table, Number.FRAME_BYTES)
        frame = memory.at(_add(job, _Job.FRAMES_TAKEN, 1) * frame_bytes)
        _touch(frame, intrinsic("smin", frame_bytes, _MOST_TOUCHED))

        def run(group: Value) -> tuple[Value, list[Value]]:
            in_row, size = word(table, Number.GROUPS_IN_ROW), word(table, Number.MEMBERS_IN_GROUP)
            row, start = group / in_row, group % in_row * size

            def locate(k: Value) -> None:
                by_row, by_group = (word(table, 2 * k + len(Number) + j) for j in range(2))
                address = word(addresses, k, POINTER).at(row * by_row + group % in_row * by_group)
                code.store(frame.at(k * 8), address)

            code.count(operands, locate)
            members = intrinsic("smin", word(table, Number.MEMBERS_IN_ROW) - start, size)
            code.call(
                word(job, _Job.ENTRY, POINTER), table, frame, code.constant(0, POINTER), 0, members
            )
            _add(job, _Job.DONE, 1)
            following = _add(job, _Job.TAKEN, 1)
            return following < groups, [following]

        # Every thread must flush them, as XLA's own code does, to get the same bits.
        with denormals(processor, spare, flushed=True):
            code.repeat(run, [first])

    code.when(first < groups, begin)
    return define(code)


def _touch(start: Value, size: Value) -> None:
    """Write to each page of some working memory, so that the system maps it.

    A select reads the results of a skipped branch by a load whose mask is empty. On a page that has
    never been written, each such load costs a hundred cycles or more.
    """
    code = start.code
    zero = code.constant(0, "u1")
    code.count(size, lambda offset: code.store(start.at(offset), zero), step=_PAGE)
    code.store(start.at(size - 1), zero)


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


def _help() -> Definition:
    code = Code("help", (POINTER, 1))
    code.call("work", *code.parameters)
    code.call("release", *code.parameters)
    return define(code)


def _release() -> Definition:
    code = Code("release", (POINTER, 1))
    (job,) = code.parameters
    code.when(_add(job, _Job.OWNERS, -1).equals(1), lambda: code.call(c_name("free"), job))
    return define(code)
