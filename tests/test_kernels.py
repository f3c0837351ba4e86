"""The compiler against plain `vmap`, on code that users' functions may hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close, problem, with_statsmodels

import kfjax
from kfjax._compiler import map_members
from kfjax._compiler.portable import cpu


def rearrange(A, x):
    padded = lax.pad(A, 2.0, [(1, -1, 1), (0, 1, 0)])
    parts = jnp.tile(x, 2), jnp.roll(A, 1)[::-1, ::2].ravel(), padded.T.ravel(), *jnp.split(x, 3)
    return jnp.concatenate(parts), jnp.stack([x, A[1]], 1), jnp.cumsum(A, 1), A.max(0), A.prod()


def index(A, x):
    chosen = jnp.argmax(x)
    moved = A.at[0, 1].set(x[2]).at[np.array([1, 1])].add(x)
    return moved, A[np.array([2, 0])], A[chosen], jnp.sort(x), x.at[chosen].set(0.0)


def branch(A, x):
    grown = lax.while_loop(lambda y: abs(y).sum() < 20, lambda y: 2 * y, x)
    return grown, lax.cond(x[0] > 0, lambda: A @ x, lambda: jnp.arctan2(x, A[0]))


def loop(A, x):
    def step(carry, row):
        a, b = carry
        return (b, jnp.tanh(A @ a + row)), (a @ row, A[0, 0])

    return lax.scan(step, (x, jnp.zeros(3)), A, reverse=True)


def algebra(A, x):
    return jnp.linalg.solve(A + 9 * jnp.eye(3), x), jnp.einsum("ij,ik,j->ki", A, A, x), 0 * x


def other_types(A, x):
    key = lax.select(x[0] > 0, jax.random.key(0), jax.random.key(1))
    draws = jax.vmap(lambda i: jax.random.uniform(jax.random.fold_in(key, i)))(jnp.arange(9))
    return draws, jnp.real(jnp.exp(1j * x) * (A[0] + 2j)), x[:0] * 2


@pytest.mark.parametrize("size", [3, 7, 13])
@pytest.mark.parametrize("function", [rearrange, index, branch, loop, algebra, other_types])
def test_compiled_members_equal_vmap(function, size):
    rng = np.random.default_rng(0)
    A, x = np.float32(rng.normal(size=(2, 1, 3, 3))), np.float32(rng.normal(size=(4, 3)))
    found = jax.jit(lambda A, x: map_members(function, (A, x), (2, 1), size))(A, x)
    expected = jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(A[:, 0], x)
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(("n", "batch"), [(2, ()), (2, (1500,)), (7, (250,))])
@pytest.mark.optimized
def test_cpu_tricks_equal_the_portable_code(n, batch):
    given = jax.tree.map(np.float32, problem(n, 1, batch=batch))
    run = jax.jit(lambda given: jax.tree.leaves(given.run(kfjax.run_filter)))
    portable = jax.export.export(jax.jit(lambda *a: run(type(given)(*a))))(*given)
    assert cpu._fusing_works()
    assert "reduce_window" in run.lower(given).as_text() or cpu.NEW_RUNTIME
    assert not any(trick in portable.mlir_module() for trick in ("reduce_window", "xla_cpu"))
    assert_close(run(given), portable.call(*given), 1e-5)


def test_a_kernel_with_parameters_that_xla_optimizes_away():
    given = problem(9, 3)
    found = given.run(kfjax.log_likelihood, method=kfjax.Kalman(form="ud"))
    assert_close(found, with_statsmodels(given)[-1], 1e-5)


@pytest.mark.parametrize("n", [1, 6, 12, 50, 200])
def test_the_code_stays_bounded_at_any_size(n):
    given = problem(n, max(n // 2, 1), batch=(2,))
    lowered = jax.jit(lambda given: given.run(kfjax.log_likelihood)).lower(given)
    assert lowered.as_text().count("\n") < 10_000
    if n == 200:
        assert np.isfinite(lowered.compile()(given)).all()


def test_the_likelihood_needs_no_memory_per_step():
    def working_memory(steps):
        given = problem(2, 1, steps, batch=(100,))
        compiled = jax.jit(lambda given: given.run(kfjax.log_likelihood)).lower(given).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_memory(10_000) <= working_memory(100) + 1024
