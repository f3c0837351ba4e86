"""Runs a function of one member of a batch fast. It knows sizes, layouts and platforms.

Algorithms are plain `jax.numpy`, with the loops of this package. `map_members` makes one a JAX
primitive, `graph` reads it, and a back end writes it out.
"""

from kfjax._compiler.branches import (
    branch_pays,
    can_skip,
    fast_path,
    rarely_changing,
    small_fast_path,
)
from kfjax._compiler.closures import closure_free
from kfjax._compiler.derivatives import divide, override
from kfjax._compiler.doubles import (
    has_extra_digits,
    in_double_precision,
    split,
    with_derivatives_in_double_precision,
)
from kfjax._compiler.ieee import ieee_arithmetic
from kfjax._compiler.iteration import counted, scan, sweep
from kfjax._compiler.members import (
    MEASURED,
    as_program,
    call_as_program,
    map_members,
    subprogram,
    whole_program,
)
from kfjax._compiler.primitive import holds_name
from kfjax._compiler.promotion import as_configured, standard_promotion
from kfjax._compiler.queueing import queued_while_loop
from kfjax._compiler.random import normal, uniform
from kfjax._compiler.repetition import repeat

__all__ = [
    "subprogram",
    "as_configured",
    "as_program",
    "call_as_program",
    "MEASURED",
    "branch_pays",
    "can_skip",
    "closure_free",
    "counted",
    "divide",
    "holds_name",
    "small_fast_path",
    "standard_promotion",
    "map_members",
    "override",
    "normal",
    "queued_while_loop",
    "repeat",
    "scan",
    "rarely_changing",
    "sweep",
    "uniform",
    "whole_program",
    "fast_path",
    "ieee_arithmetic",
    "in_double_precision",
    "has_extra_digits",
    "split",
    "with_derivatives_in_double_precision",
]
