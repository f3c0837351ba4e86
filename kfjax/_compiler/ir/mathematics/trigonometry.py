"""Trigonometric functions and their inverses."""

import math

from kfjax._compiler.ir.mathematics.floats import (
    bits,
    by_precision,
    from_library,
    has_sign,
    limits,
    nearest_integer,
    patched,
    polynomial,
    with_sign,
)
from kfjax._compiler.ir.values import Value, intrinsic, where

# π / 2 in three parts. Each is rounded down, since a negative one would turn -0 into 0.
_HALF_PI_32 = (1.570796251296997, 7.549789415861596e-08, 5.390302529957765e-15)
_HALF_PI_64 = (1.5707963267948966, 6.123233995736765e-17, 1.0828566739219139e-32)

# Minimax fits of (sin(r) - r) / r³ in r² on [0, 0.64], which leaves room beyond |r| = π / 4.
_SIN_32 = (-0.16666654, 0.008332071, -0.00019503084)
_SIN_64 = (
    -0.1666666666666662, 0.008333333333319846, -0.00019841269827732295, 2.7557312966263412e-06,
    -2.505064378268066e-08, 1.5890135341663977e-10,
)  # fmt: skip

# Minimax fits of (cos(r) - 1) / r² in r² on [0, 0.64].
_COS_32 = (-0.5, 0.041666616, -0.0013886511, 2.4367737e-05)
_COS_64 = (
    -0.5, 0.04166666666666642, -0.0013888888888856463, 2.4801587281274564e-05,
    -2.755731239436818e-07, 2.087549133503904e-09, -1.1348838986337114e-11,
)  # fmt: skip

# Minimax fits of (atan(t) - t) / t³ in t² on [0, 1].
_ATAN_32 = (
    -0.33333153, 0.19993775, -0.14211066, 0.10666046, -0.07552302, 0.04321289, -0.016368564,
    0.002920852,
)  # fmt: skip
_ATAN_64 = (
    -0.3333333333333307, 0.1999999999995148, -0.1428571428257601, 0.1111111100704891,
    -0.0909090700334529, 0.07692279843020304, -0.06666404085659594, 0.058805279713497825,
    -0.05253519216353562, 0.04722324380756508, -0.04219184447591986, 0.03664201990696238,
    -0.029904027672439094, 0.021985057733615965, -0.013900750094394173, 0.00719663638920585,
    -0.002884986523942067, 0.0008313457612553965, -0.00015216602681439602, 1.3225591323698934e-05,
)  # fmt: skip

# Minimax fits of (asin(t) - t) / t³ in t² on [0, 1 / 4].
_ASIN_32 = (0.16666752, 0.074953005, 0.04547002, 0.024181154, 0.042163674)
_ASIN_64 = (
    0.16666666666665408, 0.0750000000033683, 0.0446428568284721, 0.03038195913127646,
    0.02237175818269861, 0.017359702819807487, 0.013885254214166344, 0.012169091332622166,
    0.006528483802840705, 0.01952690527493036, -0.016222167412395468, 0.03191087253713829,
)  # fmt: skip


def sin(x: Value) -> Value:
    return _unless_huge("sin", x, _turned(*_reduce(x)))


def cos(x: Value) -> Value:
    sine, cosine, quadrant = _reduce(x)
    return _unless_huge("cos", x, _turned(sine, cosine, quadrant + 1))


def tan(x: Value) -> Value:
    sine, cosine, quadrant = _reduce(x)
    odd = _is_odd(quadrant)
    return _unless_huge("tan", x, where(odd, -cosine, sine) / where(odd, sine, cosine))


def atan(x: Value) -> Value:
    a = abs(x)
    return with_sign(_first_quadrant(_slope(a, x.code.constant(1, x.dtype)), a > 1), x)


def atan2(y: Value, x: Value) -> Value:
    rise, run = abs(y), abs(x)
    diagonal = where(rise.equals(0), rise, 1)  # In place of 0 / 0 and inf / inf.
    angle = _first_quadrant(where(rise.equals(run), diagonal, _slope(rise, run)), run < rise)
    return with_sign(where(has_sign(x), math.pi - angle, angle), y)


def asin(x: Value) -> Value:
    angle, outer = _folded_asin(x)
    return with_sign(where(outer, math.pi / 2 - 2 * angle, angle), x)


def acos(x: Value) -> Value:
    angle, outer = _folded_asin(x)
    near_end = where(x < 0, math.pi - 2 * angle, 2 * angle)
    return where(outer, near_end, math.pi / 2 - with_sign(angle, x))


def _reduce(x: Value) -> tuple[Value, Value, Value]:
    """Split x into n π / 2 + r. Returns sin(r), cos(r), and bits that end in n.

    The sine and cosine of one angle share all of this.
    """
    n, quadrant = nearest_integer(x * (2 / math.pi))
    r = x
    for part in by_precision(x, _HALF_PI_32, _HALF_PI_64):
        r = intrinsic("fma", n, -part, r)
    z = r * r
    sine = r * (z * polynomial(z, by_precision(x, _SIN_32, _SIN_64)) + 1)
    return sine, z * polynomial(z, by_precision(x, _COS_32, _COS_64)) + 1, quadrant


def _is_odd(quadrant: Value) -> Value:
    return has_sign(quadrant << 8 * quadrant.dtype.itemsize - 1)


def _turned(sine: Value, cosine: Value, quadrant: Value) -> Value:
    """The sine after that many quarter turns."""
    sign = (quadrant >> 1) << limits(sine).bits - 1
    return (bits(where(_is_odd(quadrant), cosine, sine)) ^ sign).view(sine.dtype)


def _unless_huge(name: str, x: Value, result: Value) -> Value:
    """Beyond the limit, three parts of π / 2 are too few near the function's zeros."""
    return patched(result, abs(x) > by_precision(x, 1e5, 1e9), lambda: from_library(name, x))


def _slope(rise: Value, run: Value) -> Value:
    """The smaller over the larger, or NaN if either is."""
    return where(run < rise, run, rise) / where(run < rise, rise, run)


def _first_quadrant(slope: Value, steep: Value) -> Value:
    angle = _odd_series(slope, slope * slope, by_precision(slope, _ATAN_32, _ATAN_64))
    return where(steep, math.pi / 2 - angle, angle)


def _folded_asin(x: Value) -> tuple[Value, Value]:
    """asin|x| up to |x| = 1 / 2, and acos|x| / 2 beyond. Also returns which lanes are beyond."""
    a = abs(x)
    outer = a > 0.5
    z = where(outer, 0.5 - 0.5 * a, a * a)
    t = where(outer, intrinsic("sqrt", z), a)
    return _odd_series(t, z, by_precision(x, _ASIN_32, _ASIN_64)), outer


def _odd_series(t: Value, square: Value, coefficients: tuple[float, ...]) -> Value:
    return t * square * polynomial(square, coefficients) + t
