"""Runs that the back ends can't take still get the default form's steps in float64."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfjax

STEPS, PRIOR = 1000, 1e12
Z = np.float32(np.random.default_rng(0).normal(size=STEPS))
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("may_fall_back")]


def drift_variance(z, passed=lambda dt: dt):
    """Two clocks are compared by 0.3 and −0.7 of their offsets. This is the first one's drift."""

    def model(dt):
        F = np.eye(4) + passed(dt) * np.kron(np.eye(2), np.eye(2, k=1))
        return kfjax.LinearModel(F, np.zeros((4, 4)), [[0.3, 0, -0.7, 0]], 1.0)

    result = kfjax.run_filter(model, (np.zeros(4), PRIOR * np.eye(4)), z, jnp.full(z.shape[0], 0.1))
    return result.filtered.cov[-1, 1, 1]


def with_a_check(z):
    return jax.jit(lambda z: drift_variance(z, lambda dt: equinox.error_if(dt, dt < 0, "back")))(z)


def with_an_effect(z):
    def passed(dt):
        jax.debug.callback(lambda _: None, dt)
        return dt

    return jax.jit(lambda z: drift_variance(z, passed))(z)


def exported(z):
    series = jax.ShapeDtypeStruct(jax.export.symbolic_shape("T,"), np.float32)
    return jax.export.export(jax.jit(drift_variance))(series).call(z)


def checked(z):
    return kfjax.checked(drift_variance)(z, lambda dt: kfjax.kinematic(dt, density=1.0).F[0, 1])


def without_jit(z):
    return jax.jvp(drift_variance, (z,), (z,))[0]


@pytest.mark.parametrize("way", [with_a_check, with_an_effect, exported, checked, without_jit])
def test_a_combination_that_z_never_sees_keeps_its_prior(way):
    np.testing.assert_allclose(way(Z), PRIOR * 0.7**2 / (0.3**2 + 0.7**2), rtol=1e-3)


def test_a_solver_of_diffrax_keeps_its_digits_far_from_the_origin():
    def f(x):
        speed = diffrax.ODETerm(lambda _, x, __: jnp.stack([x[1], 0 * x[1]]))
        return diffrax.diffeqsolve(speed, diffrax.Tsit5(), 0, 0.125, 0.125, x).ys[0]

    times, start = 0.125 * np.arange(1, STEPS + 1), np.array([1e4, 1.0])
    z = np.float32(1e4 + times + Z)
    model = kfjax.NonlinearModel(f, np.zeros((2, 2)), lambda x: x[:1], 1.0)
    found = kfjax.run_filter(model, (start, np.eye(2)), z, method=kfjax.Unscented()).filtered
    X = np.column_stack([np.ones(STEPS), times])
    cov = np.linalg.inv(np.eye(2) + X.T @ X)
    speed = (cov @ (start + X.T @ z))[1]
    assert abs(found.mean[-1, 1] - speed) < 0.01 * cov[1, 1] ** 0.5
    np.testing.assert_allclose(found.cov[-1, 1, 1], cov[1, 1], rtol=0.01)
