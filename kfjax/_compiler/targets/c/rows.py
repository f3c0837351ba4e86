"""LLVM's instructions as expressions of C: one row each, and none with undefined behaviour.

Integers are unsigned, since those wrap around as LLVM's do. A row that needs a sign casts to it.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np


def type_name(dtype: Any) -> str:
    names = {"bool": "bool", "float32": "float", "float64": "double"}
    return names.get(np.dtype(dtype).name, f"{np.dtype(dtype).name}_t")


def literal(x: Any) -> str:
    """A NumPy scalar, exactly."""
    if x.dtype == bool:
        return "true" if x else "false"
    if x.dtype.kind == "u":
        return f"{x}{'ull' if x.itemsize == 8 else 'u'}"
    if x.dtype.kind == "i":  # The lowest has no positive twin to negate.
        return f"({x + 1} - 1)" if x == np.iinfo(x.dtype).min else str(x)
    if np.isfinite(x):
        return np.format_float_scientific(x, trim="0", exp_digits=1) + "f" * (x.itemsize == 4)
    return "-" * bool(x < 0) + "(double)" * (x.itemsize == 8) + ("INFINITY" if x == x else "NAN")


class Operand(NamedTuple):
    """A variable by its name, or a constant as a NumPy scalar."""

    dtype: np.dtype
    value: Any

    def __str__(self) -> str:
        text = self.value if self.is_variable else literal(self.value)
        return f"({text})" if text.startswith("-") else text

    @property
    def is_variable(self) -> bool:
        return isinstance(self.value, str)

    @property
    def bits(self) -> int:
        return 8 * self.dtype.itemsize

    @property
    def signed(self) -> "Operand":
        dtype = _signed(self.dtype)
        cast = f"({type_name(dtype)}){self}" if self.is_variable else self.value.astype(dtype)
        return Operand(dtype, cast)

    @property
    def wide(self) -> str:
        """With at least 32 bits. C would compute a narrow variable, or a constant, as an int."""
        if self.is_variable and self.bits >= 32:
            return str(self)
        return f"({'int' if self.dtype.kind == 'i' else 'uint'}{max(self.bits, 32)}_t){self}"

    @property
    def ends(self) -> list[int]:
        """The least and the most that this integer may be."""
        if not self.is_variable:
            return [int(self.value)]
        return (
            [0, 1] if self.dtype == bool else [np.iinfo(self.dtype).min, np.iinfo(self.dtype).max]
        )


def _signed(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}")


_TESTS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


def _compare(test: str, a: Operand, b: Operand) -> str:
    """Of integers. Compilers warn of a comparison whose result is certain."""
    holds = getattr(operator, test)
    results = {holds(0, 0)} if a == b else {holds(x, y) for x in a.ends for y in b.ends}
    is_certain = len(results) == 1 and (a == b or test not in ("eq", "ne"))
    return literal(np.bool_(results.pop())) if is_certain else f"{a} {_TESTS[test]} {b}"


def _with_signs(row: Callable[..., str]) -> Callable[..., str]:
    return lambda *args: row(*(x.signed for x in args))


def _extreme(test: str, a: Operand, b: Operand) -> str:
    return f"{_compare(test, a, b)} ? {a} : {b}"


def _distance(b: Operand) -> str:
    return f"({b} & {b.bits - 1}u)" if b.is_variable else str(int(b.value) % b.bits)


def _to_integer(x: Operand, dtype: np.dtype) -> str:
    """One that doesn't fit may give any value, as long as it is defined."""
    limits = np.iinfo(dtype)
    low, high = (literal(x.dtype.type(end)) for end in (limits.min, limits.max + 1))
    return f"{x} >= {low} && {x} < {high} ? ({type_name(dtype)}){x} : 0"


def _same_bits(x: Operand, dtype: np.dtype) -> str:
    if x.dtype == dtype:
        return str(x)
    return f"(union {{ {type_name(x.dtype)} from; {type_name(dtype)} to; }}){{{x}}}.to"


def _cast(x: Operand, dtype: np.dtype) -> str:
    return f"({type_name(dtype)}){x}"


def _libm(name: str, *args: Operand) -> str:
    return call(name + "f" * (args[0].bits == 32), *args)


def call(name: str, *args: Operand) -> str:
    return f"{name}({', '.join(map(str, args))})"


_OPERATORS = {"fadd": "+", "fsub": "-", "fmul": "*", "fdiv": "/"}
_OPERATORS |= {"udiv": "/", "urem": "%", "and": "&", "or": "|", "xor": "^"}
_OPERATORS |= {f"fcmp {'u' if test == 'ne' else 'o'}{test}": x for test, x in _TESTS.items()}
_ORDERS = "lt", "le", "gt", "ge"
_FUNCTIONS = "ceil", "copysign", "fabs", "floor", "fma", "round", "sqrt", "trunc"

# From the operand and the new type.
CONVERSIONS: dict[str, Callable[..., str]] = {
    **dict.fromkeys(["fpext", "fptrunc", "trunc", "uitofp", "zext"], _cast),
    **dict.fromkeys(["sext", "sitofp"], lambda x, dtype: _cast(x.signed, dtype)),
    "bitcast": _same_bits,
    "fptosi": lambda x, dtype: _to_integer(x, _signed(dtype)),
    "fptoui": _to_integer,
}
ROWS: dict[str, Callable[..., str]] = {
    **{name: f"{{}} {sign} {{}}".format for name, sign in _OPERATORS.items()},
    **{f"icmp {test}": partial(_compare, test) for test in ("eq", "ne")},
    **{f"icmp u{test}": partial(_compare, test) for test in _ORDERS},
    **{f"icmp s{test}": _with_signs(partial(_compare, test)) for test in _ORDERS},
    **{f"llvm.{name}": partial(_libm, name) for name in _FUNCTIONS},
    "add": lambda a, b: f"{a.wide} + {b}",
    "ashr": lambda a, b: f"{a.signed.wide} >> {_distance(b)}",
    "fneg": "-{}".format,
    "llvm.roundeven": partial(_libm, "nearbyint"),
    "llvm.smax": _with_signs(partial(_extreme, "gt")),
    "llvm.smin": _with_signs(partial(_extreme, "lt")),
    "llvm.umin": partial(_extreme, "lt"),
    "lshr": lambda a, b: f"{a.wide} >> {_distance(b)}",
    "mul": lambda a, b: f"{a.wide} * {b}",
    "sdiv": _with_signs("{} / {}".format),
    "select": "{} ? {} : {}".format,
    "shl": lambda a, b: f"{a.wide} << {_distance(b)}",
    "srem": _with_signs("{} % {}".format),
    "sub": lambda a, b: f"{a.wide} - {b}",
}
