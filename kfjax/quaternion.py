"""Rotations as unit quaternions (..., 4), in Hamilton's convention and SciPy's order x y z w.

q and −q are the same rotation. A quaternion whose length is more than 1% from 1 is a bad value.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._linalg import identity, matmul, rotations

__all__ = [
    "from_matrix",
    "from_rotvec",
    "inverse",
    "multiply",
    "rotate",
    "to_matrix",
    "to_rotvec",
]

_TOLERANCE = 0.02  # on the squared length, which admits numbers typed with two digits


def multiply(
    a: Float[ArrayLike, "*batch 4"], b: Float[ArrayLike, "*batch 4"]
) -> Float[Array, "*batch 4"]:
    """Return the product a ⊗ b (..., 4) of unit quaternions x y z w: rotate by b, and then by a.

    Example:
        >>> kfjax.quaternion.multiply([1, 0, 0, 0], [0, 1, 0, 0]).tolist()
        [0.0, 0.0, 1.0, 0.0]
    """
    return _evaluate(rotations.multiply, a=(a, 4), b=(b, 4))


def inverse(q: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 4"]:
    """Return the conjugate (..., 4) of the unit quaternion q, ordered x y z w, which undoes q.

    Example:
        >>> kfjax.quaternion.inverse([0.5, 0.5, 0.5, 0.5]).tolist()
        [-0.5, -0.5, -0.5, 0.5]
    """
    return _evaluate(rotations.conjugate, q=(q, 4))


def rotate(
    q: Float[ArrayLike, "*batch 4"], v: Float[ArrayLike, "*batch 3"]
) -> Float[Array, "*batch 3"]:
    """Rotate the vector v (..., 3) by the unit quaternion q, ordered x y z w.

    An attitude q maps the body frame to the world frame.

    Example:
        >>> kfjax.quaternion.rotate([0.5, 0.5, 0.5, 0.5], [1, 2, 3]).tolist()
        [3.0, 1.0, 2.0]
    """
    return _evaluate(rotations.rotate, q=(q, 4), v=(v, 3))


def from_rotvec(rotvec: Float[ArrayLike, "*batch 3"]) -> Float[Array, "*batch 4"]:
    """Return the quaternion x y z w that rotates about `rotvec`, by its length in radians.

    Example:
        >>> kfjax.quaternion.from_rotvec([0, 0, 0]).tolist()
        [0.0, 0.0, 0.0, 1.0]
    """
    return _evaluate(rotations.from_rotvec, rotvec=(rotvec, 3))


def to_rotvec(q: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 3"]:
    """Return the axis (..., 3) of the unit quaternion q (x y z w) times its angle, from 0 to π.

    Example:
        >>> round(float(kfjax.quaternion.to_rotvec([0, 0, 1, 0])[2]), 4)
        3.1416
    """
    return _evaluate(rotations.to_rotvec, q=(q, 4))


def from_matrix(matrix: Float[ArrayLike, "*batch 3 3"]) -> Float[Array, "*batch 4"]:
    """Return the unit quaternion (..., 4), ordered x y z w, of a rotation matrix (..., 3, 3).

    Of q and −q, the result is the one whose entry of largest magnitude is positive.

    Example:
        >>> kfjax.quaternion.from_matrix(np.eye(3)).tolist()
        [0.0, 0.0, 0.0, 1.0]
    """
    matrix = checks.square("matrix", matrix, 3, "a rotation in space")
    return evaluate(_from_matrix, 4, {"matrix": (matrix, 2)})


def to_matrix(q: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 3 3"]:
    """Return the rotation matrix (..., 3, 3) of the unit quaternion q, ordered x y z w.

    Its product with v is `rotate(q, v)`.

    Example:
        >>> kfjax.quaternion.to_matrix([0.5, 0.5, 0.5, 0.5]).tolist()
        [[0.0, 0.0, 1.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """
    return _evaluate(rotations.to_matrix, q=(q, 4))


def checked_unit(faults: Faults, name: str, q: Array) -> Array:
    problem = "must be finite, and a quaternion of unit length, ordered x y z w"
    faults.require(abs((q * q).sum() - 1) <= _TOLERANCE, f"{name} {problem}")
    return q


def _evaluate(function: Callable[..., Array], **given: tuple[Any, int]) -> Array:
    """Validate the arguments, and return `function` of them in order, mapped over the batch.

    Each is given as name=(value, length): a finite vector for a length of 3, and a unit quaternion
    for 4.
    """
    kinds = {3: "a vector in space", 4: "a quaternion"}
    operands = {k: (checks.vector(k, x, size, kinds[size]), 1) for k, (x, size) in given.items()}
    return evaluate(_apply, 4, operands, function=function, names=tuple(given))


def _apply(faults: Faults, *args: Array, function: Any, names: tuple[str, ...]) -> Array:
    for name, x in zip(names, args):
        checked_unit(faults, name, x) if len(x) == 4 else faults.finite(name, x)
    return function(*args)


def _from_matrix(faults: Faults, M: Array) -> Array:
    orthogonal = abs(matmul(faults.finite("matrix", M), M.T) - identity(M)) <= _TOLERANCE
    proper = jnp.sum(rotations.cross(M[0], M[1]) * M[2]) > 0
    faults.require(orthogonal & proper, "matrix is no rotation: not orthogonal, or a reflection")
    return rotations.from_matrix(M)
