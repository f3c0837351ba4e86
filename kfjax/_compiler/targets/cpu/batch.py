"""Lays a batch out as rows and groups, and calls a kernel on it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.ir.threads import available_threads
from kfjax._compiler.loops.memory import LINE, round_up
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.targets.cpu import library
from kfjax._compiler.targets.cpu.compilation import compile_program
from kfjax._compiler.targets.cpu.kernel import Kernel

_LONG_ROW = 32  # members, enough to leave what they share unbroadcast
_GROUP_WORK = 10_000  # operations, enough to hide the cost of handing a group out
_THREAD_WORK = 40_000  # and of waking a thread
_MOST_BLOCKS_TOGETHER = 32
_MOST_BYTES_TOGETHER = 2**26


class Call(NamedTuple):
    """A program, compiled for operands that broadcast in one way.

    Attributes:
        outer: The number of batch axes that count the rows. The others count a row's members.
        varies: Which operands differ within a row.
    """

    program: Program
    totals: Mask
    rank: int
    outer: int
    varies: Mask
    kernel: Kernel
    lease: library.Lease

    def run(self, *args: Array) -> list[Array]:
        """Equal to `broadcasting_vmap(program, rank, totals)(*args)`, for a batch of any size."""
        batch = batch_shape(args, self.rank)
        rows, members = math.prod(batch[: self.outer]), math.prod(batch[self.outer :])
        size, threads, frame = _share_out(self.kernel, rows, members)
        groups = -(-members // size)
        table = [
            rows * groups,
            groups,
            members,
            size,
            threads,
            frame,
            *library.words(self.kernel.name),
        ]

        operands = []
        for x, own, varies in zip(args, self.program.inputs, self.varies):
            by_row = math.prod(x.shape[: self.outer]) > 1
            front = batch[: self.outer] if by_row else x.shape[: self.outer]
            back = batch[self.outer :] if varies else x.shape[self.outer : self.rank]
            operands.append(jnp.broadcast_to(x, front + back + own.shape))
            table += [by_row * math.prod(back) * _bytes(own), varies * size * _bytes(own)]
        shapes = []
        for own, summed in zip(self.program.outputs, self.totals):
            shapes.append(((rows * groups,) if summed else batch) + own.shape)
            table += [_bytes(own) * count for count in ((groups, 1) if summed else (members, size))]

        numbers = np.array(table + self.kernel.numbers, np.int64)
        types = [jax.ShapeDtypeStruct(s, x.dtype) for s, x in zip(shapes, self.program.outputs)]
        memory = jax.ShapeDtypeStruct((threads * frame // LINE + 1, LINE), np.uint8)
        *results, _ = jax.ffi.ffi_call(library.TARGET, [*types, memory])(*operands, table=numbers)
        return [
            x.sum(0).reshape((1,) * self.rank + x.shape[1:]) if summed else x
            for x, summed in zip(results, self.totals)
        ]


def prepare(program: Program, totals: Mask, rank: int, args: Sequence[Any]) -> Call:
    """Compile a program for operands like these."""
    outer = _outer_axes(args, rank)
    varies = tuple(math.prod(x.shape[outer:rank]) > 1 for x in args)
    processor = library.processor()
    key = "native", varies, totals, processor
    if key not in program.compiled:
        program.compiled[key] = compile_program(program, varies, totals, processor)
    return Call(program, totals, rank, outer, varies, *program.compiled[key])


def _outer_axes(args: Sequence[Any], rank: int) -> int:
    """The fewest that leave each operand either shared by a long row, or whole along it."""
    batch = batch_shape(args, rank)
    for outer in range(rank):
        row = math.prod(batch[outer:])
        if row >= _LONG_ROW and all(math.prod(x.shape[outer:rank]) in (1, row) for x in args):
            return outer
    return 0


def _share_out(kernel: Kernel, rows: int, members: int) -> tuple[int, int, int]:
    """The members in a group, the threads, and each one's bytes of working memory.

    The groups don't depend on the threads, so neither does any bit of a result.
    """
    blocks, needs = -(-members // kernel.lanes), kernel.needs[-1]
    size = -(-max(_GROUP_WORK, 8 * needs.shared_work) // max(needs.work, 1))
    for each in kernel.needs:
        if each.together:
            fitting = max(_MOST_BYTES_TOGETHER // max(each.own, 1), 1)
            size = min(size, _MOST_BLOCKS_TOGETHER, fitting)
    halves = blocks * needs.work > max(needs.shared_work, 2 * _THREAD_WORK)
    groups = min(max(-(-blocks // size), 1 + halves), blocks)
    size = -(-blocks // groups)
    work = rows * (blocks * needs.work + groups * needs.shared_work)
    threads = max(min(available_threads(), rows * groups, work // _THREAD_WORK), 1)
    frame = max(each.shared + each.own * (size if each.together else 1) for each in kernel.needs)
    return size * kernel.lanes, threads, round_up(frame, LINE)


def _bytes(member: Any) -> int:
    return int(math.prod(member.shape) * member.dtype.itemsize)
