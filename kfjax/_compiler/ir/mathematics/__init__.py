"""Elementary functions on vectors of lanes, written inline into the caller's code.

The arguments of a call share one float type and one width. Results are within 4 ulp, and no lane
affects another. Denormal arguments and results must be flushed, by the processor or the caller.
"""

from collections.abc import Callable
from functools import partial

from kfjax._compiler.ir.mathematics import exponentials, logarithms, special, trigonometry
from kfjax._compiler.ir.mathematics.floats import from_library
from kfjax._compiler.ir.values import Value

# By the names of JAX's primitives.
FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": exponentials.exp,
    "exp2": exponentials.exp2,
    "expm1": exponentials.expm1,
    "logistic": exponentials.logistic,
    "sinh": exponentials.sinh,
    "cosh": exponentials.cosh,
    "tanh": exponentials.tanh,
    "log": logarithms.log,
    "log1p": logarithms.log1p,
    "log2": logarithms.log2,
    "asinh": logarithms.asinh,
    "acosh": logarithms.acosh,
    "atanh": logarithms.atanh,
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "tan": trigonometry.tan,
    "asin": trigonometry.asin,
    "acos": trigonometry.acos,
    "atan": trigonometry.atan,
    "atan2": trigonometry.atan2,
    "erf_inv": special.erf_inv,
    "pow": special.power,
    "rem": special.remainder,
    **{name: partial(from_library, name) for name in ("cbrt", "erf", "erfc", "lgamma")},
}
