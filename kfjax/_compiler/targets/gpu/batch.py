"""The launches for a batch: what its members share, then the members, and then their sums."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax import ShapeDtypeStruct as Spec

from kfjax._compiler import sizes
from kfjax._compiler.broadcasting import batch_shape
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.graph.cost import total_cost
from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.plan import Draft, Scalarization, TargetInfo
from kfjax._compiler.ir.operations import UnsupportedError
from kfjax._compiler.passes.sharing import split_shared
from kfjax._compiler.pipeline import drafts, optimize
from kfjax._compiler.program import Mask, Program, invert, keep, merge
from kfjax._compiler.targets.gpu.kernel import Load
from kfjax._compiler.targets.gpu.members import Members, write_members
from kfjax._compiler.targets.gpu.totals import add_up, write_totals

_TARGET = TargetInfo(
    True,
    Scalarization(sizes.SCALAR_AMONG_ARRAYS, sizes.SCALAR_AMONG_ARRAYS**2),
    True,
    skips=True,
    platform="cuda",
)
MOST_ROWS = 16  # One thread takes too long over larger matrices.
FEWEST_SHARING = 1024  # members. Fewer leave most of a GPU idle, so repeating work costs no time.

Run = Callable[..., list[Array]]


class NoGainError(UnsupportedError):
    """Why a kernel would be no better than XLA's own code, as a clause."""


class Version(NamedTuple):
    """One way to run a program.

    Attributes:
        shared: The kernel in which one thread first does what all members share, if there is one.
        complete: The positions of the inputs that must hold no NaN.
    """

    shared: Members | None
    members: Members
    complete: Sequence[int]


def check_size(program: Program) -> None:
    """Raise unless a kernel is likely to gain."""
    if program.size > MOST_ROWS:
        raise NoGainError(f"its matrices have more than {MOST_ROWS} rows")


def prepare(load: Load, program: Program, totals: Mask, rank: int, args: Sequence[Any]) -> Run:
    """Compile `broadcasting_vmap(program, rank, totals)` for operands of these shapes."""
    batch = batch_shape(args, rank)
    count, varies = math.prod(batch), tuple(math.prod(x.shape[:rank]) > 1 for x in args)
    totals = tuple(summed and count > 1 for summed in totals)
    if (key := ("gpu", varies, totals, count)) not in program.compiled:
        program.compiled[key] = _write(program, varies, totals, count)
    versions = program.compiled[key]
    general, *special = (_load(load, version, varies, totals, batch) for version in versions)

    def run(*args: Array) -> list[Array]:
        operands = [
            jnp.broadcast_to(x, batch + own.shape) if own_to_each else x
            for x, own, own_to_each in zip(args, program.inputs, varies)
        ]
        if not special:
            return general(*operands)
        gaps = jnp.stack([jnp.isnan(args[k]).any() for k in versions[1].complete]).any()
        return list(lax.cond(gaps, general, *special, *operands))

    return run


@collector_paused()
def _write(program: Program, varies: Mask, totals: Mask, count: int) -> list[Version]:
    """A version for any input and, if tracks without gaps can share more, one for those."""
    shares = count >= FEWEST_SHARING

    def members(draft: Draft) -> Members:
        return write_members(optimize(draft, _TARGET), totals, count, "kfjax_members")

    def sharing(draft: Draft) -> Version | None:
        if not shares or (halves := split_shared(draft)) is None:
            return None
        plan = optimize(halves[0], _TARGET)
        shared = write_members(plan, (False,) * len(plan.outputs), 1, "kfjax_shared")
        # They travel as bytes, since JAX may have no float64.
        handed = [Spec((x.size * x.dtype.itemsize,), np.uint8) for x in shared.results]
        return Version(shared._replace(results=handed), members(halves[1]), draft.plan.complete)

    others = drafts(program, varies, _TARGET)
    general = next(others)
    if total_cost(everything(general.plan.outputs)) <= sizes.FUSED:
        raise NoGainError("XLA can fuse it into one launch")
    first = sharing(general) or Version(None, members(general), ())
    return [first, *filter(None, map(sharing, others if shares else ()))]


def _load(load: Load, version: Version, varies: Mask, totals: Mask, batch: tuple[int, ...]) -> Run:
    """All kernels are loaded at once, so that the portable back end can take over if one fails."""
    shared, members, _ = version
    summed = [own.dtype for own in keep(members.results, totals)]
    launch_shared = load(shared.kernel) if shared else None
    launch_members = load(members.kernel)
    launch_totals = load(write_totals(summed)) if summed else None

    def run(*args: Array) -> list[Array]:
        if shared and launch_shared:
            args = *args, *shared.run(launch_shared, keep(args, invert(varies)))
        results = members.run(launch_members, args)
        sums = add_up(launch_totals, keep(results, totals)) if launch_totals else []
        return merge(
            totals,
            [x.reshape((1,) * len(batch) + x.shape[1:]) for x in sums],
            [x.reshape(batch + x.shape[1:]) for x in keep(results, invert(totals))],
        )

    return run
