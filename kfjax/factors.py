"""Square roots and U D Uᵀ factors of covariances, tests of definiteness, and repair."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from kfjax._calls import checks
from kfjax._calls.evaluation import evaluate
from kfjax._calls.faults import Faults
from kfjax._calls.types import ArrayLike
from kfjax._linalg import diagonal, ratio, root, semidefinite, spectral, with_diagonal

_GUESSED = 32  # A variance that repair has raised weighs this many times less in the clipping.


class UDU(NamedTuple):
    """The factors of u diag(d) uᵀ: `u` is (..., n, n), unit upper triangular, and `d` is (..., n).

    Example:
        >>> u, d = udu(jnp.eye(2))
    """

    u: Float[Array, "*batch n n"]
    d: Float[Array, "*batch n"]


def cov_sqrt(
    cov: Float[ArrayLike, "*batch n n"], *, method: str = "cholesky"
) -> Float[Array, "*batch n n"]:
    """Return a matrix C with C Cᵀ = cov, for a covariance that may be singular.

    Args:
        cov: Shape (..., n, n): the covariance to factor.
        method: "cholesky" gives a lower triangular C and is the faster. "svd" gives diag(σ) U √S,
            for the standard deviations σ and the correlation matrix U S Uᵀ, with S descending.

    Example:
        >>> cov_sqrt([[4.0, 2.0], [2.0, 2.0]]).tolist()
        [[2.0, 0.0], [1.0, 1.0]]
    """
    cov = checks.covariance("cov", cov)
    checks.option("method", method, ("cholesky", "svd"))
    return evaluate(_cov_sqrt, cov.shape[-1], {"cov": (cov, 2)}, method=method)


def _cov_sqrt(faults: Faults, cov: Array, method: str) -> Array:
    P = faults.covariance("cov", cov)
    return spectral.eigen_root(P, symmetric=False) if method == "svd" else semidefinite.cholesky(P)


def udu(cov: Float[ArrayLike, "*batch n n"]) -> UDU:
    """Factor a covariance (..., n, n), which may be singular, as u diag(d) uᵀ.

    The matrix u is unit upper triangular, and d ≥ 0.

    Example:
        >>> u, d = udu([[2.0, 2.0], [2.0, 4.0]])
        >>> u.tolist(), d.tolist()
        ([[1.0, 0.5], [0.0, 1.0]], [1.0, 4.0])
    """
    cov = checks.covariance("cov", cov)
    return evaluate(_udu, cov.shape[-1], {"cov": (cov, 2)})


def _udu(faults: Faults, cov: Array) -> UDU:
    L, d = semidefinite.factor(jnp.flip(faults.covariance("cov", cov)))
    return UDU(jnp.flip(L), jnp.flip(d))


def is_positive_definite(
    matrix: Float[ArrayLike, "*batch n n"], *, method: str = "udu"
) -> Bool[Array, "*batch"]:
    """Return whether a matrix is symmetric and positive definite by more than rounding error.

    The answer doesn't depend on the units of the variables.

    Args:
        matrix: Shape (..., n, n): the matrix to test. NaN in it gives False, and not an error.
        method: "udu" looks at the pivots of a factorization and is the faster. "eigen" looks at
            the eigenvalues of the correlation matrix.

    Example:
        >>> is_positive_definite([[[1e8, 0.0], [0.0, 1e-12]], [[1.0, 1.0], [1.0, 1.0]]]).tolist()
        [True, False]
    """
    return _test(matrix, method, strict=True)


def is_positive_semidefinite(
    matrix: Float[ArrayLike, "*batch n n"], *, method: str = "udu"
) -> Bool[Array, "*batch"]:
    """Return whether a matrix (..., n, n) is symmetric and positive semidefinite, to rounding.

    The method "udu" looks at the pivots of a factorization, and is the test that every kfjax
    function applies to its covariances. "eigen" looks at the eigenvalues of the correlation matrix.

    Example:
        >>> is_positive_semidefinite([[[1.0, 1.0], [1.0, 1.0]], [[0.0, 1.0], [1.0, 0.0]]]).tolist()
        [True, False]
    """
    return _test(matrix, method, strict=False)


def _test(matrix: ArrayLike, method: str, strict: bool) -> Array:
    matrix = checks.covariance("matrix", matrix)
    checks.option("method", method, ("udu", "eigen"))
    operands = {"matrix": (matrix, 2)}
    return evaluate(_is_positive, matrix.shape[-1], operands, method=method, strict=strict)


def _is_positive(_: Faults, matrix: Array, method: str, strict: bool) -> Array:
    P = semidefinite.symmetrize(matrix)
    if method == "eigen":
        margin = semidefinite.rounding(P)
        positive = spectral.smallest_eigenvalue(P) > (margin / 2 if strict else -margin)
    else:
        positive = semidefinite.is_definite(P) if strict else semidefinite.is_semidefinite(P)
    return semidefinite.is_symmetric(matrix) & positive


def repair_covariance(matrix: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Turn a matrix (..., n, n) into a covariance: symmetrize it and clip negative eigenvalues.

    The eigenvalues are those of the correlation matrix, so small variances keep their digits. If a
    pair's correlation is above 1, its smaller variance is first raised, at most to the larger. A
    valid covariance comes back unchanged, and a state with zero variance loses its covariances.

    Example:
        >>> np.round(repair_covariance([[1.0, 2.0], [2.0, 1.0]]), 4).tolist()
        [[1.5, 1.5], [1.5, 1.5]]
    """
    matrix = checks.covariance("matrix", matrix)
    return evaluate(_repair, matrix.shape[-1], {"matrix": (matrix, 2)})


def _repair(faults: Faults, matrix: Array) -> Array:
    P = semidefinite.symmetrize(faults.finite("matrix", matrix))
    variances = diagonal(P)
    pairs = ratio(P, variances) * P
    needed = jnp.minimum(pairs, variances).max(1)
    impossible = (variances > 0) & (needed > variances)
    raised = with_diagonal(P, jnp.where(impossible, needed, variances))
    # A raised variance is a guess, so larger units let it take most of the remaining change.
    partners = jnp.where(pairs > variances[:, None], variances, 0).max(1)
    units = jnp.where(impossible, root(jnp.clip(ratio(partners, needed), 1, _GUESSED)), 1)
    return jnp.where(semidefinite.is_semidefinite(P), P, spectral.clip_eigenvalues(raised, units))
