import jax
import numpy as np
import pytest
from references import assert_close
from scipy.linalg import expm

import kfjax

DT = 2.0
STRAIGHT = np.eye(4, k=2)
SPIN = np.kron([[0, 0], [0, 1]], [[0, -1], [1, 0]])


def exact(rate):
    """The step's matrix, and its first two derivatives by the rate, from one exponential."""
    blocks = np.kron(np.eye(3), STRAIGHT + rate * SPIN) + np.kron(np.eye(3, k=1), SPIN)
    F, first, half_second = np.hsplit(expm(blocks * DT)[:4], 3)
    return F, first, 2 * half_second


def turn(x):
    return kfjax.coordinated_turn(x, DT)


def test_the_value_and_two_derivatives_hold_at_every_rate():
    rates = np.float32([0, 1e-30, -1e-8, 1e-4, -0.01, 0.499, 0.501, -2, np.pi])
    start = np.array([1, -2, 3, 0.5])
    states = np.float32([[*start, rate] for rate in rates])
    derivatives = jax.vmap(lambda x: (turn(x), jax.jacrev(turn)(x), jax.hessian(turn)(x)))
    for rate, value, jacobian, hessian in zip(rates, *map(np.array, jax.jit(derivatives)(states))):
        F, first, second = exact(float(rate))
        assert_close(value, np.append(F @ start, rate), 1e-6)
        assert_close(jacobian, np.vstack([np.column_stack([F, first @ start]), np.eye(5)[4]]), 1e-6)
        assert_close(hessian[:4, 4], np.column_stack([first, second @ start]), 2e-6)


@pytest.mark.parametrize("method", [kfjax.Extended(), kfjax.Unscented()])
def test_a_native_filter_finds_the_rate_from_a_start_at_zero(method):
    angles = 0.1 * DT * np.arange(1, 31)
    z = 100 * np.column_stack([np.sin(angles), 1 - np.cos(angles)])
    model = kfjax.NonlinearModel(turn, 1e-6 * np.eye(5), lambda x: x[:2], np.eye(2))
    initial = kfjax.Gaussian([0, 0, 10, 0, 0], np.diag([1, 1, 1, 1, 0.01]))
    lowered = jax.jit(lambda z: kfjax.run_filter(model, initial, z, method=method)).lower(z)
    assert "custom_call @kfjax_" in lowered.as_text()
    assert abs(lowered.compile()(z).filtered.mean[-1, 4] - 0.1) < 1e-3


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 5\) .* v₂, ω"):
        turn(np.zeros(4))
    with pytest.raises(ValueError, match="dt must be finite.* index 1"):
        kfjax.coordinated_turn(np.zeros(5), [1, np.nan])
