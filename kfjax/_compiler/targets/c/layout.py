"""Where C keeps its values: the rows in which it differs from a CPU's block.

All lies in one frame, which is a member of the filter's struct, as each operand is.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kfjax._compiler.graph.nodes import Node
from kfjax._compiler.ir.machine import Processor, library_call
from kfjax._compiler.ir.values import Value
from kfjax._compiler.loops.memory import Buffer, Home, Memory, Region, Table
from kfjax._compiler.loops.parts import Places

OPERAND = "operand"

# JAX's primitives that libm has, by the same name unless given.
_LIBM = {"rem": "fmod"} | {
    name: name
    for name in """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1
    lgamma log log1p log2 pow sin sinh tan tanh""".split()  # noqa: SIM905
}


class _Microcontroller(Processor):
    @property
    def registers(self) -> int:
        """Enough for a product's tiles of 3×3. Larger ones cost more flash than they save time."""
        return 13


class StructPlaces(Places):
    """Where the values of one step are. The steps of a filter share their `constants`."""

    def __init__(self, constants: dict[bytes, str]) -> None:
        super().__init__(_Frame(Table(0)), _Microcontroller("", "", ""), 1, set())
        self.constants = constants

    def row_lanes(self, dtype: np.dtype) -> int:
        return 1

    def along_rows(self, varies: bool) -> bool:
        return False

    def is_own(self, shape: Sequence[int], varies: bool) -> bool:
        return False

    def apply(self, name: str, args: Sequence[Value], params: Any) -> Value:
        dtype = args[0].dtype
        if name == "logistic":
            return 1 / (1 + self.apply("exp", [-args[0]], ()))
        if name not in _LIBM or dtype.kind != "f":
            return super().apply(name, args, params)
        suffix = "f" * (dtype == np.float32)
        return library_call(_LIBM[name] + suffix, *(x.astype(dtype) for x in args))

    def buffer(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        varies: bool,
        steps: int | None = None,
        packed: bool = True,
    ) -> Buffer:
        """A boolean has no lane to fill, and takes one byte."""
        return super().buffer(shape, dtype, varies, steps, packed)

    def constant(self, node: Node, packed: bool = True) -> Buffer:
        return super().constant(node, packed)

    def operand(self, position: int, node: Node, varies: bool) -> Buffer:
        """It has a symbol, as a constant does, so that no address is ever stored."""
        region = Region(Home.CONSTANT, 0, name=f"{OPERAND}{position}")
        return super().operand(position, node, False)._replace(region=region)


class _Frame(Memory):
    def settle(self, operands: int) -> tuple[int, int]:
        return super().settle(0)
