"""Factorizations and solves, with the results that LAPACK gives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from kfjax._compiler.iteration import sweep


def _on_matrices(function: Callable[..., Any], *args: Array, axes: int = 2) -> Any:
    for _ in range(args[0].ndim - axes):
        function = jax.vmap(function)
    return function(*args)


def _cholesky(A: Array) -> Array:
    index = jnp.arange(len(A))

    def eliminate(rest: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        column = jnp.where(index >= j, rest[j], 0)
        root = jnp.sqrt(column[j])
        row = jnp.where(index == j, root, column / root)  # The quotient is NaN for an infinity.
        return rest - jnp.outer(row, row), (row, column[j] > 0)

    _, (rows, positive) = sweep(eliminate, A.T, len(A))
    return jnp.where(positive.all(), rows.T, jnp.nan)


def _triangular_solve(
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        A, lower = A.T, not lower
    index, n = jnp.arange(len(A)), len(A)

    def substitute(X: Array, k: Any) -> tuple[Array, None]:
        j = k if lower else n - 1 - k
        row = X[j] if unit_diagonal else X[j] / A[j, j]
        later = (index > j if lower else index < j)[:, None]
        return jnp.where(
            later, X - jnp.outer(A[:, j], row), jnp.where(index[:, None] == j, row, X)
        ), None

    X = sweep(substitute, B if left_side else B.T, n)[0]
    return X if left_side else X.T


def _swap(x: Array, j: Any, k: Array) -> Array:
    """x with its rows j and k exchanged."""
    index = jnp.arange(len(x)).reshape(-1, *[1] * (x.ndim - 1))
    other = jnp.where(index == k, x, 0).sum(0, dtype=x.dtype)
    return jnp.where(index == j, other, jnp.where(index == k, x[j], x))


def _lu(A: Array) -> tuple[Array, Array, Array]:
    rows, columns = jnp.arange(len(A), dtype=jnp.int32), jnp.arange(A.shape[1])

    def eliminate(carry: tuple[Array, Array], j: Any) -> tuple[tuple[Array, Array], Array]:
        M, order = carry
        best = lax.argmax(jnp.where(rows >= j, abs(M[:, j]), -1), 0, jnp.int32)
        M, below = _swap(M, j, best), (rows > j)[:, None]
        factors = (M[:, j] / jnp.where(M[j, j] == 0, 1, M[j, j]))[:, None]
        rest = jnp.where(below & (columns > j), M - factors * M[j], M)
        return (jnp.where(below & (columns == j), factors, rest), _swap(order, j, best)), best

    (M, order), pivots = sweep(eliminate, (A, rows), min(A.shape))
    return M, pivots, order


def _permutation(pivots: Array, permutation_size: int) -> Array:
    start = jnp.arange(permutation_size, dtype=pivots.dtype)
    return sweep(lambda order, j: (_swap(order, j, pivots[j]), None), start, len(pivots))[0]


def _linear_solve(*args: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    consts = args[first : first + const_lengths.solve]
    return jaxpr_as_fun(jaxprs.solve)(*consts, *args[sum(const_lengths) :])


def _reflect(v: Array, tau: Array, M: Array, j: Any) -> Array:
    """Return (I − τ v vᵀ) M, for a vector v that is zero before its entry j."""
    moved = (jnp.arange(len(M)) >= j)[:, None]
    # Adding −0 changes no number, so the compiler can leave those terms out.
    along = jnp.where(moved, v[:, None] * M, -0.0).sum(0)
    return jnp.where(moved, M - jnp.outer(v, tau * along), M)


def _length(x: Array, counted: Array) -> Array:
    """Return the norm of the counted entries, scaled by a power of two so that squares fit."""
    info, kind = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    exponents = lax.bitcast_convert_type(x, kind) & (2**info.nexp - 1 << info.nmant)
    top = 2**info.nexp - 2 << info.nmant
    largest = jnp.clip(
        jnp.where(counted, exponents, 0).max(), 1 << info.nmant, top - (1 << info.nmant)
    )
    unit, inverse = (lax.bitcast_convert_type(k, x.dtype) for k in (largest, top - largest))
    return unit * jnp.sqrt(jnp.where(counted, (x * inverse) ** 2, -0.0).sum())


def _qr(A: Array, *, full_matrices: bool, **_: Any) -> tuple[Array, Array]:
    """Householder's method, where each reflection takes its column to −sign(α) ‖x‖ times an axis.

    A column that is zero below its diagonal entry α is left as it is.
    """
    rows, columns, count = jnp.arange(len(A)), jnp.arange(A.shape[1]), min(A.shape)

    def eliminate(M: Array, j: Any) -> tuple[Array, tuple[Array, Array]]:
        x, alpha = M[:, j], M[j, j]
        idle = jnp.where(rows > j, x == 0, True).all()
        beta = jnp.where(idle, alpha, -jnp.copysign(_length(x, rows >= j), alpha))
        tau = jnp.where(idle, 0, (beta - alpha) / beta)
        v = jnp.where(rows == j, 1, x * jnp.where(idle, 0, 1 / (alpha - beta)))
        M = jnp.where(columns > j, _reflect(v, tau, M, j), M)
        return jnp.where((rows == j)[:, None] & (columns == j), beta, M), (v, tau)

    R, (vectors, taus) = sweep(eliminate, A, count)

    def accumulate(Q: Array, k: Any) -> tuple[Array, None]:
        j = count - 1 - k
        return jnp.where(jnp.arange(Q.shape[1]) >= j, _reflect(vectors[j], taus[j], Q, j), Q), None

    kept = len(A) if full_matrices else count
    return sweep(accumulate, jnp.eye(len(A), kept, dtype=A.dtype), count)[0], jnp.triu(R[:kept])


RULES: dict[str, Callable[..., Any]] = {
    "cholesky": partial(_on_matrices, _cholesky),
    "custom_linear_solve": _linear_solve,
    "lu": partial(_on_matrices, _lu),
    "lu_pivots_to_permutation": lambda x, **params: _on_matrices(
        partial(_permutation, **params), x, axes=1
    ),
    "qr": lambda A, **params: _on_matrices(partial(_qr, **params), A),
    "triangular_solve": lambda *args, **params: _on_matrices(
        partial(_triangular_solve, **params), *args
    ),
}
