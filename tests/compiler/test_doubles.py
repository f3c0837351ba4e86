"""Float64 within a float32 program: each back end has its digits, and JAX's 64-bit mode is off."""

import built_c
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from back_ends import emulated
from built_c import needs_compiler
from jax import lax

import kfjax
from kfjax._compiler import in_double_precision, map_members, split


def compound(rates, steps):
    """The powers of 1 + rates, as a rounded part and a remainder. Float32 would stay at 1."""

    def grow(high, low):
        def step(x, _):
            return x + rates @ x, None

        x = lax.scan(step, high + low, length=10)[0]
        return split(x)

    start = jnp.ones(len(rates)), jnp.zeros(len(rates))
    return lax.scan(lambda x, _: (in_double_precision(grow, *x), None), start, steps)[0]


def tiny_rates(*shape):
    return np.float32(1e-9 * np.random.default_rng(0).random(shape))


def assert_compounded(found, rates):
    high, low = found
    assert high.dtype == low.dtype == np.float32
    expected = np.linalg.matrix_power(np.eye(rates.shape[-1]) + rates, 200).sum(-1)
    np.testing.assert_allclose(np.float64(high) + np.float64(low), expected, rtol=1e-12)


@pytest.mark.parametrize("n", [3, 9])
@pytest.mark.parametrize("backend", ["native", "portable", "gpu", "kernels"])
def test_a_stretch_in_float64_keeps_its_digits(backend, n, use_backend):
    def run(rates):
        return map_members(lambda A: compound(A, jnp.zeros(20)), (rates,), (1,), n)

    rates = tiny_rates(40, n, n)
    if backend == "kernels":
        return assert_compounded(emulated(run, rates), rates)
    use_backend(backend)
    assert_compounded(jax.jit(run)(rates), rates)


@needs_compiler
def test_so_it_does_in_c():
    def step(state, rates):
        return state, compound(rates, jnp.zeros(20))

    rates = tiny_rates(9, 9)
    (found,) = built_c.run(None, {"go": (step, rates)}, [("go", rates)])
    assert_compounded(found, rates)


@pytest.mark.parametrize("backend", ["native", "portable"])
def test_operations_of_one_type_keep_it_within_a_stretch(backend, use_backend):
    def mixed(x):
        sign = lax.bitcast_convert_type(x, jnp.int32) >> 31
        spectrum = abs(jnp.fft.fft(x)[0]) if backend == "portable" else abs(x.sum())
        return (1 + 1e-9 * (jnp.linalg.solve(2 * jnp.eye(3), x) + sign + spectrum)) - 1

    use_backend(backend)
    x = np.float32([[1, -2, 3], [-4, 5, 6]])
    found = jax.jit(lambda x: map_members(lambda x: in_double_precision(mixed, x), (x,), (1,), 3))(
        x
    )
    expected = 1e-9 * (x / 2 - (x < 0) + abs(x.sum(1, keepdims=True)))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_model_with_numpy_constants_runs_in_either_precision_in_turn():
    """JAX keeps an array's first type for as long as any trace of it lives."""
    scales = np.array([0.5])
    model = kfjax.NonlinearModel(lambda x: scales * x, 1.0, lambda x: x, 1.0)
    for x64 in False, True:
        with jax.enable_x64(x64):
            result = kfjax.run_filter(model, (0.0, 4.0), [3.0], method=kfjax.Unscented())
            np.testing.assert_allclose(result.filtered.mean, 2, rtol=1e-6)
