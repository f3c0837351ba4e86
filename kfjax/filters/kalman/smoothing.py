"""One step of the Rauch-Tung-Striebel smoother, from the filtered covariance P and the dynamics.

    G = P Fᵀ (F P Fᵀ + Q)⁻¹                    the smoother gain
    x ← x + G (x_following − F x)
    P ← G P_following Gᵀ + (P − G F P)

The gain and the last term come out of one orthogonalization, so nothing is inverted or subtracted,
and a singular prediction is no special case.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from kfjax._compiler import fast_path, in_double_precision, sizes
from kfjax._linalg import (
    MOST_LOSS,
    Factor,
    Matrix,
    diagonal,
    divide_by_unit_lower,
    epsilon,
    from_inside,
    gram,
    inverse,
    joined,
    matmul,
    quick_ldl,
    semidefinite,
    solve_unit_lower,
)
from kfjax._linalg.orthogonal import orthogonalize, quickly_if_accurate
from kfjax.filters.kalman.forms.bare import Compensated
from kfjax.filters.kalman.forms.ud import cancelling_product
from kfjax.filters.kalman.noise import noise_reaching


def predict_jointly(P: Compensated, F: Matrix, Q: Array) -> tuple[Compensated, Factor]:
    """Factor the joint covariance of the next state F x + N(0, Q) and the coordinates u of x = L u.

    P holds L and the variances of the independent u. Return the first n columns (2n, n) and pivots
    of the LDLᵀ factorization of Cov((next state, u)), and a factor of Cov(u | next state).
    """
    noise = semidefinite.exact_factor(from_inside(Q, noise_reaching(F, Q)))
    precisely = partial(in_double_precision, _by_reflections)
    return quickly_if_accurate(_by_elimination, precisely, noise, P, F)


def _by_elimination(
    noise: Factor, P: Compensated, F: Matrix
) -> tuple[tuple[Compensated, Factor], Array]:
    """Factor the joint covariance of y = F L u + N(0, Q) and u by way of the matrix Cov(y).

    P holds L and the variances of the independent u, and `noise` is a factor of Q. Return a pair,
    and whether it is accurate. The pair holds the first n columns (2n, n) and pivots of the LDLᵀ
    factorization of Cov((y, u)), and a factor of Cov(u | y). It is accurate if each pivot dᵢ of
    Cov(y) is positive and at least 1% of its variance, and some Qᵢᵢ ≥ 100 ε dᵢ.
    """
    moved, n = Factor(matmul(F, P.factor.columns), P.factor.weights), len(F)
    (L, d), accurate = quick_ldl(gram(moved) + (Q := gram(noise)))
    columns, weights = joined(moved, noise)
    basis = solve_unit_lower(L, columns)
    gain = (basis[:, :n] * moved.weights * inverse(d)[:, None]).T
    rest = Factor(np.eye(n, 2 * n, dtype=d.dtype) - matmul(gain, basis), weights)
    # Without any noise to speak of, nothing would make the chain forget its rounding errors.
    accurate &= (diagonal(Q) >= MOST_LOSS * epsilon(d) * d).any()
    return (Compensated.plain(Factor(jnp.vstack([L, gain]), d)), _refined(rest)), accurate


def _refined(rest: Factor) -> Factor:
    """Return `rest`, a factor (n, 2n) of C = Cov(u | y), with its cancelled columns recomputed.

    Here y = A u + noise, for independent u whose variances d are the first n weights. The first n
    columns are I − G A, for the gain G, which cancels where y almost determines uₖ. So where Cₖₖ <
    dₖ / 2, column k becomes the equal but accurate C[:, k] / dₖ. With over 6 states, that is
    skipped if all Cₖₖ ≥ ε dₖ.
    """
    (W, weights), n = rest, len(rest.columns)
    variances, d = matmul(W**2, weights), weights[:n]

    def recomputed() -> Array:
        own = jnp.where(2 * variances < d, gram(rest) * inverse(d), W[:, :n])
        return jnp.hstack([own, W[:, n:]])

    harmless = (variances >= epsilon(d) * d).all()
    return Factor(
        recomputed() if n <= sizes.SCALAR else fast_path(harmless, W, recomputed), weights
    )


def _by_reflections(noise: Factor, P: Compensated, F: Matrix) -> tuple[Compensated, Factor]:
    (L, d), n = P.whole(), len(F)
    columns, weights = joined(Factor(cancelling_product(F, L), d), noise)
    both = Factor(jnp.vstack([columns, np.eye(n, 2 * n, dtype=d.dtype)]), weights)
    triangle, rest, _ = orthogonalize(both, n)
    return Compensated.of(triangle), rest._replace(columns=rest.columns[n:])


def smoother_gain(P: Factor, F: Matrix, Q: Array) -> tuple[Array, Array]:
    """Return the smoother gain G = P Fᵀ (F P Fᵀ + Q)⁻¹, and P − G F P, which is Cov(x | next x)."""
    predicted, (columns, weights) = predict_jointly(Compensated.plain(P), F, Q)
    joint, n = predicted.factor.columns, len(Q)
    gain = matmul(P.columns, divide_by_unit_lower(joint[n:], joint[:n]))
    return gain, gram(Factor(matmul(P.columns, columns), weights))
