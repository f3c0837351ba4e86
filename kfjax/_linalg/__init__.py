"""Algorithms for one small matrix."""

from kfjax._linalg.eigen import eigh
from kfjax._linalg.floats import cancel, epsilon, flush, reciprocal, root, times_power_of_two
from kfjax._linalg.matrices import (
    Factor,
    definite_ldl,
    diagonal,
    divide_by_unit_lower,
    gram,
    identity,
    ldl,
    matmul,
    matvec,
    mirror,
    sandwich,
    solve,
    solve_unit_lower,
    triangularize,
    with_diagonal,
)

__all__ = [
    "Factor",
    "cancel",
    "definite_ldl",
    "diagonal",
    "divide_by_unit_lower",
    "eigh",
    "epsilon",
    "flush",
    "gram",
    "identity",
    "ldl",
    "matmul",
    "matvec",
    "mirror",
    "reciprocal",
    "root",
    "sandwich",
    "solve",
    "solve_unit_lower",
    "times_power_of_two",
    "triangularize",
    "with_diagonal",
]
