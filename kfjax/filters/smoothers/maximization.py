"""The M-step of EM: the regressions that the E-step's statistics call for."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._calls.types import Diagonal
from kfjax._compiler import map_members
from kfjax._linalg import (
    Factor,
    divide_by_unit_lower,
    gram,
    identity,
    matmul,
    matvec,
    ratio,
    semidefinite,
    solve_unit_lower,
)


def maximize(
    A: Any, noise: Any, offset: Any, S: Array, centres: Array, learn: Sequence[bool]
) -> tuple[Any, ...]:
    """Take EM's M-step for y = A x + offset + noise: return the new A, noise covariance and offset.

    The residual is y − A x − offset at the old values. Tracks (the series of a batch) that share a
    parameter are pooled for it.

    Args:
        S: Each track's sum over time of E[w wᵀ], for w = (residual, x − centre, 1).
        centres: The point subtracted from each track's x to limit rounding errors. S is first
            recentred at zero, or at the mean centre if one regression finds both A and the offset.
        learn: Whether to fit A, the noise and the offset. The others are returned as they are.
    """
    joint = learn[0] and learn[2] and offset.shape[:-1] == A.shape[:-2]
    common = jnp.zeros_like(A[..., 0, :])
    if joint:
        rows, batch = centres[..., None, :], A.shape[:-2]
        common = (_pooled(rows, batch) / _pooled(jnp.ones_like(rows), batch))[..., 0, :]
    places = [(0, 0)] * (centres.ndim - 1) + [(S.shape[-1] - A.shape[-1] - 1, 1)]
    moved = jnp.pad(centres - common, places)
    if isinstance(noise, Diagonal):
        moved = moved[..., None, :]
    cross = moved[..., None] * (S[..., -1, :] + S[..., -1:, -1] * moved / 2)[..., None, :]
    new_A, noise, offset = _maximize(A, noise, offset, S + (cross + cross.mT), learn)
    return new_A, noise, offset - matvec(new_A - A, common) if joint else offset


def _maximize(A: Any, noise: Any, offset: Any, S: Array, learn: Sequence[bool]) -> tuple[Any, ...]:
    """Return the A, noise covariance and offset of y = A x + offset + noise after EM's M-step.

    S is the sum over time of E[w wᵀ] for w = (y − A x − offset, x, 1). `learn` says which of the
    three are fitted.
    """
    if isinstance(noise, Diagonal):  # Treat the rows as a batch of scalar equations.
        each = (
            A[..., None, :],
            noise.variances[..., None, None],
            None if offset is None else offset[..., None],
        )
        A, noise, offset = _maximize(*each, S, learn)
        return A[..., 0, :], Diagonal(noise[..., 0, 0]), None if offset is None else offset[..., 0]
    batches = {A.shape[:-2], noise.shape[:-2], *([] if offset is None else [offset.shape[:-1]])}
    given = A, noise, offset, _pooled(S, batch := np.broadcast_shapes(*batches))
    if len(batches) > 1:
        return _one_by_one(learn, *given)
    ranks = [len(batch)] * len(jax.tree.leaves(given))
    return map_members(partial(_one_by_one, learn), given, ranks, S.shape[-1])


def _one_by_one(learn: Sequence[bool], A: Array, noise: Array, offset: Any, S: Array) -> Any:
    """Return EM's new A, noise covariance and offset for y = A x + offset + noise, fitted in turn.

    `learn` says which are fitted, and S is Σ E[w wᵀ] for w = (y − A x − offset, x, 1). If A and the
    offset are both fitted and have the same batch shape, one regression finds both.
    """
    p, offsets = noise.shape[-1], () if offset is None else offset.shape[:-1]
    joint = learn[0] and learn[2] and offsets == A.shape[:-2]
    if learn[0]:
        regressors = slice(p, None if joint else -1)
        change = _regress(
            S[..., :p, regressors], S[..., regressors, regressors], noise, A.shape[:-2]
        )
        A, S = A + change[..., : A.shape[-1]], _each(_changed, S, change)
        offset = offset + change[..., -1] if joint else offset
    if learn[1]:
        squares, count = (_pooled(x, noise.shape[:-2]) for x in (S[..., :p, :p], S[..., -1:, -1:]))
        noise = jnp.where((count > 0) & jnp.isfinite(noise), ratio(squares, count), noise)
    if learn[2] and not joint:
        offset += _regress(S[..., :p, -1:], S[..., -1:, -1:], noise, offsets)[..., 0]
    return A, noise, offset


def _regress(cross: Array, squares: Array, noise: Array, batch: tuple[int, ...]) -> Array:
    """Solve the normal equations C · squares = cross for coefficients C of batch shape `batch`.

    The batch elements that share C are pooled. If each has its own covariance `noise`, they are
    weighted by its inverse, as in generalized least squares.
    """
    if np.prod(np.broadcast_shapes(noise.shape[:-2], batch)) == np.prod(batch):
        return _each(_divide, _pooled(cross, batch), _pooled(squares, batch))

    # The pooled elements have different noises, which calls for generalized least squares.
    exact = _pooled(jnp.broadcast_to(noise == 0, (*cross.shape[:-1], noise.shape[-1])), batch) > 0
    free = ~jnp.diagonal(exact, 0, -2, -1)[..., None]
    right, system = _each(_weighted, cross, squares, noise, free)
    solved = _each(_divide, _pooled(right, batch), _pooled(system, batch))
    return solved.reshape(*batch, *cross.shape[-2:])


def _weighted(cross: Array, squares: Array, noise: Array, free: Array) -> tuple[Array, Array]:
    """Return vec(W cross) as a row, and W ⊗ squares, for W = noise⁻¹.

    They are the right side and matrix of the equations W C squares = W cross, with the unknown C
    flattened by rows. W's row and column are zeroed for each row of C that isn't `free` (p, 1), so
    that this row of the solution is zero.
    """
    W = jnp.where(free, _divide(identity(noise), jnp.where(jnp.isfinite(noise), noise, 0)), 0)
    return matmul(W, cross).reshape(1, -1), jnp.kron(jnp.where(free.T, W, 0), squares)


def _divide(B: Array, P: Array) -> Array:
    """Return B P⁻¹ for a semidefinite P, with a column of 0 for each zero variance in P.

    If P is otherwise singular, its variances are first enlarged by the fraction 4 n ε.
    """
    L, d = semidefinite.factor(P)
    return divide_by_unit_lower(ratio(solve_unit_lower(L, B.T).T, d), L)


def _changed(S: Array, change: Array) -> Array:
    """Return S = Σ E[w wᵀ], for w = (e, regressors), with e replaced by e − change · regressors.

    e is a regression's residual, and `change` (p, k) is what is added to the coefficients of its
    first k regressors. Working on a factor keeps S semidefinite.
    """
    (L, d), p = semidefinite.factor(S), len(change)
    return gram(Factor(jnp.vstack([L[:p] - matmul(change, L[p:][: change.shape[1]]), L[p:]]), d))


def _pooled(x: Array, batch: tuple[int, ...]) -> Array:
    """Sum a batch of matrices down to the batch shape `batch`, over the axes that it broadcasts."""
    x = x.sum(tuple(range(x.ndim - 2 - len(batch))))
    return x.sum(tuple(axis for axis, size in enumerate(batch) if size == 1), keepdims=True)


def _each(function: Callable[..., Any], *matrices: Array) -> Any:
    """Map a function of single matrices over their batch axes."""
    size = max(max(x.shape[-2:]) for x in matrices)
    return map_members(function, matrices, [x.ndim - 2 for x in matrices], size)
