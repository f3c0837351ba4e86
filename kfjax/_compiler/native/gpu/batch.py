"""The launches for a batch: interleave its arguments, run it, separate or add up its results."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.graph.plan import Dialect, make_plans
from kfjax._compiler.graph.values import Grain
from kfjax._compiler.native.code.operations import UnsupportedError
from kfjax._compiler.native.gpu.kernel import Launch, Load
from kfjax._compiler.native.gpu.layout import WARP
from kfjax._compiler.native.gpu.members import Members, write_members
from kfjax._compiler.native.gpu.moves import write_move
from kfjax._compiler.native.gpu.totals import THREADS, write_totals
from kfjax._compiler.native.loops.memory import round_up
from kfjax._compiler.program import Mask, Program, Spec, invert, keep, merge

_DIALECT = Dialect(True, Grain(sizes.SCALAR_AMONG_ARRAYS, sizes.SCALAR_AMONG_ARRAYS**2), True)
# With fewer members or larger matrices, a thread for each member leaves most of a GPU idle.
FEWEST_MEMBERS = 1024
MOST_ROWS = 16


class Call(NamedTuple):
    """A program, compiled for operands that broadcast in one way.

    Attributes:
        varies: Which operands differ between the members.
    """

    program: Program
    totals: Mask
    rank: int
    varies: Mask
    members: Members
    launch: Launch
    load: Load

    def run(self, *args: Array) -> list[Array]:
        """Equal to `broadcasting_vmap(program, rank, totals)(*args)`."""
        batch, inputs, outputs = (
            batch_shape(args, self.rank),
            self.program.inputs,
            self.program.outputs,
        )
        count = math.prod(batch)
        blocks = -(-count // WARP)

        operands = [
            jnp.broadcast_to(x, batch + own.shape) if varies else x
            for x, own, varies in zip(args, inputs, self.varies)
        ]
        moved = tuple(varies and own.size > 1 for own, varies in zip(inputs, self.varies))
        operands = self._move(True, batch, operands, inputs, moved)

        # Both layouts are the same where a member has one element.
        interleaved = tuple(own.size > 1 for own in outputs)
        types = [_type(each, batch, own) for each, own in zip(interleaved, outputs)]
        memory = Spec((blocks, self.members.memory), np.uint8)
        table = _table(count, *self.members.numbers)
        *results, _ = self.launch(blocks, [table, *operands], [*types, memory])

        moved = tuple(each and not summed for each, summed in zip(interleaved, self.totals))
        results = self._move(False, batch, results, outputs, moved)
        sums = self._add_up(count, keep(results, self.totals), keep(outputs, self.totals))
        return merge(self.totals, sums, keep(results, invert(self.totals)))

    def _add_up(self, count: int, arrays: list[Array], members: list[Spec]) -> list[Array]:
        """In two launches, each of which adds about the square root of that many terms."""
        if not arrays:
            return []
        launch = self.load(write_totals([own.dtype for own in members]))
        elements = [own.size for own in members]

        def add(count: int, sums: int, pitch: int, arrays: Sequence[Array], types: Any) -> Any:
            table = _table(count, sums, pitch, *elements)
            return launch(sums * sum(elements) // THREADS + 1, [table, *arrays], types)

        sums = min(count, round_up(math.isqrt(count), WARP))
        parts = add(count, sums, WARP, arrays, [_type(True, (sums,), own) for own in members])
        return add(sums, 1, 1, parts, [_type(False, (1,) * self.rank, own) for own in members])

    def _move(
        self,
        interleave: bool,
        batch: tuple[int, ...],
        arrays: list[Array],
        members: list[Spec],
        chosen: Mask,
    ) -> list[Array]:
        """Change the layout of the chosen arrays."""
        if not any(chosen):
            return arrays
        count, members = math.prod(batch), keep(members, chosen)
        launch = self.load(write_move(interleave, [own.dtype.itemsize for own in members]))
        args = [_table(count, *(own.size for own in members)), *keep(arrays, chosen)]
        moved = launch(-(-count // WARP), args, [_type(interleave, batch, own) for own in members])
        return merge(chosen, moved, keep(arrays, invert(chosen)))


def check_size(program: Program, rank: int, args: Sequence[Any]) -> None:
    """Raise unless a kernel is likely to gain."""
    if (count := math.prod(batch_shape(args, rank))) < FEWEST_MEMBERS:
        raise UnsupportedError(f"its batch of {count} is smaller than {FEWEST_MEMBERS}")
    if program.size > MOST_ROWS:
        raise UnsupportedError(f"its matrices have more than {MOST_ROWS} rows")


def prepare(load: Load, program: Program, totals: Mask, rank: int, args: Sequence[Any]) -> Call:
    """Compile a program for operands like these."""
    varies = tuple(math.prod(x.shape[:rank]) > 1 for x in args)
    if (key := ("gpu", varies)) not in program.compiled:
        # Threads can't share work, so each does all of it, and the sums come last.
        everything, nothing = (True,) * len(args), (False,) * len(totals)
        with collector_paused():
            (plan,) = make_plans(program, everything, nothing, _DIALECT)
            program.compiled[key] = write_members(plan, varies)
    members = program.compiled[key]
    return Call(program, totals, rank, varies, members, load(members.kernel), load)


def _type(interleaved: bool, batch: tuple[int, ...], member: Spec) -> Spec:
    blocks = -(-math.prod(batch) // WARP)
    return Spec((blocks, member.size, WARP) if interleaved else batch + member.shape, member.dtype)


def _table(*numbers: int) -> Array:
    """In halves, since JAX may have no 64-bit integers."""
    return jnp.asarray(np.array(numbers, np.int64).view(np.uint32))
