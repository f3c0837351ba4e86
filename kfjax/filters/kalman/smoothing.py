"""One step of the Rauch-Tung-Striebel smoother, from the filtered covariance P and the dynamics.

    G = P Fᵀ (F P Fᵀ + Q)⁻¹                    the smoother gain
    x ← x + G (x_following − F x)
    P ← G P_following Gᵀ + (P − G F P)

The gain and the last term come out of one orthogonalization, so nothing is inverted or subtracted,
and a singular prediction is no special case.
"""

from jax import Array

from kfjax._linalg import (
    Factor,
    Matrix,
    divide_by_unit_lower,
    from_inside,
    gram,
    jointly,
    matmul,
    semidefinite,
)


def predict_jointly(P: Factor, F: Matrix, Q: Array) -> tuple[Factor, Factor]:
    """Factor the joint covariance of the next state F x + N(0, Q) and the coordinates u of x = L u.

    P holds L and the variances of the independent u. Return the first n columns (2n, n) and pivots
    of the LDLᵀ factorization of Cov((next state, u)), and a factor of Cov(u | next state).
    """
    moved = Factor(matmul(F, P.columns), P.weights)
    return jointly(moved, semidefinite.exact_factor(from_inside(Q)))


def smoother_gain(P: Factor, F: Matrix, Q: Array) -> tuple[Array, Array]:
    """Return the smoother gain G = P Fᵀ (F P Fᵀ + Q)⁻¹, and P − G F P, which is Cov(x | next x)."""
    (joint, _), (columns, weights), n = *predict_jointly(P, F, Q), len(Q)
    gain = matmul(P.columns, divide_by_unit_lower(joint[n:], joint[:n]))
    return gain, gram(Factor(matmul(P.columns, columns), weights))
