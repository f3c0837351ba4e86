"""From a program to its kernel. If the archive knows the program, nothing is read or written."""

import jax

from kfjax._compiler import sizes
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.front.digest import digest
from kfjax._compiler.graph.plan import Scalarization, TargetInfo
from kfjax._compiler.ir.llvm import Module
from kfjax._compiler.ir.machine import Processor
from kfjax._compiler.loops.writer import Needs
from kfjax._compiler.pipeline import make_plans
from kfjax._compiler.program import Mask, Program
from kfjax._compiler.targets.cpu import archive, library
from kfjax._compiler.targets.cpu.kernel import Kernel, write_kernel
from kfjax._compiler.targets.cpu.library import Lease

_TARGET = TargetInfo(
    True, Scalarization(sizes.SCALAR_AMONG_ARRAYS, sizes.SCALAR_AMONG_ARRAYS**2), True, skips=True
)


def compile_program(
    program: Program, varies: Mask, totals: Mask, processor: Processor
) -> tuple[Kernel, Lease]:
    """`varies` tells which inputs differ between the members, `totals` which outputs to sum."""
    own = digest(program) if archive.is_on() else None
    key = own and repr((own, varies, totals, processor, jax.enable_x64.value))
    if key and (stored := archive.read(key)):
        name, lanes, numbers, needs, moves = stored[0]
        kernel = Kernel(name, lanes, numbers, [Needs(*x) for x in needs], list(map(tuple, moves)))
        if lease := library.lease(kernel.name, kernel.moves, processor):
            return kernel, lease
    kernel, source = write(program, varies, totals, processor)
    lease = library.lease(kernel.name, kernel.moves, processor, source)
    assert lease is not None
    if key:
        archive.write(key, kernel)
    return kernel, lease


@collector_paused()
def write(
    program: Program, varies: Mask, totals: Mask, processor: Processor
) -> tuple[Kernel, Module]:
    """The kernel and its IR."""
    plans = make_plans(program, varies, totals, _TARGET)
    return write_kernel(plans, totals, program, processor)
