"""Both back ends against plain JAX, on code that users' functions may hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special
from references import assert_close

from kfjax._compiler import ieee_arithmetic, map_members


def rearrange(A, x):
    padded = lax.pad(A, 2.0, [(1, -1, 1), (-2, 1, 2)])
    parts = jnp.tile(x, 2), jnp.roll(A, 1)[::-1, ::2].ravel(), padded.T.ravel(), *jnp.split(x, 3)
    return (
        jnp.concatenate(parts),
        jnp.stack([x, A[1]], 1),
        A.reshape(3, -1, 1),
        lax.reshape(A, (A.size,), (1, 0)),
        jnp.column_stack([x, A]),
        jnp.unstack(A, axis=1),
    )


def reduce(A, x):
    sums = jnp.cumsum(A, 1), lax.cumsum(A, 0, reverse=True), lax.cummax(x), jnp.cumprod(x)
    tests = (A > 1).any(0), (A < 2).all(), (x > 0).sum(), (A > 0) @ (x > 0)
    return sums, tests, A.max(0), A.min(), A.prod(1), A.sum(1), A.argmin(1), A[:0].sum(0)


def multiply(A, x):
    stacked = jnp.einsum("ij,kj->jik", A, A[:2])
    products = A @ A, A.T @ A, A @ A.T, A @ x, x @ A, x @ x, jnp.outer(x, x) * A
    return products, jnp.einsum("jik,j->ki", stacked, x), jnp.einsum("ij,ij", A, A.T), 0 * x


def index(A, x):
    chosen = jnp.argmax(x)
    moved = A.at[0, 1].set(x[2]).at[np.array([1, 1])].add(x).at[chosen].mul(x).at[:, 0].max(x)
    table = jnp.interp(x[0], jnp.linspace(-1, 1, 5), jnp.arange(5.0) ** 2)
    return moved, A[np.array([2, 0])], A[chosen], jnp.sort(x), jnp.argsort(A), jnp.diag(A), table


def out_of_range(A, x):
    far = jnp.where(x > 0, 10**9, -(10**9)) * (abs(x) > 0.5) + 1
    reads = [A.at[far].get(mode=mode) for mode in ("clip", "fill")], x[far], A[far[0], far[1]]
    writes = [A.at[far].add(A, mode=mode) for mode in ("clip", "drop")], x.at[far[0]].set(7.0)
    windows = lax.dynamic_slice(A, far[:2], (2, 2)), lax.dynamic_update_slice(A, A[:2, :2], far[:2])
    return reads, writes, windows, x[np.array([0, 99])], x.at[99].set(1.0)


def branch(A, x):
    def grow(y):
        return lax.while_loop(lambda y: abs(y).sum() < 20, lambda y: 2 * y, y)

    chosen = lax.switch((2 * x[1]).astype(int), [jnp.sin, lambda y: A @ y, grow], x)
    return grow(x), lax.cond(x[0] > 0, lambda: A @ x, lambda: jnp.arctan2(x, A[0])), chosen


def loop(A, x):
    def step(carry, row):
        a, b = carry
        inner = lax.fori_loop(0, 3, lambda k, y: y + k * row[k], a)
        return (b, jnp.tanh(A @ a + inner)), (a @ row, A[0, 0], a > 0)

    turned = lax.scan(lambda M, _: (M.T + x, M[0]), A, length=5)
    return (
        lax.scan(step, (x, jnp.zeros_like(x)), A, reverse=True),
        turned,
        lax.scan(step, (x, x), A[:0]),
    )


def mapped_loop(A, x):
    def wrap(y):
        return lax.while_loop(lambda y: y > 0.2, lambda y: y - 0.5, y)

    def shrink(row, limit):
        def step(carry):
            return carry[0] + 1, carry[1] * 0.6 + wrap(carry[1][0]) / 99

        return lax.while_loop(lambda c: abs(c[1]).max() > limit, step, (0, row))

    taken = lax.cond(x[0] > 0, jax.vmap(wrap), jnp.sin, x)
    return jax.vmap(jax.vmap(wrap))(A), jax.vmap(shrink)(A, 0.2 + x * x), taken


def solve(A, x):
    S = A @ A.T + jnp.eye(len(A))
    C = jnp.linalg.cholesky(S)
    sides = [
        lax.linalg.triangular_solve(M, A, left_side=left, lower=lower, transpose_a=left != lower)
        for left, lower, M in [
            (True, True, S),
            (True, False, S),
            (False, True, S),
            (False, False, S),
        ]
    ]
    pivoted = jnp.roll(S, 1, 0)
    plain = jnp.linalg.solve(pivoted, x), jnp.linalg.inv(pivoted), jnp.linalg.slogdet(pivoted)
    return C, linalg.cho_solve((C, True), x), sides, plain, jnp.linalg.cholesky(-S)


def elementary(A, x):
    k = (9 * x).astype(int)
    integers = k // k[::-1], k % 3, k << k, k >> 2, lax.shift_right_logical(k, k) % 7, abs(k) ** 3
    rounded = jnp.round(4 * x), jnp.floor(x), jnp.sign(x), (x / 0).astype(jnp.int8), x % 0.3
    smooth = jnp.exp(x), jnp.log(x), abs(x) ** A[0], x**-2, special.erf(x), jax.nn.softplus(x)
    return integers, rounded, smooth, jnp.hypot(x, 1), jnp.clip(jnp.sqrt(x), 0.2, 0.9)


def exotic(A, x):
    key = lax.select(x[0] > 0, jax.random.key(0), jax.random.key(1))
    draws = jax.vmap(lambda i: jax.random.uniform(jax.random.fold_in(key, i)))(jnp.arange(9))
    return draws, jnp.real(jnp.exp(1j * x) * (A[0] + 2j)), x[:0] * 2, x.at[1].apply(jnp.cos)


FUNCTIONS = rearrange, reduce, multiply, index, out_of_range, solve, elementary
FUNCTIONS += branch, loop, mapped_loop


def compare(function, n, size, batches):
    rng = np.random.default_rng(0)
    A, x = (np.float32(rng.normal(size=(*b, *s))) for b, s in zip(batches, [(n, n), (n,)]))
    found = jax.jit(lambda A, x: map_members(function, (A, x), list(map(len, batches)), size))(A, x)
    batch = np.broadcast_shapes(*batches)
    A, x = np.broadcast_to(A, (*batch, n, n)), np.broadcast_to(x, (*batch, n))
    expected = jax.jit(jax.vmap(function))(A.reshape(-1, n, n), x.reshape(-1, n))
    assert_close(found, jax.tree.map(lambda y: y.reshape(batch + y.shape[1:]), expected), 2e-5)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("n", "size", "batches"),
    [(3, 3, [(2, 1), (5,)]), (9, 9, [(11,), (11,)]), (9, 9, [(2, 1), (33,)]), (9, 9, [(), ()])],
    ids=["entries", "arrays", "shared arrays", "one member"],
)
def test_native_code_equals_plain_jax(function, n, size, batches):
    compare(function, n, size, batches)


def test_members_too_large_for_lanes_equal_plain_jax():
    compare(multiply, 51, 51, [(3,), (3,)])


@pytest.mark.parametrize("function", [*FUNCTIONS, exotic])
@pytest.mark.parametrize(("name", "size"), [("gpu", 3), ("gpu", 7), ("portable", 3)])
@pytest.mark.slow
def test_portable_code_equals_plain_jax(use_backend, function, name, size):
    use_backend(name)
    compare(function, 3, size, [(2, 1), (4,)])


def test_a_loop_may_carry_one_entry_of_a_product():
    def carried(A, x):
        def step(carry, row):
            return (A[:2] @ jnp.sin(row * carry))[1] / 4, None

        return lax.scan(step, x[0], A)[0]

    compare(carried, 9, 9, [(3,), (3,)])


def test_a_branch_not_taken_may_hold_an_endless_loop():
    def halvings(x):
        def count():
            return lax.while_loop(lambda c: c[0] != 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

        return lax.cond(x > 0, count, lambda: -1)

    found = jax.jit(lambda x: map_members(halvings, (x,), (1,), 1))(np.array([8, 0, 5]))
    assert found.tolist() == [3, -1, 2]


@pytest.mark.parametrize("name", ["native", "portable", "gpu"])
def test_each_row_of_a_mapped_loop_stops_by_itself(use_backend, name):
    def wrap(y):
        return lax.while_loop(lambda y: y > 1, lambda y: y - 1, y)

    use_backend(name)
    x = np.float32([[0.5, 2.5], [4.25, -1], [0, 1]])
    found = jax.jit(lambda x: map_members(jax.vmap(wrap), (x,), (1,), 2))(x)
    assert found.tolist() == [[0.5, 0.5], [0.25, -1], [0, 1]]


def polynomials(A, x):
    return jnp.polyval(A[0], x) / 99, jnp.sinc(x), special.ndtr(x), special.erf(x)


def products(A, x):
    return A.prod(1), A.prod(0), x.prod()


def residuals(A, x):
    """Under a gradient, each branch has blanks for what the other one keeps."""

    def step(y, row):
        return lax.cond(row[0] > 0, lambda: jnp.sin(y * row), lambda: jnp.tanh(A @ y)), None

    return lax.scan(step, x, A)[0], lax.cond(x[0] > 0, jnp.exp, jnp.cos, A[0, 0])


@pytest.mark.parametrize(
    ("function", "n"), [(polynomials, 2), (polynomials, 9), (products, 9), (residuals, 3)]
)
def test_gradients_have_native_code(function, n):
    def slopes(A, x):
        results, pull = jax.vjp(function, A, x)
        return results, pull(jax.tree.map(jnp.cos, results))

    compare(slopes, n, n, [(5,), (5,)])


def test_a_long_chain_of_squares_compiles():
    """There are 2**60 ways from its result to its input."""

    def chain(A, x):
        for _ in range(60):
            A = jnp.cos(A * A) / 2
        return A

    compare(chain, 9, 9, [(3,), (3,)])


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="needs a newer JAX")
def test_half_turns_keep_their_digits_and_the_signs_of_their_zeros():
    x = np.float32([*np.arange(-25, 25) / 10, -0.0, 1e-20, 1e6 + 0.25, 2**23 + 1, 1e30, np.inf])

    @ieee_arithmetic()
    def both(x):
        return jnp.stack([lax.sinpi(x), lax.cospi(x)])

    found, expected = jax.jit(lambda x: map_members(both, [x], [0], 9))(x), both(x)
    np.testing.assert_allclose(found, expected, rtol=5e-7)
    assert (np.signbit(found) == np.signbit(expected))[:, :-1].all()
