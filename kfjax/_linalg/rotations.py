"""Arithmetic of single unit quaternions, in Hamilton's convention and the order x y z w.

Near zero rotation the closed forms are 0 / 0, so power series take over. Neither branch ever sees
an argument that is bad for it, which keeps derivatives of every order finite.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

_TERMS = {4: 5, 8: 9}  # the number of terms of a series, by the bytes of a float


def cross(a: Array, b: Array) -> Array:
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def multiply(a: Array, b: Array) -> Array:
    (u, s), (v, t) = (a[:3], a[3]), (b[:3], b[3])
    return jnp.append(s * v + t * u + cross(u, v), s * t - (u * v).sum())


def conjugate(q: Array) -> Array:
    return jnp.append(-q[:3], q[3])


def normalize(q: Array) -> Array:
    return q * lax.rsqrt((q * q).sum())


def rotate(q: Array, v: Array) -> Array:
    turn = cross(q[:3], v) * (2 / (q * q).sum())
    return v + q[3] * turn + cross(q[:3], turn)


def _series(x: Array, coefficients: list[float]) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def sinc_and_cosine(square: Array) -> tuple[Array, Array]:
    """Return sin(h) / h and cos h, given h²."""
    small, terms = square < 0.25, range(_TERMS[square.dtype.itemsize])
    near, h = jnp.where(small, -square, 0), jnp.sqrt(jnp.where(small, 1, square))
    sinc = _series(near, [1 / math.factorial(2 * k + 1) for k in terms])
    cosine = _series(near, [1 / math.factorial(2 * k) for k in terms])
    return jnp.where(small, sinc, jnp.sin(h) / h), jnp.where(small, cosine, jnp.cos(h))


def from_rotvec(v: Array) -> Array:
    """Return the quaternion (v sin(h) / 2h, cos h) of a rotation vector v, where h = |v| / 2."""
    sinc, cosine = sinc_and_cosine((v * v).sum() / 4)
    return jnp.append(v * (sinc / 2), cosine)


def to_rotvec(q: Array) -> Array:
    """Return the rotation vector 2 v arctan(|v| / w) / |v| of ±q = (v, w), signed so that w ≥ 0."""
    q = jnp.where(q[3] < 0, -q, q)
    v, w, square = q[:3], q[3], (q[:3] * q[:3]).sum()
    small = square < 0.01 * w * w
    cosine, s = jnp.where(small, w, 1), jnp.sqrt(jnp.where(small, 1, square))
    near = jnp.where(small, -square, 0) / (cosine * cosine)
    series = _series(near, [1 / (2 * k + 1) for k in range(_TERMS[q.dtype.itemsize])])
    return v * (2 * jnp.where(small, series / cosine, jnp.arctan2(s, w) / s))


def to_matrix(q: Array) -> Array:
    return jnp.stack([rotate(q, axis) for axis in jnp.eye(3, dtype=q.dtype)], 1)


def from_matrix(M: Array) -> Array:
    """Return a unit quaternion q = (x, y, z, w) of a rotation matrix M, by Shepperd's method.

    Of q and −q, it is the one whose entry of largest magnitude is positive.
    """
    trace, axis = jnp.trace(M), jnp.stack([M[i - 1, i - 2] - M[i - 2, i - 1] for i in range(3)])
    vectors = M + M.T + (1 - trace) * jnp.eye(3, dtype=M.dtype)
    outer = jnp.vstack([jnp.column_stack([vectors, axis]), jnp.append(axis, 1 + trace)])
    best, largest = outer[0], outer[0, 0]
    for k in range(1, 4):
        best = jnp.where(outer[k, k] > largest, outer[k], best)
        largest = jnp.maximum(outer[k, k], largest)
    return normalize(best)
