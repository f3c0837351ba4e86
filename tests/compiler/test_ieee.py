"""Users' functions mean what they mean in plain JAX, at the edges of arithmetic too."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

import kfjax
from kfjax._compiler import ieee_arithmetic, map_members
from kfjax._compiler.front import entries
from kfjax._compiler.graph.plan import Scalarization
from kfjax._compiler.targets.cpu import compilation

X = np.float32([1, -2, 0.5, 0])
EDGES = np.float32([0, -0.0, 1, -1, 2, 0.5, -3, np.inf, -np.inf, np.nan])


def predicted(f):
    method = kfjax.Particle(1)
    quiet = kfjax.NonlinearModel(lambda x: jnp.tile(f(x), 4), np.zeros((4, 4)))
    return method.predict(method.init(X[None], key=jax.random.key(0)), quiet).particles[0, 0]


def test_an_applied_function_is_applied(may_fall_back):
    np.testing.assert_allclose(predicted(lambda x: x.at[1].apply(jnp.cos)[1]), -0.416147, rtol=1e-5)


def test_a_difference_from_zero_keeps_its_sign():
    np.testing.assert_allclose(predicted(lambda x: jnp.arctan2(0 - x[3], -x[0])), np.pi, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 3, 17, 40])
def test_a_sum_starts_from_a_positive_zero_and_keeps_constant_terms(size):
    @ieee_arithmetic()
    def sums(x):
        return (0 * x) @ jnp.ones(size), jnp.ones(size).sum() + 0 * x[0]

    x = -np.ones((2, size), np.float32)
    zero, count = jax.jit(lambda x: map_members(sums, [x], [1], size))(x)
    np.testing.assert_array_equal(np.signbit(zero), size == 1)  # One term is no sum.
    np.testing.assert_array_equal(count, size)


def test_zero_times_infinity_is_a_bad_value():
    with pytest.raises(ValueError, match="result of f must be finite"):
        predicted(lambda x: 0 * jnp.log(x[3]))


def test_what_a_gradient_moves_out_of_a_loop_keeps_ieee_arithmetic():
    @ieee_arithmetic()
    def turned(x):
        def step(y, _):
            return y * jnp.arctan2(0 * x, -1), None

        return lax.scan(step, x, length=3)[0]

    found = jax.jit(jax.grad(lambda x: map_members(turned, [x], [1], 1).sum()))(X[:2])
    np.testing.assert_allclose(found, [np.pi**3, -(np.pi**3)], rtol=1e-6)


@pytest.mark.parametrize(("n", "batch"), [(2, ()), (2, (2,)), (9, ()), (9, (2,))])
def test_an_infinite_pivot_has_an_infinite_root(n, batch):
    variances = np.where(np.eye(n, dtype=bool), np.inf, 4)[[0, -1]]
    A = np.float32([np.broadcast_to(np.diag(row), (*batch, n, n)) for row in variances])
    found = jax.jit(lambda A: map_members(ieee_arithmetic()(jnp.linalg.cholesky), [A], [1], n))(A)
    np.testing.assert_array_equal(found, np.sqrt(A))


def integers(x):
    return x.astype(jnp.int32)


def on_integers(op):
    return lambda a, b: op(integers(a), integers(b)).astype(a.dtype)


def indices(x):
    return integers(3 * x)


UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1
    floor is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
BITWISE = """add bitwise_and bitwise_or bitwise_xor div max mul rem shift_left
    shift_right_arithmetic shift_right_logical sub"""
STEPS = [
    *(lambda a, _, name=name: getattr(lax, name)(a) for name in UNARY.split()),
    *(getattr(lax, name) for name in BINARY.split()),
    *(on_integers(getattr(lax, name)) for name in BITWISE.split()),
    *(lambda a, _, op=op: jnp.tile(op(a), 4) for op in (jnp.sum, jnp.prod, jnp.max, jnp.min)),
    *(lambda a, _, op=op: op(a) for op in (jnp.cumprod, jnp.sort, jnp.argsort, jnp.flip)),
    lambda a, _: lax.lgamma(8 * a),  # XLA misses its zeros at 1 and 2.
    lambda a, _: jnp.cumsum(a) + 1,
    lambda a, _: jnp.tile(a.argmax() - a.argmin(), 4),
    lambda a, _: jnp.tile((a > 0).any() & ~(a < 2).all(), 4),
    lambda a, _: a**-3 + a**0,
    lambda a, _: lax.bitcast_convert_type(jnp.nan_to_num(a), jnp.int32) >> 20,
    lambda a, _: lax.reduce_precision(1.3 * a, 8, 3),
    lambda a, b: jnp.where(a > b, a, 0),
    lambda a, b: lax.clamp(a, b, a + 1),
    lambda a, b: jnp.outer(a, b).T @ b,
    lambda a, b: jnp.stack(jnp.unstack(jnp.concatenate([a[1::2], jnp.split(b, 2)[0]]))),
    lambda a, b: lax.pad(a[:2], b[0], [(1, 0, 1)]).reshape(2, 2).T.ravel(),
    lambda a, b: lax.dynamic_update_slice(
        a, lax.dynamic_slice(b, indices(a)[:1], [2]), indices(b)[:1]
    ),
    *(lambda a, b, m=m: a.at[indices(b)].get(mode=m) for m in ("clip", "fill")),
    *(lambda a, b, m=m: a.at[indices(b)].add(b, mode=m) for m in ("clip", "drop")),
    lambda a, b: a.at[indices(b)[0]].set(b[1]).at[indices(a)[1]].mul(b[2]),
    lambda a, b: a[jnp.searchsorted(jnp.arange(3.0), b)],
]


def random_program(seed):
    """Each step once, on inputs, constants, and results that no rounding has touched."""
    rng = np.random.default_rng(seed)
    constants = [rng.choice(EDGES, 4), rng.choice(EDGES[:3], 4), np.zeros(4, np.float32)]
    choices = rng.integers(9, size=(len(STEPS), 2))

    @ieee_arithmetic()
    def program(x, y):
        pool = [x, y, *map(jnp.asarray, constants)]
        pool += [x * constants[1], constants[1] - y, x + constants[1], constants[2] / y]
        return [jnp.float32(step(pool[i], pool[j])) for step, (i, j) in zip(STEPS, choices)]

    return program, np.float32(rng.choice(EDGES, (2, 40, 4)))


def test_the_random_programs_use_every_rule():
    program, (x, y) = random_program(0)
    text = str(jax.make_jaxpr(program)(x[0], y[0]))
    ruled = {*entries.ELEMENTWISE, *entries.REDUCTIONS, *entries.REARRANGEMENTS, *entries._RULES}
    # Only derivatives, or only some versions of JAX, make these.
    rare = {"add_any", "fma", "fmuladd", "le_to", "log2", "lt_to", "one_minus_square"}
    assert {name for name in ruled if f"= {name}" not in text} <= rare | {"kfjax_threefry"}


def agrees(a, b):
    close = np.isclose(a, b, rtol=2e-6, atol=0, equal_nan=True)
    return close & (np.isnan(a) | (np.signbit(a) == np.signbit(b)))


@pytest.mark.parametrize(
    ("name", "size", "seed"),
    [("native", 4, 1), ("native", 7, 2), ("portable", 4, 3), ("gpu", 4, 4)],
)
@pytest.mark.slow
def test_random_programs_equal_plain_jax(use_backend, monkeypatch, name, size, seed):
    """`jit` takes liberties of its own, so each number must be its result or the eager one."""
    program, (x, y) = random_program(seed)
    eager, jitted = jax.vmap(program)(x, y), jax.jit(jax.vmap(program))(x, y)
    use_backend(name)
    if size > 4:
        monkeypatch.setattr(
            compilation, "_TARGET", compilation._TARGET._replace(scalarization=Scalarization(1, 1))
        )
    found = jax.jit(lambda x, y: map_members(program, (x, y), (1, 1), size))(x, y)
    right = [(agrees(a, b) | agrees(a, c)).all() for a, b, c in zip(found, eager, jitted)]
    assert [step for step, same in enumerate(right) if not same] == []


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_derivative_of_gammaln_is_native(dtype):
    positive = np.concatenate([np.geomspace(1e-20, 1e30, 200), np.linspace(0.01, 12, 400)])
    x = np.concatenate([positive, -0.37 * np.arange(1, 99)]).astype(dtype)
    expected = [
        *(float(mpmath.digamma(float(each))) for each in x),
        *special.digamma(EDGES.tolist()),
    ]
    slope = ieee_arithmetic()(jax.grad(jax.scipy.special.gammaln))
    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(lambda x: map_members(slope, [x], [1], 1))(np.concatenate([x, EDGES]))
    tolerance = 16 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, expected, tolerance, tolerance)
