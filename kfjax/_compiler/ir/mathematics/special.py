"""The inverse error function, powers and remainders."""

import math

from kfjax._compiler.ir.mathematics.exponentials import exp
from kfjax._compiler.ir.mathematics.floats import (
    by_precision,
    from_library,
    has_sign,
    limits,
    patched,
    polynomial,
    with_sign,
)
from kfjax._compiler.ir.mathematics.logarithms import log, log_of_positive
from kfjax._compiler.ir.values import Value, intrinsic, where

# Minimax fits of erf_inv(x) / x in w - 2.5 for w in [0, 5], where w = -log(1 - x²).
_MIDDLE_32 = (
    1.5014094, 0.24664028, -0.004177387, -0.0012527419, 0.0002183444, -4.96336e-06, -3.462695e-06,
    4.6617447e-07, 2.3231818e-08, -8.791384e-09,
)  # fmt: skip
_MIDDLE_64 = (
    1.501409351110792, 0.24664027674416708, -0.004177317724382953, -0.0012527079078118752,
    0.00021825026433970845, -4.996079595929831e-06, -3.416619585575979e-06, 4.787252138878679e-07,
    1.3416789553311029e-08, -1.0861164894031138e-08, 9.073143412617969e-10, 1.1960486784260384e-10,
    -3.110779884383725e-11, 9.122626967381398e-13, 5.371418275357726e-13, -7.627120522183252e-14,
    -3.172153630132526e-15, 1.9151070937505625e-15, -1.017516232719751e-16, -2.813653607590536e-17,
    2.5500693550720656e-18, 2.0997882034395348e-19,
)  # fmt: skip

# The same in √w - 3 for √w in [2.23, 4], and in √w - 4 for √w in [2.23, 6.01].
_TAIL_32 = (
    2.8329768, 1.0016751, 0.00944571, -0.0076393858, 0.005682918, -0.0035869922, 0.0014966482,
    -7.695084e-05, -0.00031948544, 0.00012947785,
)  # fmt: skip
_TAIL_64 = (
    3.8397837974115534, 1.0094932532454228, 0.0012598472670923106, -0.0008689918051118373,
    0.00032095504409157506, -0.0001178647912823552, 5.56749502925425e-05, -3.254918117311524e-05,
    1.8672085997669045e-05, -8.879629493169785e-06, 3.0148590979068063e-06, -4.1575999577639e-07,
    -2.748668014126203e-07, 2.3902919530218153e-07, -9.355108017763685e-08, 1.504367375137922e-08,
    5.423977142311401e-09, -4.738422646800854e-09, 1.572746507945524e-09, -1.1941497588404495e-10,
    -1.2450213634707682e-10, 4.409383501151282e-11, -1.876881520464452e-12, 3.069042209756385e-12,
    -2.798841619648655e-12, -3.249967773212426e-13, 6.894232358749495e-13, -9.091369429197546e-14,
    -5.297444783665127e-14, 1.2344102736708217e-14, 1.2764749677599306e-15, -4.066009471383364e-16,
)  # fmt: skip


def erf_inv(x: Value) -> Value:
    u = (1 - x) * (1 + x)
    minus_w = log_of_positive(u)

    def tail() -> Value:
        t = intrinsic("sqrt", -minus_w) - by_precision(x, 3, 4)
        ratio = polynomial(t, by_precision(x, _TAIL_32, _TAIL_64))
        return where(u < 0, math.nan, where(u.equals(0), math.inf, ratio))

    middle = polynomial(-2.5 - minus_w, by_precision(x, _MIDDLE_32, _MIDDLE_64))
    return x * patched(middle, u < math.exp(-5), tail)  # One draw in 300 is in the tail.


def power(x: Value, y: Value) -> Value:
    if x.dtype.itemsize == 8:
        return from_library("pow", x, y)
    # exp magnifies the error of its argument up to 88 times, which float64 absorbs.
    size = exp(y.astype("f8") * log(abs(x).astype("f8"))).astype(x.dtype)
    size = where(abs(x).equals(1) | y.equals(0), 1, size)
    whole = _is_whole(y)
    result = where(has_sign(x) & whole & ~_is_whole(0.5 * y), -size, size)
    return where((x < 0) & (x > -math.inf) & ~whole, math.nan, result)


def remainder(x: Value, y: Value) -> Value:
    """C's fmod, which is exact and has the sign of x."""
    a, b, info = abs(x), abs(y), limits(x)
    quotient = a / b
    rest = intrinsic("fma", -intrinsic("trunc", quotient), b, a)
    rest = where(rest < 0, rest + b, rest)  # The quotient was rounded up to an integer.
    # With a tiny divisor, a negative rest could be flushed to zero.
    rare = (quotient >= 1 / info.eps) | (b < info.tiny / info.eps) | b.equals(math.inf)
    return patched(with_sign(rest, x), rare, lambda: from_library("fmod", x, y))


def _is_whole(x: Value) -> Value:
    return intrinsic("trunc", x).equals(x)
