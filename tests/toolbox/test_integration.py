"""`discretize_nonlinear` against SciPy's integration of the state, F and Q."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close, scaled_error, slope
from scipy.integrate import solve_ivp

import kfjax

FQ, X = np.array([[0.0], [1.0]]), np.array([2.0, 0.5])


def pendulum(x, drag=0.1):
    return jnp.array([x[1], -jnp.sin(x[0]) - drag * x[1]])


def with_scipy(x, dt, drag=0.1, density=0.3):
    def rates(_, y):
        (angle, speed), F, Q = y[:2], y[2:6].reshape(2, 2), y[6:].reshape(2, 2)
        A = np.array([[0, 1], [-np.cos(angle), -drag]])
        noise = A @ Q + Q @ A.T + density * FQ @ FQ.T
        return [speed, -np.sin(angle) - drag * speed, *(A @ F).flat, *noise.flat]

    start = [*x, *np.eye(2).flat, *np.zeros(4)]
    y = solve_ivp(rates, (0, dt), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return y[:2], y[2:6].reshape(2, 2), y[6:].reshape(2, 2)


def test_each_gap_of_a_batch_gets_the_steps_that_it_needs():
    gaps = [0.0, 0.01, 1.0, 30.0]
    found = kfjax.discretize_nonlinear(pendulum, X, gaps, Fq=FQ, density=0.3, max_step=0.05)
    assert_close(found, list(map(np.stack, zip(*(with_scipy(X, dt) for dt in gaps)))), 2e-4)
    assert scaled_error(found.Q[1], with_scipy(X, 0.01)[2]) < 1e-5


def test_one_step_gives_the_exact_noise_of_a_constant_acceleration():
    found = kfjax.discretize_nonlinear(
        lambda x: jnp.append(x[1:], 0), np.zeros(3), 2.0, Fq=np.eye(3)[:, 2:], density=1.0
    )
    assert_close(found.Q, np.array([[8 / 5, 2, 4 / 3], [2, 8 / 3, 2], [4 / 3, 2, 2]]), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [{"max_step": 0.02}, {"substeps": 150}])
def test_gradients_reach_what_the_function_closes_over(x64, steps):
    def ours(x, dt, drag, density, power):
        found = kfjax.discretize_nonlinear(
            lambda x: pendulum(x, drag**power), x, dt, Fq=FQ, density=density, **steps
        )
        return sum(x.sum() for x in jax.tree.leaves(found))

    point = X, 3.01, 0.1, 0.3
    gradient = jax.jit(jax.grad(ours, range(4)))(*point, 1)
    for direction in np.eye(5):
        direction = direction[:2], *direction[2:]
        expected = slope(lambda p: sum(map(np.sum, with_scipy(*p))), point, direction, 1e-5)
        assert sum(map(np.vdot, gradient, direction)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": -1.0, "density": np.eye(2)}, "dt must not be negative"),
        ({"dt": 1.0, "max_step": 0.0}, "max_step must be positive"),
        ({"dt": 1e9, "max_step": 1.0}, "dt must be at most 1,048,576 max_step"),
        ({"dt": 1e3, "max_step": 10.0}, "steps are too long"),
        ({"dt": 1.0, "Fq": FQ}, "without a density"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        kfjax.discretize_nonlinear(jnp.negative, X, **options)
