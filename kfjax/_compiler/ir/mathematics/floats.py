"""What the functions share: bits of floats, polynomials, and the way out to the C library."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from kfjax._compiler.ir.machine import library_call
from kfjax._compiler.ir.values import Value, intrinsic, where

T = TypeVar("T")


def by_precision(x: Value, single: T, double: T) -> T:
    return single if x.dtype.itemsize == 4 else double


def limits(x: Value) -> Any:
    return np.finfo(x.dtype)


def bias(x: Value) -> int:
    """The exponent field of 1."""
    return by_precision(x, 127, 1023)


def bits(x: Value) -> Value:
    """Unsigned, since AVX2 has no arithmetic shift of 64-bit lanes."""
    return x.view(f"u{x.dtype.itemsize}")


def sign_bit(x: Value) -> Value:
    return bits(x) & (1 << limits(x).bits - 1)


def has_sign(x: Value) -> Value:
    """Unlike x < 0, this is true of -0."""
    return x.view(f"i{x.dtype.itemsize}") < 0


def with_sign(size: Value, x: Value) -> Value:
    return intrinsic("copysign", size, x)


def at_most(x: Value, limit: float) -> Value:
    """Keeps NaN, and is one instruction on x86, which `llvm.minimum` is not."""
    return where(x > limit, limit, x)


def at_least(x: Value, limit: float) -> Value:
    return where(x < limit, limit, x)


def unless_tiny(x: Value, result: Value) -> Value:
    """For a function that is x near 0, but whose formula loses -0 or underflows on the way."""
    return where(abs(x) < limits(x).eps / 4, x, result)


def nearest_integer(x: Value, offset: int = 0) -> tuple[Value, Value]:
    """Round a small x. Returns the float, and bits whose lowest are that integer plus `offset`.

    Unlike a conversion, this is defined for NaN, and AVX2 can do it in float64.
    """
    shifter = 1.5 * 2 ** limits(x).nmant + offset
    shifted = x + shifter
    return shifted - shifter, bits(shifted)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant term comes first."""
    if len(coefficients) > 12:  # Two chains of half the length run side by side.
        even, odd = _horner(x * x, coefficients[2::2]), _horner(x * x, coefficients[1::2])
        return (even * x + odd) * x + coefficients[0]
    return _horner(x, coefficients)


def _horner(x: Value, coefficients: Sequence[float]) -> Value:
    result = x.code.constant(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def patched(result: Value, rare: Value, slow: Callable[[], Value]) -> Value:
    """`result`, but `slow()` in the `rare` lanes. It runs only if there are any."""
    return result.code.when(rare.any(), lambda: where(rare, slow(), result), result)


def from_library(name: str, *args: Value) -> Value:
    """The C library's function, by its name for doubles, on each lane."""
    name += by_precision(args[0], "f", "")
    # The library tells denormals by their bits, and then miscalculates if they are flushed.
    flushed = [where(x.equals(0), sign_bit(x).view(x.dtype), x) for x in args]
    code, width = args[0].code, args[0].width
    if width == 1:
        return library_call(name, *flushed)

    def one_lane(i: Value, result: Value) -> list[Value]:
        return [result.with_lane(i, library_call(name, *(x.lane(i) for x in flushed)))]

    # A loop compiles much faster than a call for each lane.
    return code.count(width, one_lane, flushed[:1])[0]
