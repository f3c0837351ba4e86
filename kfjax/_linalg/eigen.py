"""The eigendecomposition of one symmetric matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._compiler import sizes
from kfjax._linalg.matrices import diagonal, identity, matmul, sandwich


def eigh(A: Array) -> tuple[Array, Array]:
    """Return a symmetric A's descending eigenvalues and column eigenvectors, with no derivative."""
    A = lax.stop_gradient(A)
    values, U = _jacobi(A) if len(A) <= sizes.ELEMENTWISE else jnp.linalg.eigh(A)
    index = jnp.arange(len(A))
    ahead = (values > values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    order = (ahead.sum(1)[:, None] == index).astype(A.dtype)
    # Fix the signs by the product with a vector that is unlikely to be orthogonal to any of them.
    signs = jnp.where(matmul(jnp.exp(-index.astype(A.dtype) / 3), U) < 0, -1, 1)
    return matmul(values, order), matmul(U * signs.astype(A.dtype), order)


@jax.jit
def _jacobi(A: Array) -> tuple[Array, Array]:
    """Return unsorted eigenvalues and eigenvectors, by Jacobi's method in round-robin order.

    Each round rotates the pairs of rows (0, 1), (2, 3), ... and then permutes the rows into new
    pairs.
    """
    n = len(A)
    even = n + n % 2
    seats = np.arange(even)
    circle = np.concatenate([seats[2::2], seats[:0:-2]])
    seats[circle] = np.roll(circle, 1)  # A round robin: every pair meets once in even - 1 rounds.
    reseat, partner = jnp.asarray(np.eye(even, dtype=A.dtype)[seats]), np.arange(even) ^ 1
    swap, second = jnp.asarray(np.eye(even, dtype=A.dtype)[partner]), np.arange(even) % 2 == 1

    def rotate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        A, U = carry
        gap = matmul(swap, diagonal(A)) - diagonal(A)
        twice = 2 * (A * swap).sum(0)
        span = abs(gap) + jnp.sqrt(gap**2 + twice**2)
        tangent = twice / jnp.where(span > jnp.finfo(A.dtype).eps ** 2, span, jnp.inf)
        tangent = jnp.where((gap > 0) | ((gap == 0) & second), -tangent, tangent)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        J = matmul(reseat, cosine[:, None] * (identity(A) + tangent[:, None] * swap))
        return (sandwich(J, A), matmul(U, J.T)), None

    padded = jnp.pad(A, (0, even - n))
    sweeps = 1 if even == 2 else 7 if A.dtype == jnp.float32 else 10
    (_, U), _ = lax.scan(rotate, (padded, identity(padded)), length=sweeps * (even - 1))
    U = U[:n, :n] / jnp.sqrt((U[:n, :n] ** 2).sum(0))
    return diagonal(sandwich(U.T, A)), U
