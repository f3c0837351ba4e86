"""Products, factorizations and solves for the matrices of one batch element.

They are written with masks in place of triangular index ranges. For small matrices the compiler
drops the masked arithmetic, and for larger matrices the loop body keeps its shape.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kfjax._compiler import fast_path, sizes
from kfjax._compiler.iteration import sweep
from kfjax._linalg.blocks import keeps_digits, solve_lower, try_cholesky
from kfjax._linalg.floats import inverse, ratio
from kfjax._linalg.sparse import Sparse

Matrix = Array | Sparse


class Factor(NamedTuple):
    """A symmetric matrix in the factored form columns · diag(weights) · columnsᵀ."""

    columns: Array
    weights: Array


def matmul(*factors: Any) -> Array:
    """Return the product of the factors from left to right, in full precision on every device."""
    if isinstance(factors[0], Sparse):
        return matmul(factors[0].times(factors[1]), *factors[2:])
    return reduce(lambda a, b: jnp.matmul(a, b, precision=lax.Precision.HIGHEST), factors)


def matvec(A: Array, x: Array) -> Array:
    """Return A x, for matrices and vectors with leading axes that broadcast."""
    if A.shape[-1] > sizes.ELEMENTWISE:
        return jnp.einsum("...ij,...j->...i", A, x, precision=lax.Precision.HIGHEST)
    return reduce(jnp.add, (A[..., k] * x[..., k, None] for k in range(A.shape[-1])))


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)


def diagonal(A: Array) -> Array:
    return lax.slice(A.ravel(), [0], [A.size], [len(A) + 1])


@jax.jit
def with_diagonal(A: Array, values: Array | float) -> Array:
    return jnp.where(jnp.eye(len(A), dtype=bool), values, A)


@jax.jit
def mirror(A: Array) -> Array:
    """Return the symmetric matrix that has A's lower triangle. A's upper triangle is ignored."""
    return jnp.where(jnp.tri(len(A), dtype=bool), A, A.T)


def sandwich(A: Matrix, P: Array) -> Array:
    """Return A P Aᵀ, exactly symmetric."""
    return mirror(A.times(A.times(P).T) if isinstance(A, Sparse) else matmul(A, P, A.T))


def transform_rows(A: Array, start: int, J: Array) -> Array:
    """Return A with the len(J) rows from `start` on multiplied from the left by the square J."""
    stop = start + len(J)
    return jnp.concatenate([A[:start], matmul(J, A[start:stop]), A[stop:]])


def gram(factor: Factor) -> Array:
    """Return columns · diag(weights) · columnsᵀ, exactly symmetric."""
    return mirror(matmul(factor.columns * factor.weights, factor.columns.T))


def joined(*factors: Factor) -> Factor:
    """Return a factor of the sum of the factors' matrices, with their columns side by side."""
    return Factor(*map(jnp.hstack, zip(*factors)))


@jax.jit
def ldl(A: Array, floors: Array | None = None) -> Factor:
    """Return `Factor(L, d)` with A = L diag(d) Lᵀ, where L is unit lower triangular.

    A pivot that doesn't exceed its entry of `floors`, or 0 by default, stays in d but eliminates
    nothing: L is zero below it.
    """
    if len(A) <= sizes.ELEMENTWISE:
        return _eliminated(A, floors)
    factor, definite = _by_cholesky(A)
    above = definite & (factor.weights > (0 if floors is None else floors)).all()
    return fast_path(above, factor, _eliminated, A, floors)


def quick_ldl(A: Array) -> tuple[Factor, Array]:
    """Return `Factor(L, d)` with A = L diag(d) Lᵀ by a fast method, and whether it is accurate.

    It is accurate if A is positive definite, and each dᵢ is at least Aᵢᵢ / `MOST_LOSS` and doesn't
    underflow. Otherwise d is all ones, and the factor is meaningless.
    """
    (L, d), accurate = _by_cholesky(A) if len(A) > sizes.SCALAR else (_eliminated(A, None), True)
    accurate &= keeps_digits(d, diagonal(A))
    return Factor(L, jnp.where(accurate, d, 1)), accurate


def _by_cholesky(A: Array) -> tuple[Factor, Array]:
    """Return the LDLᵀ factor by way of Cholesky's, and whether A is positive definite."""
    roots = diagonal(C := try_cholesky(A))
    return Factor(with_diagonal(C * inverse(roots), 1), roots**2), roots[-1] > 0


def _eliminated(A: Array, floors: Array | None) -> Factor:
    """Return the LDLᵀ factor of A by Gaussian elimination, one column at a time.

    L is zero below a pivot that doesn't exceed its entry of `floors`, or 0 if that is None.
    """
    index = jnp.arange(len(A))

    def eliminate(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        column = rest[:, j]
        pivot = column[j] if floors is None else jnp.where(column[j] > floors[j], column[j], 0)
        below = jnp.where(index > j, ratio(column, pivot), 0)
        return rest - jnp.outer(below, column), (below, column[j])

    _, (columns, pivots) = sweep(eliminate, A, len(A))
    return Factor(with_diagonal(columns.T, 1), pivots)


def definite_ldl(A: Array) -> Factor:
    """Return the LDLᵀ factor of a definite matrix. For any other, some pivot is ≤ 0 or NaN."""
    if len(A) <= sizes.ELEMENTWISE:
        return ldl(A)
    C = jnp.linalg.cholesky(A)
    return Factor(with_diagonal(C / diagonal(C), 1), diagonal(C) ** 2)


@jax.jit
def solve_unit_lower(L: Array, B: Array) -> Array:
    """Return L⁻¹ B for a unit lower triangular L, and a vector or matrix B."""
    if len(L) > sizes.SCALAR or B.size > sizes.ENTRIES:
        return solve_lower(L, B, unit_diagonal=True)
    index = jnp.arange(len(L))

    def substitute(X: Array, j: Array) -> tuple[Array, None]:
        below = jnp.where(index > j, L[:, j], 0)
        return X - jnp.outer(below, X[j]).reshape(X.shape), None

    return sweep(substitute, B, len(L))[0]


def divide_by_unit_lower(B: Array, L: Array) -> Array:
    """Return B L⁻¹ for a unit lower triangular L."""
    if len(L) > sizes.SCALAR:
        return solve_lower(L, B.T, unit_diagonal=True, transpose_a=True).T
    return solve_unit_lower(L.T[::-1, ::-1], B.T[::-1])[::-1].T


@jax.jit
def solve(A: Array, B: Array) -> Array:
    """Return A⁻¹ B for an invertible A and a matrix B, by elimination with partial pivoting."""
    n = len(A)
    if n > sizes.ELEMENTWISE:
        return jnp.linalg.solve(A, B)
    index = jnp.arange(n)

    def eliminate(M: Array, j: Array) -> tuple[Array, None]:
        candidates = jnp.where(index >= j, abs(M[:, j]), -1)
        best = jnp.where(candidates == candidates.max(), index, j).max()
        is_best, is_j = (index == best)[:, None], (index == j)[:, None]
        pivot_row = jnp.where(is_best, M, 0).sum(0)
        pivot_row /= pivot_row[j]
        M = jnp.where(is_best, M[j], M)
        return jnp.where(is_j, pivot_row, M - jnp.outer(M[:, j], pivot_row)), None

    return sweep(eliminate, jnp.hstack([A, B]), n)[0][:, n:]
