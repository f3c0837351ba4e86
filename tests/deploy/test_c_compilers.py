"""The generated C under other compilers and flags than the usual ones."""

import built_c
import deployed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_c import needs, needs_compiler
from jax import lax
from scipy import special

import kfjax
from kfjax import deploy

AVR = ["-mmcu=atmega2560", "-Os"]
LACKING = {
    "acosh": np.arccosh,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "erf": special.erf,
    "erfc": special.erfc,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "lgamma": special.gammaln,
    "log1p": np.log1p,
}


def lacking(state, x):
    return state, {name: getattr(lax, name)(x) for name in LACKING} | {"round": jnp.round(x)}


def heading_filter(form="ud"):
    method = kfjax.Extended(form=form, space=kfjax.spaces.Angle(), outliers=kfjax.StudentT())
    model = kfjax.NonlinearModel(lambda x: x, 0.1, jnp.sin, 1.0)
    step = deployed.stepping(method, model), np.zeros(1)
    return deploy.to_c("filter", method.init((0.0, 1.0)), step=step)


@needs("avr-gcc")
def test_a_float32_filter_in_the_form_ud_links_with_avr_libc():
    assert built_c.build("avr-gcc", AVR, heading_filter()) == ""
    assert built_c.build("avr-gcc", AVR, deploy.to_c("filter", None, go=(lacking, 0.0))) == ""


@needs_compiler
def test_what_stands_in_for_avr_libc_equals_scipy():
    sizes = np.r_[0, np.geomspace(1e-20, 1e20, 201), np.arange(1, 100) / 8, np.inf, np.nan]
    x = np.float32([*sizes, *-sizes])
    flags = "-O1", "-D__AVR__", *built_c.SANITIZED
    (found,) = built_c.run(None, {"go": (lacking, x)}, [("go", x)], flags)
    with np.errstate(all="ignore"):
        expected = {name: np.float32(f(np.float64(x))) for name, f in LACKING.items()}
    expected["lgamma"][x == -np.inf] = np.inf  # as in C
    np.testing.assert_array_equal(found.pop("round"), np.round(x))
    for name, values in found.items():
        floor = 2e-6 if name == "lgamma" else 1e-37  # It has zeros at 1 and 2.
        np.testing.assert_allclose(values, expected[name], rtol=2e-6, atol=floor, err_msg=name)


@needs("avr-gcc")
def test_float64_is_refused_where_double_has_32_bits():
    with jax.enable_x64():
        files = deploy.to_c("filter", 1.0, go=(lambda state, x: (state * x, None), 0.0))
    for needing in files, heading_filter("auto"):
        assert "float64, but double has 32 bits" in built_c.build("avr-gcc", AVR, needing)


@needs_compiler
@pytest.mark.parametrize("flag", ["-ffast-math", "-funsafe-math-optimizations"])
def test_flags_that_reorder_arithmetic_are_refused_or_undone(flag):
    def rounded(state, x):
        return state, (x[0] + x[1]) - x[1]

    x = np.float32([0.25, 2**23])
    steps = {"go": (rounded, x)}
    said = built_c.build(built_c.COMPILER, [flag], deploy.to_c("filter", None, **steps))
    if f"Compile it without {flag}" not in said:
        assert built_c.run(None, steps, [("go", x)], ["-O2", flag]) == [0]
