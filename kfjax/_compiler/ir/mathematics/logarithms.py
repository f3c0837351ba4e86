"""Logarithms, and the inverse hyperbolic functions."""

import math

from kfjax._compiler.ir.mathematics.floats import (
    bias,
    bits,
    by_precision,
    limits,
    polynomial,
    unless_tiny,
    with_sign,
)
from kfjax._compiler.ir.values import Value, intrinsic, where

# Minimax fits of (2 atanh(s) - 2 s) / s³ in s² on [0, 0.0295], which covers |s| <= 3 - √8.
_ATANH_32 = (0.66666776, 0.3997744, 0.29874653)
_ATANH_64 = (
    0.6666666666666735, 0.39999999999407265, 0.2857142874420464, 0.22222198371252466,
    0.18183575569233656, 0.15313744770342885, 0.14799182638815994,
)  # fmt: skip


def log(x: Value) -> Value:
    return _with_edges(x, log_of_positive(x))


def log_of_positive(x: Value) -> Value:
    """Meaningless unless x is positive and finite."""
    exponent, m = _split(x)
    return exponent * math.log(2) + _near_one(m - 1, m + 1)


def log2(x: Value) -> Value:
    exponent, m = _split(x)
    return _with_edges(x, _near_one(m - 1, m + 1) * math.log2(math.e) + exponent)


def log1p(x: Value) -> Value:
    u = x + 1
    exponent, m = _split(u)
    # Put back what the sum rounded away, times m / u. That ratio may be denormal; twice it is
    # normal or comes out as 0.
    twice_ratio = (bits(m) - bits(u) + (bias(x) + 1 << limits(x).nmant)).view(x.dtype)
    f = (x - (u - 1)) * twice_ratio * 0.5 + (m - 1)
    return unless_tiny(x, _with_edges(u, exponent * math.log(2) + _near_one(f, f + 2)))


def asinh(x: Value) -> Value:
    a = abs(x)
    return with_sign(_log1p_or_doubled(a + a * a / (1 + intrinsic("sqrt", a * a + 1)), a), x)


def acosh(x: Value) -> Value:
    t = x - 1
    return where(x < 1, math.nan, _log1p_or_doubled(t + intrinsic("sqrt", t * t + (t + t)), x))


def atanh(x: Value) -> Value:
    a = abs(x)
    return with_sign(0.5 * log1p((a + a) / (1 - a)), x)


def _split(x: Value) -> tuple[Value, Value]:
    """The floats e and m of x = 2ᵉ m, with m in [√½, √2)."""
    places = limits(x).nmant
    root_half = int(x.dtype.type(math.sqrt(0.5)).view(bits(x).dtype))
    moved = bits(x) - root_half
    m = ((moved & (1 << places) - 1) + root_half).view(x.dtype)
    if x.dtype.itemsize == 4:
        return (moved.view("i4") >> places).astype(x.dtype), m
    # AVX2 can't convert 64-bit integers, so the exponent becomes the last bits of 2⁵².
    field = (bits(x) + ((bias(x) << places) - root_half)) >> places
    return (field | (bias(x) + places << places)).view(x.dtype) - (2**places + bias(x)), m


def _near_one(f: Value, f_plus_2: Value) -> Value:
    """log(1 + f) = 2 atanh(s), with 2 s written as f - s f so that the main term is exact."""
    s = f / f_plus_2
    z = s * s
    return s * (z * polynomial(z, by_precision(f, _ATANH_32, _ATANH_64)) - f) + f


def _with_edges(x: Value, result: Value) -> Value:
    """A logarithm of x, given the `result` for positive, finite x."""
    result = where(x.equals(0), -math.inf, where(x < math.inf, result, x))
    # All ones is a NaN, and an `or` is cheaper than a third selection.
    return (bits(result) | (0 - (x < 0).astype(bits(x).dtype))).view(x.dtype)


def _log1p_or_doubled(usual: Value, x: Value) -> Value:
    """log1p(usual), or its limit log(2 x) where x is large, since x² may have overflowed."""
    large = x > 1 / limits(x).eps
    result = log1p(where(large, x, usual))
    return where(large, result + math.log(2), result)
