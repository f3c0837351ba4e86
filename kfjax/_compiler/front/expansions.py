"""Primitives that native code has no rule for, in simpler ones. Each takes its parameters."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from kfjax._compiler import sizes
from kfjax._compiler.iteration import sweep

_LONGEST_SORT = 64
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6  # B₂ to B₁₄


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


def _first_extreme(extreme: Any, x: Array, *, axes: Any, index_dtype: Any) -> Array:
    """NaN is more extreme than any number."""
    (axis,) = axes
    found = (x == extreme(x, axis, keepdims=True)) | (x != x)
    index = lax.broadcasted_iota(index_dtype, x.shape, axis)
    return jnp.where(found, index, x.shape[axis] - 1).min(axis)


def _sort(*arrays: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Each element's place is the number that come before it, which suits only short arrays."""
    moved = [jnp.moveaxis(x, dimension, -1) for x in arrays]
    index = jnp.arange(moved[0].shape[-1], dtype=jnp.int32)
    before = index < index[:, None]
    for key in reversed(moved[:num_keys]):
        a, b = key[..., None, :], key[..., None]
        tied = (a == b) | ((a != a) & (b != b))
        before = jnp.where(tied, before, (a < b) | (b != b))
    places = before.sum(-1, dtype=jnp.int32)[..., None]
    sources = jnp.where(places == index, index[:, None], 0).sum(-2, dtype=jnp.int32)
    return [jnp.moveaxis(jnp.take_along_axis(x, sources, -1), -1, dimension) for x in moved]


def _tile(x: Array, *, reps: Any) -> Array:
    paired = [size for pair in zip(reps, x.shape) for size in pair]
    spread = lax.broadcast_in_dim(x, paired, range(1, len(paired), 2))
    return spread.reshape([count * size for count, size in zip(reps, x.shape)])


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _sin_pi(x: Array) -> Array:
    whole = jnp.round(x)
    return jnp.where(x == whole, 0 * x, _alternate(whole, jnp.sin(jnp.pi * (x - whole))))


def _cos_pi(x: Array) -> Array:
    whole = jnp.round(x)
    rest = 0.5 - abs(x - whole)
    return jnp.where(rest == 0, 0, _alternate(whole, jnp.sin(jnp.pi * rest)))


def _alternate(whole: Array, x: Array) -> Array:
    return jnp.where(jnp.round(whole / 2) == whole / 2, x, -x)


def _digamma(x: Array) -> Array:
    """By reflection, ψ(y) = ψ(y + 1) − 1 / y, and the asymptotic series."""
    steps, terms = (10, 7) if x.dtype.itemsize == 8 else (4, 4)
    y, rest = jnp.where(x < 0, 1 - x, x), x - jnp.round(x)
    far = y + steps
    series = [0, *(B / (2 * k) for k, B in enumerate(_BERNOULLI[:terms], 1))]
    psi = jnp.log(far) - 0.5 / far - _polynomial(far**-2, *series)  # type: ignore[arg-type]
    psi -= sum(1 / (y + k) for k in range(steps - 1, 0, -1)) + 1 / y
    reflected = jnp.where(rest == 0, jnp.nan, psi - jnp.pi / jnp.tan(jnp.pi * rest))
    return jnp.where(x < 0, reflected, psi)


RULES: dict[str, Callable[..., Any]] = {
    "argmax": partial(_first_extreme, jnp.max),
    "argmin": partial(_first_extreme, jnp.min),
    "cholesky": partial(_on_matrices, _cholesky),
    "cospi": _cos_pi,
    "custom_linear_solve": _linear_solve,
    "digamma": _digamma,
    "lu": partial(_on_matrices, _lu),
    "lu_pivots_to_permutation": lambda x, **params: _on_matrices(
        partial(_permutation, **params), x, axes=1
    ),
    "platform_index": lambda **_: jnp.int32(0),  # The reader of `cond` picks the branch.
    "polynomial": _polynomial,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions).reshape(new_sizes),
    "sinpi": _sin_pi,
    "sort": _sort,
    "tile": _tile,
    "triangular_solve": lambda *args, **params: _on_matrices(
        partial(_triangular_solve, **params), *args
    ),
}


def applies(eqn: Any) -> bool:
    if eqn.primitive is lax.reshape_p:
        return eqn.params["dimensions"] is not None
    if eqn.primitive is lax.sort_p:
        return bool(eqn.invars[0].aval.shape[eqn.params["dimension"]] <= _LONGEST_SORT)
    if eqn.primitive.name in ("cholesky", "triangular_solve"):
        # Native code has loops for one matrix that isn't read by entries.
        A, result = eqn.invars[0].aval, eqn.outvars[0].aval
        return bool(A.ndim > 2 or (A.shape[0] <= sizes.SCALAR and result.size <= sizes.ENTRIES))
    return eqn.primitive.name in RULES
