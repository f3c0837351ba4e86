"""Runs a function of one member of a batch fast. It knows sizes, layouts and platforms.

Algorithms are plain `jax.numpy`, with the loops of this package. `map_members` makes one a JAX
primitive, `graph` reads it, and a back end writes it out.
"""

from kfjax._compiler.branches import can_skip, seldom, unless
from kfjax._compiler.derivatives import divide, override
from kfjax._compiler.loops import scan, sweep
from kfjax._compiler.members import alone, as_program, if_cached, map_members
from kfjax._compiler.primitive import holds_name
from kfjax._compiler.promotion import as_configured, lenient
from kfjax._compiler.random import normal, uniform
from kfjax._compiler.repetition import repeat
from kfjax._compiler.verbatim import verbatim

__all__ = [
    "alone",
    "as_configured",
    "as_program",
    "can_skip",
    "divide",
    "holds_name",
    "if_cached",
    "lenient",
    "map_members",
    "override",
    "normal",
    "repeat",
    "scan",
    "seldom",
    "sweep",
    "uniform",
    "unless",
    "verbatim",
]
