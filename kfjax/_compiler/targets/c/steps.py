"""Writes one step's program as functions of C."""

from collections.abc import Sequence
from typing import NamedTuple

from kfjax._compiler import sizes, stepping
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.plan import Scalarization, TargetInfo
from kfjax._compiler.ir.instructions import flattened
from kfjax._compiler.loops.writer import LoneWriter, check_operations, checked_types
from kfjax._compiler.pipeline import make_plans
from kfjax._compiler.program import Program
from kfjax._compiler.targets.c.functions import Array, Storage, Translator, function_name
from kfjax._compiler.targets.c.layout import OPERAND, StructPlaces

# Flash is scarce, so only the smallest matrices become their entries.
_TARGET = TargetInfo(
    False, Scalarization(sizes.SCALAR_AMONG_ARRAYS, sizes.SCALAR_AMONG_ARRAYS**2), True
)


class Written(NamedTuple):
    """A program in C.

    Attributes:
        bodies: The lines of each function, by its name. Each calls only earlier ones.
        work: The bytes of its working memory.
    """

    bodies: dict[str, list[str]]
    work: int


def write_step(name: str, program: Program, operands: Sequence[Array], storage: Storage) -> Written:
    """The function `name` runs it. `operands` hold its inputs and then its outputs."""
    stepping.refuse_effects(program.jaxpr)
    varies, totals = (False,) * len(program.inputs), (False,) * len(program.outputs)
    with collector_paused():
        (plan,) = make_plans(program, varies, totals, _TARGET)
        flow = Flow(plan.outputs)
        check_operations(flow)  # Its name says more than that of a type, such as a key's.
        dtypes = checked_types(plan, flow)
        writer = LoneWriter(name, plan, flow, totals, StructPlaces(storage.constants))
    instructions = (x for code in writer.functions for x in flattened(code.body))
    views = (x.result.dtype for x in instructions if x.opcode == "bitcast" and x.result)
    narrow = all(x.itemsize < 8 for x in (*(x for x in dtypes if x.kind != "f"), *views))
    arrays = {f"@{OPERAND}{position}": x for position, x in enumerate(operands)}
    # A function calls only later ones, which C must have seen before.
    ordered = reversed(writer.functions)
    bodies = {
        function_name(x.name): Translator(storage, arrays, narrow).body(x.body) for x in ordered
    }
    return Written(bodies, writer.needs.shared)
