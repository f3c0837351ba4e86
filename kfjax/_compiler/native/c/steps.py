"""Writes one step's program as functions of C."""

from collections.abc import Sequence
from typing import NamedTuple

from kfjax._compiler import sizes, stepping
from kfjax._compiler.collector import collector_paused
from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.plan import Dialect, make_plans
from kfjax._compiler.graph.values import Grain
from kfjax._compiler.native.c.functions import Array, Storage, Translator, function_name
from kfjax._compiler.native.c.layout import OPERAND, StructPlaces
from kfjax._compiler.native.loops.writer import LoneWriter, check_operations, checked_types
from kfjax._compiler.program import Program

# Flash is scarce, so only the smallest matrices become their entries.
_DIALECT = Dialect(False, Grain(sizes.SCALAR_AMONG_ARRAYS, sizes.SCALAR_AMONG_ARRAYS**2), True)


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
        (plan,) = make_plans(program, varies, totals, _DIALECT)
        flow = Flow(plan.outputs)
        check_operations(flow)  # Its name says more than that of a type, such as a key's.
        dtypes = checked_types(plan, flow)
        writer = LoneWriter(name, plan, flow, totals, StructPlaces(storage.constants))
    narrow = all(x.itemsize < 8 for x in dtypes) and not any(
        "double" in x for x in writer.functions
    )
    arrays = {f"@{OPERAND}{position}": x for position, x in enumerate(operands)}
    # A function calls only later ones, which C must have seen before.
    ordered = reversed(writer.functions)
    bodies = {function_name(x): Translator(storage, arrays, narrow).body(x) for x in ordered}
    return Written(bodies, writer.needs.shared)
