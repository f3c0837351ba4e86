"""The native back end's elementary functions, against NumPy, SciPy and mpmath."""

import ctypes
import functools
import itertools

import mpmath
import numpy as np
import pytest
from scipy import special

from kfjax._compiler.ir import machine
from kfjax._compiler.ir.builder import Code
from kfjax._compiler.ir.instructions import INDEX, POINTER
from kfjax._compiler.ir.llvm import define
from kfjax._compiler.ir.mathematics import FUNCTIONS

ULPS = 4
COUNT = 4000
BINARY = ("atan2", "pow", "rem")
LIBRARY = ("cbrt", "erf", "erfc", "lgamma")
INLINE = sorted(set(FUNCTIONS) - set(LIBRARY))
PLAIN_X86 = machine.Processor(machine.host().triple, "x86-64", "")

# NumPy's names are the primitives', but for these.
REFERENCES = {
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": lambda x: np.copysign(special.erfinv(x), x),  # SciPy loses -0.
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "logistic": special.expit,
    "rem": np.fmod,
}
# The same for mpmath.
PRECISE = {
    "erf_inv": mpmath.erfinv,
    "exp2": lambda x: 2**x,
    "log2": lambda x: mpmath.log(x, 2),
    "logistic": mpmath.sigmoid,
    "pow": mpmath.power,
}


def flush_denormals(code):
    """Sets the mode in which XLA calls the code, and returns what undoes that."""
    if machine.host().is_x86:
        slot = code.allocate(4)
        code.call("llvm.x86.sse.stmxcsr", slot)
        before, flags = code.load(slot, "i4", fresh=True), 0x8040

        def enter(mode):
            code.store(slot, mode)
            code.call("llvm.x86.sse.ldmxcsr", slot)
    else:
        before, flags = code.call("llvm.aarch64.get.fpcr", result="i8"), 1 << 24
        enter = functools.partial(code.call, "llvm.aarch64.set.fpcr")
    enter(before | flags)
    return lambda: enter(before)


@functools.cache
def compiled(name, dtype, width, processor):
    code = Code("f", (INDEX, 1), *[(POINTER, 1)] * (2 + (name in BINARY)))
    size, output, *inputs = code.parameters

    def body(offset):
        args = [code.load(x.at(offset), dtype, width) for x in inputs]
        code.store(output.at(offset), FUNCTIONS[name](*args))

    restore = flush_denormals(code)
    code.count(size, body, step=width * dtype.itemsize)
    restore()
    text = machine.module([define(code)], processor)
    return machine.load(text, processor, "f", *[ctypes.c_int64] * len(code.parameters))


def evaluate(name, args, width=8, processor=None):
    size = len(args[0])
    padded = [np.pad(x, (0, -size % width)) for x in args]
    result = np.empty_like(padded[0])
    function = compiled(name, result.dtype, width, processor or machine.host())
    function(result.nbytes, *(x.ctypes.data for x in (result, *padded)))
    return result[:size]


def flushed(x):
    return np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x)


def neighbours(x, dtype):
    x = np.asarray(x, dtype)
    return np.concatenate([x, np.nextafter(x, np.inf), np.nextafter(x, -np.inf)])


def edges(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.tiny / 4, info.tiny, 1.5 * info.tiny, info.eps, 0.5, 1, 2, 2.5, 3]
    sizes += [1 / info.eps + 1, 2 / info.eps, info.max / 2, info.max, np.inf, np.nan]
    return np.concatenate([np.array(sizes, dtype), -np.array(sizes, dtype)])


def arguments(name, dtype, count):
    """Special values, random bits, and the places where this function is hard."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)

    def patterns():
        x = np.frombuffer(rng.bytes(count * dtype.itemsize), dtype)
        return np.where(np.isnan(x), np.nan, x)  # C's pow treats a signalling NaN differently.

    def spread(low, high):
        return rng.choice([-1, 1], count) * 2 ** rng.uniform(low, high, count)

    if name in BINARY:
        pairs = [np.array(list(itertools.product(edges(dtype), repeat=2))).T]
        pairs += [(patterns(), patterns()), (spread(-3, 8), spread(-3, 3))]
        if name == "pow":
            base = np.concatenate([abs(spread(-100, 100)), 1 + spread(-20, -1)])
            pairs += [(base, rng.uniform(-1.1, 1.1, 2 * count) * info.maxexp / np.log2(base))]
            pairs += [(spread(-3, 3), rng.integers(-40, 40, count))]
        if name == "rem":
            for y in spread(-3, 3), spread(info.minexp, info.minexp + 60):
                multiples = np.round(spread(0, info.nmant + 3)) * y.astype(dtype)
                pairs += [(neighbours(multiples, dtype), np.tile(y, 3))]
        return [np.concatenate(parts).astype(dtype) for parts in zip(*pairs)]
    parts = [edges(dtype), patterns(), spread(-30, 11), rng.uniform(-1, 1, count)]
    parts += [rng.uniform(-6, 6, count), spread(-info.nmant, 0) + rng.choice([-1, 1], count)]
    if name in ("sin", "cos", "tan"):
        parts += [spread(10, 34), neighbours(np.round(spread(0, 31)) * (np.pi / 2), dtype)]
    if name in ("exp", "exp2", "expm1", "logistic", "sinh", "cosh"):
        ends = np.array([info.minexp, info.maxexp, info.maxexp + 1])
        ends = ends * (1 if name == "exp2" else np.log(2))
        parts += [neighbours(ends, dtype), rng.choice(ends, count) + rng.uniform(-1, 1, count)]
    return [np.concatenate(parts).astype(dtype)]


def reference(name, args):
    """In more precision than the arguments have, except for float64 library calls."""
    dtype, args = args[0].dtype, [flushed(x) for x in args]
    function = REFERENCES.get(name) or getattr(np, name)
    wide = np.float64 if dtype == np.float32 or name in ("erf_inv", *LIBRARY) else np.longdouble
    expected = function(*(x.astype(wide) for x in args))
    if dtype == np.float64 and np.finfo(wide).nmant == 52 and name not in ("rem", *LIBRARY):
        precise = PRECISE.get(name) or getattr(mpmath, name)
        values = np.array([expected, *args])
        with mpmath.workprec(80):  # mpmath has no -0, so NumPy keeps the special values.
            for i in np.flatnonzero((np.isfinite(values) & (values != 0)).all(0)):
                expected[i] = precise(*(mpmath.mpf(x[i]) for x in args))
    return expected


def errors(actual, expected):
    """In ulp. A wrong sign, NaN, infinity or zero is infinitely far off."""
    info, rounded = np.finfo(actual.dtype), flushed(expected.astype(actual.dtype))
    ulp = np.ldexp(np.ones_like(expected), np.frexp(expected)[1] - info.nmant - 1)
    ordinary = np.isfinite(rounded) & (rounded != 0)
    exact = np.where(flushed(actual) == rounded, 0, np.inf)
    result = np.where(ordinary, abs(actual - expected) / ulp, exact)
    result[(np.signbit(actual) != np.signbit(rounded)) | np.isnan(actual)] = np.inf
    result[np.isnan(actual) & np.isnan(rounded)] = 0
    return result


@functools.cache
def case(name, dtype, count=COUNT):
    with np.errstate(all="ignore"):
        slow = name == "erf_inv" and dtype == np.float64  # It needs mpmath.
        args = arguments(name, dtype, count // 40 if slow else count)
        return args, reference(name, args)


def check(name, dtype, width, processor=None):
    args, expected = case(name, dtype)
    actual = evaluate(name, args, width, processor)
    with np.errstate(all="ignore"):
        error = errors(actual, expected)
    worst = error.argmax()
    allowed = 0 if name == "rem" else ULPS
    assert error[worst] <= allowed, ([x[worst] for x in args], actual[worst], expected[worst])


@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.parametrize("name", INLINE)
def test_accuracy(name, dtype, width):
    check(name, dtype, width)


@pytest.mark.parametrize("width", [2, 4, 16])
@pytest.mark.parametrize("name", ["log", "sin", "pow"])
def test_other_widths(name, dtype, width):
    check(name, dtype, width)


@pytest.mark.skipif(not PLAIN_X86.is_x86, reason="every other processor fuses")
@pytest.mark.parametrize("name", INLINE)
def test_accuracy_without_fused_products(name, dtype):
    check(name, dtype, 2, PLAIN_X86)


@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.parametrize("name", LIBRARY)
def test_library_calls(name, dtype, width):
    x = np.array([0, -0.0, np.finfo(dtype).tiny / 4, 0.25, -0.5, 1, 5, 8, np.inf, np.nan], dtype)
    with np.errstate(all="ignore"):
        expected = [precise_or_special(name, value) for value in flushed(x)]
        assert errors(evaluate(name, [x], width), np.array(expected)).max() <= ULPS


def precise_or_special(name, x):
    if x == 0 or not np.isfinite(x):
        return float(reference(name, [np.array([x])])[0])
    precise = {
        "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
        "lgamma": lambda x: mpmath.loggamma(x).real,
    }
    with mpmath.workprec(80):
        return float((precise.get(name) or getattr(mpmath, name))(mpmath.mpf(float(x))))


@pytest.mark.optimized
def test_erf_inv_holds_next_to_one(dtype):
    near_one = 1 - 2 ** -np.random.default_rng(0).uniform(0, np.finfo(dtype).nmant + 1, 100)
    x = np.concatenate([near_one, -near_one, [1, -1]]).astype(dtype)
    with np.errstate(all="ignore"):
        assert errors(evaluate("erf_inv", [x]), reference("erf_inv", [x])).max() <= ULPS


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "rem", "erf_inv"])
def test_a_slow_lane_leaves_the_others_alone(name, dtype):
    args = np.random.default_rng(0).uniform(-0.99, 0.99, (1 + (name in BINARY), 800)).astype(dtype)
    before = evaluate(name, args)
    args[0, ::8] = 1e30
    others = np.arange(800) % 8 != 0
    assert evaluate(name, args)[others].tobytes() == before[others].tobytes()


@pytest.mark.parametrize(
    ("name", "args", "expected"),
    [
        *[(name, [0], 1) for name in ("exp", "cos", "cosh")],
        ("logistic", [0], 0.5),
        ("tanh", [np.inf], 1),
        ("expm1", [-np.inf], -1),
        ("exp2", [-7], 2**-7),
        ("log2", [2**-7], -7),
        ("pow", [-3, 5], -243),
    ],
)
def test_exact_values(name, args, expected, dtype):
    assert evaluate(name, np.array(args, dtype)[:, None]) == expected


@pytest.mark.parametrize("name", ["log", "exp", "sin", "erf_inv", "cbrt", *BINARY])
def test_constant_arguments(name, dtype):
    code, host = Code("f", (POINTER, 1)), machine.host()
    args = np.array([[0.999], [0.3]], dtype)[: 1 + (name in BINARY)]
    y = FUNCTIONS[name](*(code.constant(x[0], dtype).splat(4) for x in args))
    code.store(code.parameters[0], y)
    function = machine.load(machine.module([define(code)], host), host, "f", ctypes.c_void_p)
    result = np.empty(4, dtype)
    function(result.ctypes.data)
    np.testing.assert_array_max_ulp(result, evaluate(name, args).repeat(4), 1)


@pytest.mark.parametrize(
    "processor",
    [
        machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512vl"),
        machine.Processor("aarch64-unknown-linux-gnu", "generic", "+neon"),
    ],
    ids=["avx512", "aarch64"],
)
def test_compiles_for_other_processors(processor, dtype):
    code = Code("f", (dtype, processor.vector_bytes // dtype.itemsize))
    (x,) = code.parameters
    y = x
    for name, function in FUNCTIONS.items():
        y = function(y, x) if name in BINARY else function(y)
    assert machine.assembly(machine.module([define(code, y)], processor), processor)
