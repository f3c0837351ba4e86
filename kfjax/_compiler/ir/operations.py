"""JAX's elementwise primitives on values: one row each, with XLA's results at the edges."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from jax import lax

from kfjax._compiler.ir.instructions import BOOL
from kfjax._compiler.ir.mathematics import FUNCTIONS
from kfjax._compiler.ir.threefry import threefry
from kfjax._compiler.ir.values import Value, intrinsic, where


class UnsupportedError(Exception):
    """What the native back end can't do, as a clause."""


def check_dtype(dtype: Any) -> None:
    plain = isinstance(dtype, np.dtype)
    if not (plain and (dtype.kind in "biu" or dtype in (np.float32, np.float64))):
        raise UnsupportedError(f"it holds values of type {dtype}")


def _is_float(x: Value) -> bool:
    return bool(x.dtype.kind == "f")


def _extreme(beats: Callable[[Value, Value], Value], tie: Any) -> Callable[[Value, Value], Value]:
    """NaN beats any number, and two zeros combine by `tie`."""

    def extreme(a: Value, b: Value) -> Value:
        if not _is_float(a):
            return where(beats(a, b), a, b)
        chosen = where(beats(a, b) | a.differs(a), a, b)
        if a.number or b.number:
            return chosen
        return where(a.equals(0) & b.equals(0), tie(a, b), chosen)

    return extreme


def _safe_divisor(a: Value, b: Value) -> Value:
    """1 where the processor would trap."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return where(traps, 1, b)


def _divide(a: Value, b: Value) -> Value:
    return a / b if _is_float(a) else where(b.equals(0), -1, a / _safe_divisor(a, b))


def _remainder(a: Value, b: Value) -> Value:
    if _is_float(a):
        return FUNCTIONS["rem"](*a.code.alike(a, b))
    return where(b.equals(0), a, a % _safe_divisor(a, b))


def _shift(direction: Callable[[Value, Value], Value], kind: str) -> Callable[..., Value]:
    def shift(x: Value, distance: Value) -> Value:
        size = x.dtype.itemsize
        bits, near = x.view(f"{kind}{size}"), distance.view(f"u{size}") < 8 * size
        beyond = bits >> (8 * size - 1) if kind == "i" else 0
        return where(near, direction(bits, distance.view(bits.dtype)), beyond).view(x.dtype)

    return shift


def convert(x: Value, dtype: Any) -> Value:
    """Floats saturate as integers, and NaN becomes 0."""
    if not _is_float(x) or dtype.kind not in "iu":
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    inside = where(x.differs(x), 0, x.astype(dtype))
    return where(x >= limits.max, limits.max, where(x <= limits.min, limits.min, inside))


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.code.constant(1, x.dtype)
    even = _integer_power(x * x, y // 2)
    return even * x if y % 2 else even


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    result = cases[0]
    for position, case in enumerate(cases[1:], 1):
        result = where(which >= position, case, result)
    return result


def _sign(x: Value) -> Value:
    positive = where(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else where(x < 0, -1, positive)


def _round(x: Value, rounding_method: Any) -> Value:
    away = rounding_method == lax.RoundingMethod.AWAY_FROM_ZERO
    return intrinsic("round" if away else "roundeven", x)


def _total_order(x: Value) -> Value:
    """An integer that sorts as a float does, NaN and the sign of zero included."""
    if not _is_float(x):
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _fewer_digits(x: Value, exponent_bits: int, mantissa_bits: int) -> Value:
    """Rounded to the nearest, and to even at a tie."""
    info = np.finfo(x.dtype)
    if (exponent_bits, mantissa_bits) == (8, 23):
        return x.astype(np.float32).astype(x.dtype)
    if exponent_bits < info.nexp:
        raise UnsupportedError("it reduces the range of floats")
    if (lost := info.nmant - mantissa_bits) <= 0:
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    rounded = (bits + ((bits >> lost) & 1) + ((1 << lost - 1) - 1)) & -(1 << lost)
    return where(x.differs(x), x, rounded.view(x.dtype))


maximum, minimum = (
    _extreme(operator.gt, operator.add),
    _extreme(operator.lt, lambda a, b: -(-a - b)),
)

OPERATIONS: dict[str, Callable[..., Value]] = {
    "abs": abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "ceil": lambda x: intrinsic("ceil", x),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "convert_element_type": lambda x, new_dtype: convert(x, new_dtype),
    "div": _divide,
    "eq": Value.equals,
    "floor": lambda x: intrinsic("floor", x),
    "fma": lambda *args: intrinsic("fma", *args),
    "fmuladd": lambda a, b, c: a * b + c,
    "ge": operator.ge,
    "gt": operator.gt,
    "integer_pow": _integer_power,
    "is_finite": lambda x: abs(x) < np.inf,
    "kfjax_threefry": threefry,
    "le": operator.le,
    "le_to": lambda a, b: _total_order(a) <= _total_order(b),
    "lt": operator.lt,
    "lt_to": lambda a, b: _total_order(a) < _total_order(b),
    "max": maximum,
    "min": minimum,
    "mul": operator.mul,
    "ne": Value.differs,
    "neg": operator.neg,
    "not": operator.invert,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": operator.or_,
    "reduce_precision": _fewer_digits,
    "rem": _remainder,
    "round": _round,
    "rsqrt": lambda x: 1 / intrinsic("sqrt", x),
    "select_n": _select,
    "shift_left": _shift(operator.lshift, "u"),
    "shift_right_arithmetic": _shift(operator.rshift, "i"),
    "shift_right_logical": _shift(operator.rshift, "u"),
    "sign": _sign,
    "sqrt": lambda x: intrinsic("sqrt", x),
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}

_OPTIONS = "new_dtype", "y", "rounding_method", "exponent_bits", "mantissa_bits", "word"


def is_elementwise(name: str) -> bool:
    return name in OPERATIONS or name in FUNCTIONS


def apply(name: str, args: Sequence[Value], params: Any) -> Value:
    """The result of a primitive, whose parameters are a mapping or its items."""
    if name in OPERATIONS:
        return OPERATIONS[name](*args, **{k: x for k, x in dict(params).items() if k in _OPTIONS})
    if name not in FUNCTIONS:
        raise UnsupportedError(f"it uses {name}")
    return FUNCTIONS[name](*args[0].code.alike(*(x.astype(args[0].dtype) for x in args)))


def identity(name: str, dtype: np.dtype) -> Any:
    """The number that an associative operation leaves as it is."""
    if name in ("max", "min") and dtype != BOOL:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[name == "min"]
    return np.invert(np.zeros((), dtype)) if name in ("and", "min") else int(name == "mul")


def combine(name: str, values: Sequence[Value]) -> Value:
    return reduce(OPERATIONS[name], values)
