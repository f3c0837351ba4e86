import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from scipy.spatial.transform import Rotation

import kfjax
from kfjax import quaternion, spaces

ANGLES = [0, 1e-20, 1e-8, 1e-3, 0.19, 0.21, 0.99, 1.01, 2, np.pi - 1e-3, np.pi - 1e-6]


def rotvecs(seed):
    axes = np.random.default_rng(seed).normal(size=(20, len(ANGLES), 3))
    return (axes / np.linalg.norm(axes, axis=-1, keepdims=True) * np.c_[ANGLES]).reshape(-1, 3)


def same_sign(found, expected):
    return found * np.sign((found * expected).sum(-1, keepdims=True))


def test_all_functions_agree_with_scipy(dtype):
    v, tolerance = rotvecs(0), 8 * np.finfo(dtype).eps
    a, b = Rotation.from_rotvec(v), Rotation.from_rotvec(rotvecs(1)[::-1])
    p, q = a.as_quat(), b.as_quat()
    assert_close(quaternion.from_rotvec(v), p, tolerance)
    np.testing.assert_allclose(quaternion.to_rotvec(-p), v, rtol=tolerance, atol=1e-37)
    assert_close(quaternion.multiply(p, q), (a * b).as_quat(), tolerance)
    assert_close(same_sign(quaternion.inverse(p), a.inv().as_quat()), a.inv().as_quat(), tolerance)
    assert_close(quaternion.rotate(q, v), b.apply(v), tolerance)
    assert_close(quaternion.to_matrix(p), a.as_matrix(), tolerance)
    assert_close(same_sign(quaternion.from_matrix(a.as_matrix()), p), p, tolerance)


def test_half_turns():
    half = Rotation.from_rotvec(np.pi * np.vstack([np.eye(3), np.ones(3) / 3**0.5]))
    found = quaternion.to_rotvec(quaternion.from_matrix(half.as_matrix()))
    assert_close(same_sign(found, half.as_rotvec()), half.as_rotvec(), 1e-6)


def test_first_and_second_derivatives_at_zero():
    """exp(v) = (v / 2, 1 − |v|² / 8) to second order, and log undoes it."""

    def derivatives(function):
        return jax.jit(lambda v: (jax.jacrev(function)(v), jax.hessian(function)(v)))(jnp.zeros(3))

    curvature = np.concatenate([np.zeros((3, 3, 3)), -np.eye(3)[None] / 4])
    with jax.debug_nans():
        assert_close(derivatives(quaternion.from_rotvec), (np.eye(4, 3) / 2, curvature), 1e-7)
        both = derivatives(lambda v: quaternion.to_rotvec(quaternion.from_rotvec(v)))
    assert_close(both, (np.eye(3), np.zeros((3, 3, 3))), 1e-6)


def test_a_rotation_is_moved_in_the_body_frame():
    start, delta = Rotation.from_rotvec(rotvecs(2)), rotvecs(3)[::-1] * 0.99
    moved = spaces.Rotation().add(start.as_quat(), delta)
    assert_close(moved, (start * Rotation.from_rotvec(delta)).as_quat(), 1e-6)
    assert_close(spaces.Rotation().residual(-moved, start.as_quat()), delta, 1e-6)


def test_angles_wrap_to_the_half_open_interval():
    found = spaces.Angle().add(np.c_[[np.pi, -np.pi, 3, 100, 1e-10]], [0])
    expected = np.c_[[np.pi, np.pi, 3, 100 - 32 * np.pi, 1e-10]]
    np.testing.assert_allclose(found, expected, rtol=2e-5)


def test_a_product_works_part_by_part():
    inner = spaces.Product(spaces.Angle(), spaces.Vector(2))
    space = spaces.Product(spaces.Rotation(), inner)
    x = space.join([0, 0, 0, 1], inner.join(3, [[1, 2], [3, 4]]))
    delta = np.array([0, 0, 1, 1, 1, 1.0])
    attitude, rest = space.split(moved := space.add(x, delta))
    assert (space.size, space.dim) == (7, 6) and hash(space) == hash(spaces.Product(*space.spaces))
    assert_close(attitude[1], np.array([0, 0, np.sin(0.5), np.cos(0.5)]), 1e-6)
    assert_close(rest[1], np.array([4 - 2 * np.pi, 4, 5]), 1e-6)
    assert_close(space.residual(moved, x)[0], delta, 1e-6)


BAD = {
    r"q must be .* unit length.*index 1": lambda: quaternion.inverse([[0, 0, 0, 1], [0, 0, 0, 2]]),
    r"q must have shape \(\.\.\., 4\)": lambda: quaternion.to_matrix([0, 0, 1]),
    r"reflection": lambda: quaternion.from_matrix(np.diag([1, 1, -1])),
    r"delta must have shape": lambda: spaces.Rotation().add([0, 0, 0, 1], np.zeros(4)),
    r"has 2 parts": lambda: spaces.Product(spaces.Angle(), spaces.Angle()).join(1.0),
    r"spaces\[0\] must be a hashable": lambda: spaces.Product(spaces.Rotation),
    r"space must be a hashable": lambda: kfjax.Extended(space="SO3"),
}


@pytest.mark.parametrize("message", BAD)
def test_errors_name_their_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
