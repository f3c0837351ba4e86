"""The native loops for factorizations, solves, products and transposes, at the edges of tiles."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close
from scipy import linalg

from kfjax._compiler import map_members
from kfjax._compiler.ir.machine import Processor
from kfjax._linalg.matrices import mirror

TOLERANCES = {np.float32: 2e-5, np.float64: 1e-12}
SIDES = list(itertools.product([True, False], repeat=3))
QUICK = [(7, np.float32, ()), (33, np.float32, ()), (13, np.float64, ()), (8, np.float32, (11,))]
CASES = QUICK + [
    pytest.param(*case, marks=pytest.mark.slow)
    for case in itertools.product([7, 8, 9, 13, 17, 33, 50, 67], TOLERANCES, [(), (11,)])
    if case not in QUICK
]
every_case = pytest.mark.parametrize(("n", "dtype", "batch"), CASES)


@pytest.fixture(autouse=True)
def native(use_backend):
    use_backend("native")
    with jax.enable_x64():
        yield


def run(function, *matrices):
    ranks, size = [x.ndim - 2 for x in matrices], matrices[0].shape[-1]
    return jax.jit(lambda *args: map_members(function, args, ranks, size))(*matrices)


def normal(*shape, dtype=np.float32):
    return dtype(np.random.default_rng(shape).normal(size=shape))


def definite(*batch, n, dtype=np.float32):
    A = normal(*batch, n, 2 * n, dtype=np.float64)
    return dtype(A @ A.mT / n + np.eye(n))


def only_lower(A, diagonal=0):
    return np.where(np.tri(A.shape[-1], k=diagonal, dtype=bool), A, np.nan)


def factor(A):
    return lax.linalg.cholesky(A, symmetrize_input=False)


def check_solves(A, B, unit=False, sides=SIDES):
    """Every way to pose L X = B and Lᵀ X = B, with NaN where L must not be read."""

    def solve(L, U, B, turned):
        return [
            lax.linalg.triangular_solve(
                L if lower else U,
                B if left else turned,
                left_side=left,
                lower=lower,
                transpose_a=transposed,
                unit_diagonal=unit,
            )
            for left, lower, transposed in sides
        ]

    def expect(left, lower, transposed):
        def one(L, B):
            trans = int((lower == transposed) == left)
            return linalg.solve_triangular(L, B, trans, lower=True, unit_diagonal=unit)

        X = np.vectorize(one, signature="(n,n),(n,m)->(n,m)")(np.float64(A), np.float64(B))
        return X if left else X.mT

    L = only_lower(A, -unit)
    found = run(solve, L, L.mT, B, B.mT)
    assert_close(found, [expect(*side) for side in sides], TOLERANCES[A.dtype.type])


@every_case
def test_cholesky_reads_only_the_lower_triangle(n, dtype, batch):
    A = definite(*batch, n=n, dtype=dtype)
    found = run(factor, only_lower(A))
    assert_close(found, np.linalg.cholesky(np.float64(A)), TOLERANCES[dtype])
    assert not np.triu(found, 1).any()


@pytest.mark.parametrize("n", [10, 50])
@pytest.mark.parametrize("pivot", [-1, 0, np.nan])
def test_a_bad_pivot_anywhere_spoils_only_its_member(n, pivot):
    A = np.tile(np.eye(n, dtype=np.float32), (n + 1, 1, 1))
    A[np.diag_indices(n, 3)] = pivot
    found = np.asarray(run(factor, A))
    np.testing.assert_array_equal(found[:n], np.tril(np.full((n, n, n), np.nan)))
    np.testing.assert_array_equal(found[n], np.eye(n))


@every_case
@pytest.mark.parametrize("columns", [1, 29])
def test_triangular_solves(n, dtype, batch, columns):
    check_solves(definite(*batch, n=n, dtype=dtype), normal(*batch, n, columns, dtype=dtype))


@pytest.mark.parametrize(("n", "columns"), [(17, 1), (9, 3), (2, 100), (1, 200)])
def test_a_unit_diagonal_is_not_read(n, columns):
    check_solves(definite(n=n), normal(n, columns), unit=True)


@pytest.mark.parametrize("batches", [[(), (11,)], [(11,), ()]])
def test_a_solve_with_a_shared_operand(batches):
    check_solves(definite(*batches[0], n=9), normal(*batches[1], 9, 5), sides=SIDES[::3])


def whitened(A, B):
    L = jnp.linalg.cholesky(A)
    X = lax.linalg.triangular_solve(L.T, 2 * B.T, left_side=True)
    return jnp.sin(jax.scipy.linalg.cho_solve((L, True), X)).sum() + jnp.log(jnp.diag(L)).sum()


@pytest.mark.parametrize("batches", [[(), ()], [(5,), (5,)], [(), (5,)]])
@pytest.mark.slow
def test_gradients_equal_plain_jax(batches):
    def slopes(function):
        return jax.jit(jax.grad(lambda *args: function(*args).sum(), (0, 1)))(A, B)

    A, B = (
        definite(*batches[0], n=13, dtype=np.float64),
        normal(*batches[1], 9, 13, dtype=np.float64),
    )
    plain = jnp.vectorize(whitened, signature="(n,n),(m,n)->()")
    assert_close(slopes(lambda A, B: run(whitened, A, B)), slopes(plain), 1e-12)


@pytest.mark.slow
def test_a_gpu_kernel_factors_and_solves(monkeypatch):
    monkeypatch.setenv("KFJAX_GPU_KERNELS", "emulate")

    def series(A, B):
        return lax.map(lambda scale: whitened(scale * A, B), jnp.float32([1, 2]))

    A, B = definite(37, n=8), normal(37, 5, 8)
    lowered = jax.jit(lambda A, B: map_members(series, (A, B), (1, 1), 8)).lower(A, B)
    assert "python_cpu_callback" in lowered.as_text()
    assert_close(lowered.compile()(A, B), jax.vmap(series)(A, B), 2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("vector_bytes", [16, 64])
@pytest.mark.parametrize("n", [7, 19, 67])
def test_vectors_of_other_widths(monkeypatch, n, vector_bytes, dtype):
    monkeypatch.setattr(Processor, "vector_bytes", vector_bytes)
    test_cholesky_reads_only_the_lower_triangle(n, dtype, ())
    test_triangular_solves(n, dtype, (), 1)
    test_triangular_solves(n, dtype, (), 29)
    test_products_and_transposes(n, 70, 33, dtype)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize(("n", "k", "m"), [(13, 3, 9), (67, 70, 67), (17, 300, 33), (100, 4, 2)])
def test_products_and_transposes(n, k, m, dtype):
    def products(A, B, mirror=mirror, xp=jnp):
        C = A @ B.T
        forms = xp.einsum("ik,jk->ij", A, B), xp.einsum("ki,kj->ij", A.T, B.T)
        halves = mirror(A @ (2 * A).T), mirror(xp.einsum("ik,jk->ij", A, A + 1))
        return C, forms, halves, C.T + 1, A @ B[0], B @ A[0], C[:, 0] @ A

    A, B = normal(n, k, dtype=dtype), normal(m, k, dtype=dtype)
    expected = products(np.float64(A), np.float64(B), lambda C: np.tril(C) + np.tril(C, -1).T, np)
    assert_close(run(products, A, B), expected, TOLERANCES[dtype])
