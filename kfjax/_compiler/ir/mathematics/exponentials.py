"""Exponentials, and the functions that are quotients of them."""

import math

from kfjax._compiler.ir.mathematics.floats import (
    at_least,
    at_most,
    bias,
    by_precision,
    limits,
    nearest_integer,
    polynomial,
    unless_tiny,
    with_sign,
)
from kfjax._compiler.ir.values import Value, where

# Minimax fits of (exp(r) - 1 - r) / r² on |r| <= 0.3467, which is just over log(2) / 2.
_EXP_32 = (0.49999997, 0.16666546, 0.041667186, 0.008366296, 0.0013882694)
_EXP_64 = (
    0.5000000000000004, 0.16666666666666594, 0.04166666666658436, 0.008333333333387942,
    0.0013888888929566188, 0.00019841269719805997, 2.4801507305158035e-05, 2.755740881159065e-06,
    2.7625333179951415e-07, 2.5052855258449985e-08,
)  # fmt: skip

# log(2) in two parts. The first is so short that its product with any exponent is exact.
_LOG_2_32 = (0.693145751953125, 1.4286068203094173e-06)
_LOG_2_64 = (0.6931471805598903, 5.497923018708371e-14)


def exp(x: Value) -> Value:
    return _scaled_exp(*_reduce(at_least(_capped(x), by_precision(x, -89, -710)), 2 * bias(x)))


def exp2(x: Value) -> Value:
    x = at_least(at_most(x, bias(x) + 2), -bias(x) - 2)
    n, field = nearest_integer(x, 2 * bias(x))
    return _scaled_exp((x - n) * math.log(2), field)


def expm1(x: Value) -> Value:
    return unless_tiny(x, 4 * _quarter_expm1(at_least(_capped(x), -40)))


def logistic(x: Value) -> Value:
    small = _scaled_exp(*_reduce(-_capped(abs(x)), 2 * bias(x)))
    return where(x < 0, small, 1) / (1 + small)


def sinh(x: Value) -> Value:
    q = _quarter_expm1(_capped(abs(x)))
    return unless_tiny(x, with_sign(2 * q + 0.5 * (q / (q + 0.25)), x))


def cosh(x: Value) -> Value:
    quarter = _quarter_expm1(_capped(abs(x))) + 0.25
    return 2 * quarter + 0.125 / quarter


def tanh(x: Value) -> Value:
    q = _quarter_expm1(at_most(2 * abs(x), 40))
    return unless_tiny(x, with_sign(q / (q + 0.5), x))


def _capped(x: Value) -> Value:
    """At the cap exp(x) / 2 overflows, but exp(x) / 4 doesn't."""
    return at_most(x, by_precision(x, 89.5, 710.6))


def _reduce(x: Value, offset: int) -> tuple[Value, Value]:
    """Split x into n log(2) + r. Returns r, and bits that end in n + offset."""
    n, field = nearest_integer(x * math.log2(math.e), offset)
    high, low = by_precision(x, _LOG_2_32, _LOG_2_64)
    return x - n * high - n * low, field


def _series(r: Value) -> Value:
    return polynomial(r, by_precision(r, _EXP_32, _EXP_64))


def _scaled_exp(r: Value, field: Value) -> Value:
    """exp(r) 2ⁿ, where `field` ends in n plus twice the bias."""
    # 2ⁿ may be out of range where the result isn't, so it comes as two factors.
    first = (field >> 1) << limits(r).nmant
    second = (field << limits(r).nmant) - first
    return ((_series(r) * r + 1) * r + 1) * first.view(r.dtype) * second.view(r.dtype)


def _quarter_expm1(x: Value) -> Value:
    """(exp(x) - 1) / 4 from -40 to the cap. It is finite wherever sinh and cosh are."""
    r, field = _reduce(x, bias(x) - 2)
    scale = (field << limits(x).nmant).view(x.dtype)
    return scale * (_series(r) * (r * r) + r) + (scale - 0.25)
