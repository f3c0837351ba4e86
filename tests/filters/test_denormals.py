"""GPUs and C keep denormal numbers, which a variance or a probability that fades passes through."""

import built_c
import deployed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from back_ends import emulated
from built_c import needs_compiler
from references import assert_close

import kfjax

Z = np.float32(np.random.default_rng(0).normal(size=(500, 1)))
START = np.ones(2), np.eye(2)
SHRINK, Q = (
    np.array([0.8, 1]),
    np.diag([0, 0.1]),
)  # The first variance is denormal from step 197 on.
CURVED = kfjax.NonlinearModel(lambda x: SHRINK * x, Q, lambda x: x[:1] + x[1:], 1.0)


def fading(R=1.0, H=((1.0, 1.0),)):
    return kfjax.LinearModel(np.diag(SHRINK), Q, np.array(H), R)


def unscented(form, z):
    return kfjax.run_smoother(CURVED, START, z, method=kfjax.Unscented(form=form)).smoothed


def dying_mode(form, z):
    model = kfjax.SwitchingModel([fading(10.0), fading()], [[0.99, 0.01], [0, 1]])
    result = kfjax.run_smoother(model, START, z, method=kfjax.IMM(kfjax.Kalman(form=form)))
    return result.smoothed, result.smoothed_modes


def late_exact_measurement(form, z):
    """Each track measures the fading state once, without noise, at a step of its own."""
    z = jnp.where(np.arange(190, 240)[:, None, None] == np.arange(len(z))[:, None], 0 * z, np.nan)
    model, start = fading(0.0, [[1.0, 0]]), (np.zeros(2), np.eye(2))
    return kfjax.run_filter(model, start, z, method=kfjax.Kalman(form=form)).filtered


@pytest.mark.parametrize("form", ["covariance", "ud", "sqrt"])
@pytest.mark.parametrize("work", [unscented, dying_mode, late_exact_measurement])
@pytest.mark.slow
def test_a_kernel_gives_the_results_of_float64(work, form):
    with jax.enable_x64():
        expected = jax.device_get(work(form, np.float64(Z)))
    assert_close(emulated(lambda z: work(form, z), Z), expected, 1e-4)


@needs_compiler
def test_c_goes_on_once_a_variance_has_faded():
    method = kfjax.Unscented()
    steps = {"step": (deployed.stepping(method, CURVED), Z[0])}
    found = built_c.run(method.init(START), steps, [("step", z) for z in Z[:260]], ["-O0"])
    assert [x for x in found if isinstance(x, str)] == []
    exact = kfjax.run_filter(fading(), START, Z[:260]).filtered
    assert_close(found[-1][0], (exact.mean[-1], exact.cov[-1]), 1e-4)
