import re

import built_c
import deployed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_programs
from built_c import needs_compiler
from deployed import FILTERS, Z, assert_equal_to_rounding, by_jit
from jax import lax
from jax.scipy import special

import kfjax
from kfjax import deploy


def echo(state, x):
    return state, x


@needs_compiler
@pytest.mark.slow
def test_c_gives_the_results_of_jax_and_survives_a_bad_value(dtype):
    state, steps, calls = deployed.plain(kfjax.Kalman())
    found = built_c.run(state, steps, [calls[0], ("step", np.array([np.inf, 0])), *calls[1:]])
    assert found.pop(1) == "z must not be infinite (NaN marks a missing measurement)."
    assert_equal_to_rounding(found, by_jit(state, steps, calls))


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_gives_the_results_of_jax_live_and_in_c(name):
    state, steps, calls = FILTERS[name]()
    expected, live = by_jit(state, steps, calls), deploy.online(state, **steps)
    assert_equal_to_rounding([getattr(live, step)(x) for step, x in calls], expected)
    assert_equal_to_rounding(built_c.run(state, steps, calls), expected)


@needs_compiler
@pytest.mark.slow
def test_bad_values_within_a_rewind_have_codes():
    state, steps, calls = deployed.late_and_bounded()
    bad = [("amend", (1, Z[0])), ("amend", (0, np.full(2, np.inf)))]
    found = built_c.run(state, steps, [calls[0], *bad, calls[1]], ["-O2"])
    assert found[1].startswith("age must be") and found[2].startswith("z must not be infinite")
    assert_equal_to_rounding(found[::3], by_jit(state, steps, calls[:2]))


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("way", ["c", "live"])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_program_equals_plain_jax(seed, way):
    assert random_programs.check(seed, way) == "equal"


def on_integers(a, b):
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    pairs = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.lt, *shifts
    ends = jnp.iinfo(a.dtype)
    certain = a >= ends.min, a > a.dtype.type(ends.max), a == a
    of_constants = [op(a.dtype.type(100), b) for op in shifts]
    return (
        [op(a, b) for op in pairs],
        of_constants,
        -a,
        abs(a),
        ~a,
        a.astype("i4"),
        a.astype("f4"),
        certain,
    )


@needs_compiler
@pytest.mark.slow
def test_integers_wrap_and_saturate_as_in_jax_without_undefined_behaviour(x64):
    def pairs(dtype):
        ends = np.iinfo(dtype)
        return np.meshgrid(*[np.array([ends.min, ends.max, ends.max // 2, 0, 1, 70], dtype)] * 2)

    def step(state, x):
        rounded = [x[1].astype(dtype) for dtype in types]
        return state, ([on_integers(a, b - 1) for a, b in x[0]], rounded)

    types = "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"
    x = list(map(pairs, types)), np.float32([np.nan, np.inf, -1e30, -0.5, -1.5, 300, 2**31, 2**63])
    (found,) = built_c.run(None, {"step": (step, x)}, [("step", x)])
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(step)(None, x)[1])


@needs_compiler
@pytest.mark.slow
def test_elementary_functions_equal_those_of_jax(dtype):
    names = """acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1
        floor lgamma log log1p logistic round rsqrt sign sin sinh sqrt tan tanh"""

    def step(state, x):
        more = jnp.round(x), x**x, x % 0.7, jnp.arctan2(x, -1), jnp.maximum(x, 0), special.ndtr(x)
        return state, ({name: getattr(lax, name)(x) for name in names.split()}, more)

    calls = [("step", dtype.type(x)) for x in (-2.5, -0.3, 0, 0.5, 0.999, 3.5, np.nan)]
    steps = {"step": (step, calls[0][1])}
    assert_equal_to_rounding(built_c.run(None, steps, calls), by_jit(None, steps, calls))


def test_a_float32_filter_needs_no_double_no_heap_and_no_variable_of_its_own():
    def step(state, x):
        return state**x + jnp.exp(x) @ np.arange(400.0).reshape(20, 20), None

    source = "".join(deploy.to_c("f", np.ones(20), step=(step, np.ones(20))).values())
    assert not re.search(r"double|int64|alloc|static (?!const|void)", source)
    assert set(re.findall(r"#include <(.*)>", source)) == {
        *("math.h", "stdbool.h", "stdint.h", "string.h")
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", [kfjax.Kalman(form="covariance"), kfjax.Unscented(form="ud")])
def test_a_fixed_form_needs_no_double_in_64_bit_mode_either(method, x64):
    model = kfjax.LinearModel(*np.float32([np.eye(2)] * 4))
    z = np.zeros(2, np.float32)
    source = deploy.to_c("f", method.init((z, model.Q)), step=(deployed.stepping(method, model), z))
    assert "double" not in source["f.c"]


def test_code_does_not_grow_with_large_matrices():
    def lines(n):
        P = np.zeros((n, n))
        return deploy.to_c("f", P, step=(lambda P, F: (F @ P @ F.T, None), P))["f.c"].count("\n")

    assert lines(60) <= lines(30)


@needs_compiler
def test_users_text_never_becomes_code():
    x = {'a */ b; "??/': 1.0, "a b": 2, "é": True, "int": np.zeros((2, 0)), "z": np.ones((2, 3))}
    header = deploy.to_c("f", x, echo=(echo, x))["f.h"]
    assert re.findall(r"const (\w+ \*x\w*) /\* shape (.*?) \*/", header) == [
        ("float *x_a_b", "()"),
        ("int32_t *x_a_b_", "()"),
        ("float *x_int", "(2, 0)"),
        ("float *x_z", "(2, 3)"),
        ("bool *x", "()"),
    ]
    calls = [("swap", jax.tree.map(np.zeros_like, x))] * 2
    found = built_c.run(x, {"swap": (lambda state, x: (x, state), x)}, calls)
    jax.tree.map(np.testing.assert_array_equal, found, [x, calls[0][1]])


@pytest.mark.parametrize(
    ("name", "step", "message"),
    [
        ("my filter", "go", "name must be an identifier of C"),
        ("f\n", "go", "name must be an identifier of C"),
        (None, "go", "name must be an identifier of C"),
        ("float", "go", "keyword"),
        ("math", "go", "hide a header"),
        ("f", "go()", "step's name must be an identifier"),
        ("f", "init", "f_init"),
        ("size", "t", "size_t"),
        ("FP", "NAN", "FP_NAN"),
    ],
)
def test_bad_names_are_refused(name, step, message):
    with pytest.raises(ValueError, match=message):
        deploy.to_c(name, 0.0, **{step: (echo, 0.0)})


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("eigh", jnp.linalg.eigvalsh),
        ("random_", lambda P: jax.random.bits(jax.random.key(0, impl="rbg"))),
        ("debug_", jax.jit(lambda P: jax.debug.print("{}", P))),
    ],
)
def test_an_operation_without_native_code_is_refused_by_name(name, function):
    with pytest.raises(ValueError, match=f"step go can't be written in C, since it uses {name}"):
        deploy.to_c("f", np.eye(2), go=(lambda P, _: (P, function(P)), None))
