"""`kfjax.compiled` gives what plain JAX does, under every transformation."""

import warnings
from functools import partial

import back_ends
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close

import kfjax
from kfjax._compiler.targets.cpu import library

compiled = partial(kfjax.compiled, fallback="raise")
RNG = np.random.default_rng(0)
Z, PARAMS = np.float32(RNG.normal(size=(5, 6, 1))), np.float32([0.3, 0.8])


def own_filter(params, z):
    def step(estimate, z):
        estimate = kfjax.kalman_predict(estimate, [[1, 1], [0, 1]], params[0] * jnp.eye(2))
        update = kfjax.kalman_update(estimate, z, [[1, 0]], params[1])
        return update.estimate, update.innovation.log_likelihood

    return lax.scan(step, kfjax.Gaussian(jnp.zeros(2), jnp.eye(2)), z)[1].sum()


def level(params, z):
    def step(carry, z):
        x, P = carry[0], carry[1] + params[0]
        S = P + params[1]
        return (x + P / S * (z[0] - x), P - P * P / S), -(jnp.log(S) + (z[0] - x) ** 2 / S) / 2

    return lax.scan(step, (0.0, 1.0), z)[1].sum()


def tracks(f):
    return jax.vmap(f, (None, 0))


def native_calls(function, *args):
    return jax.jit(function).lower(*args).as_text().count(library.TARGET)


def assert_same(function, *args, tolerance=1e-5, transform=lambda f: f):
    found, expected = (jax.jit(transform(f))(*args) for f in (compiled(function), function))
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert jax.typeof(a) == jax.typeof(b)
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            a, b = map(jax.random.key_data, (a, b))
        bound = tolerance * (a.dtype.kind == "f")
        np.testing.assert_allclose(a, b, bound, bound)


TRANSFORMS = {
    "vmap": tracks,
    "vmap of grad": lambda f: tracks(jax.grad(f)),
    "grad of vmap": lambda f: jax.value_and_grad(lambda p, z: tracks(f)(p, z).sum()),
    "hessian": lambda f: tracks(jax.hessian(f)),
    "jvp": lambda f: lambda p, z: jax.jvp(tracks(f), (p, z), (p, z)),
    "scan": lambda f: lambda p, z: lax.scan(lambda p, z: (p + jnp.exp(f(p, z)), p), p, z),
    "closure": lambda f: lambda p, z: jax.vmap(compiled(lambda z: f(p, z)))(z),
    "vmap inside": lambda f: compiled(tracks(f)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_composes_with_jaxs_transformations(name):
    assert_same(level, PARAMS, Z, transform=TRANSFORMS[name])


@pytest.mark.slow
def test_a_filter_from_the_toolbox_is_one_call_and_the_ready_filter():
    model = kfjax.LinearModel([[1, 1], [0, 1]], 0.3 * np.eye(2), [[1, 0]], 0.8)
    lowered = jax.jit(tracks(compiled(own_filter))).lower(PARAMS, Z)
    assert lowered.as_text().count(library.TARGET) == 1 and "while" not in lowered.as_text()
    expected = kfjax.log_likelihood(model, (np.zeros(2), np.eye(2)), Z)
    assert_close(lowered.compile()(PARAMS, Z), expected, 1e-5)


@pytest.mark.slow
def test_without_jit_it_compiles_once(caplog):
    def run(params):
        return compiled(level)(params, Z[0]), tracks(jax.grad(compiled(level)))(params, Z)

    run(jnp.asarray(PARAMS))
    params = jnp.asarray(2 * PARAMS)
    with jax.log_compiles():
        found = run(params)
    assert "Compiling" not in caplog.text
    assert_close(found, (level(params, Z[0]), tracks(jax.grad(level))(params, Z)), 1e-5)


def test_arguments_that_are_no_arrays_stay_as_they_are():
    @compiled
    def repeat(x, count, *, squash):
        return {"value": jnp.tile(squash(x), count), "nothing": None}

    assert repeat(jnp.zeros(1), 3, squash=jnp.cos)["value"].tolist() == [1, 1, 1]
    assert compiled(lambda: jnp.arange(9.0) ** 2)().tolist() == [k * k for k in range(9)]


def test_weak_types_are_those_of_jax(x64):
    assert_same(lambda x, gain: (x * gain, 2 * gain), np.float32([1, 2]), 0.5)
    slope = jax.grad(compiled(lambda a, b: (a * b).sum()))(np.float32(2), np.float64([1, 2]))
    assert slope.dtype == np.float32 and slope == 3


def test_a_result_that_the_batch_shares_needs_no_batch_axis():
    def both(P, z):
        return lax.scan(
            lambda carry, z: ((carry[0] / 2, carry[1] + z * carry[0]), None), (P, 0), z
        )[0]

    assert_same(both, 2.0, Z[..., 0], transform=lambda f: jax.vmap(f, (None, 0), (None, 0)))


def test_a_result_without_a_derivative_has_none_downstream_either():
    def loss(f):
        return jax.grad(lambda x: f(x, 0.0)[0] + jnp.sqrt(f(x, 0.0)[1]))

    assert_same(lambda x, y: (x * x, y * y), np.float32(3), transform=loss)


def test_a_custom_vjp_gets_its_true_cotangent():
    clipped = jax.custom_vjp(lambda x: x)
    clipped.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -1, 1),))
    scaled = compiled(lambda x: 30 * clipped(x))
    np.testing.assert_allclose(jax.grad(lambda x: scaled(x) / 100)(1.0), 0.3)


def test_zeros_times_infinities_are_nan():
    found = compiled(lambda x: jnp.eye(2) @ x)(jnp.array([1, np.inf]))
    np.testing.assert_array_equal(found, [np.nan, np.inf])


@pytest.mark.parametrize("shape", [(120_000,), (2, 120_000), (300, 400), (2, 40, 3000)])
def test_long_sums_keep_their_digits(shape):
    def moments(x):
        return x.mean(), x.var(), jnp.cumsum(x.ravel())[::10_000], x.ravel() @ x.ravel()

    x = np.float32(RNG.normal(1000, 1, shape))
    each = x.reshape(-1, 120_000).astype(float)
    expected = each.mean(1), each.var(1), each.cumsum(1)[:, ::10_000], (each**2).sum(1)
    # A ready function's own program is native at any size.
    found = kfjax._compiler.map_members(moments, [x], [int(len(each) > 1)], 7)
    for a, b in zip(found, expected):
        np.testing.assert_allclose(a, b.reshape(a.shape), rtol=1e-6)


def test_an_infinite_term_gives_an_infinite_long_sum():
    x = np.where(np.arange(5000) == 70, np.inf, np.float32(1))
    assert_same(lambda x: (x.sum(), jnp.cumsum(x)), x)


def mirrored(x):
    Y = lax.scan(lambda c, _: (2 * c, c), x[:3], length=3)[1]
    return jnp.where(np.tri(3, dtype=bool), Y, Y.T)


def chained(x):
    y = jnp.outer(x[:9], x[:20])
    for _ in range(200):
        y = jnp.sin(y) * 1.01
    return y


def filled(x):
    def step(k, carry):
        y, total = carry
        return y.at[k].set(y[k - 1] / 2 + y[k]).at[0].add(1), total + y[-1]

    def swap(k, pair):
        return pair[1].at[k].set(pair[0][k]), pair[0].at[k].mul(2)

    return lax.fori_loop(1, len(x), step, (x, 0.0)), lax.fori_loop(0, 5, swap, (x, -x))


def ordered(x):
    ties = jnp.round(3 * x).at[5].set(np.nan).at[7].set(-0.0)
    found = jnp.searchsorted(jnp.sort(x), x / 2)
    return jnp.sort(ties), jnp.argsort(ties), lax.top_k(ties, 70), found, lax.cumlogsumexp(x)


def stepped(x):
    edges = jnp.array([0, -0.0, 1, -1, np.inf, np.nan]) * x[0]
    return lax.bitcast_convert_type(jnp.nan_to_num(jnp.nextafter(edges[:, None], edges)), np.int32)


@pytest.mark.parametrize("function", [mirrored, chained, filled, ordered, stepped])
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.slow
def test_unusual_code_is_native_and_right(function, batch):
    x = np.float32(RNG.uniform(0.5, 1.5, (*batch, 100 if function is ordered else 40)))
    assert_same(function, x, transform=jax.vmap if batch else lambda f: f)


@pytest.mark.parametrize(
    ("shape", "mode"), [((4, 2), "reduced"), ((3, 5), "complete"), ((12, 9), "complete")]
)
def test_qr_has_lapacks_signs_at_any_scale(shape, mode):
    A = np.float32(RNG.normal(size=(5, *shape)))
    A[1], A[2, :, 0] = np.triu(A[1]), 0
    scales = np.float32([1, 1, 1, 1e-25, 1e25])[:, None, None]
    Q, R = jax.vmap(compiled(partial(jnp.linalg.qr, mode=mode)))(A * scales)
    assert_close((Q, R / scales), tuple(np.linalg.qr(A, mode)), 1e-5)


def draws(key, p):
    keys, random = jax.random.split(key, (3, 2)), jax.random

    def step(key, own):
        key, fresh = random.split(lax.select(p[0] > 0.5, key, own))
        return key, (fresh, random.normal(fresh, (2,)))

    return (
        lax.scan(step, key, keys[:, 0]) if key.ndim == 0 else None,
        random.fold_in(keys[1, 1], 7),
        random.key_data(random.key((10 * p[1]).astype(int))),
        random.bits(keys[0, 1], (70, 3)),
        random.uniform(keys[2, 1], dtype=p.dtype),
        random.categorical(key, jnp.log(p), shape=(4,)),
        random.choice(key, len(p), (5,), p=p),
        random.randint(key, (3,), -5, 1000),
        random.permutation(key, 9),
        random.truncated_normal(key, -1.0, 2.0, (2,)),
        keys[(3 * p[2]).astype(int)],
        keys[0] == keys[::-1][2],
    )


@pytest.mark.parametrize(
    ("make", "wide"),
    [(jax.random.key, False), pytest.param(jax.random.PRNGKey, True, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_random_bits_are_those_of_jax(make, wide):
    with jax.enable_x64(wide):
        keys, p = jax.random.split(make(3), 3), jnp.asarray(RNG.uniform(size=(3, 4)))
        assert_same(draws, keys, p, transform=jax.vmap)


def test_a_key_that_is_closed_over_and_the_older_layout_of_bits_are_those_of_jax():
    key = jax.random.key(1)
    with jax.threefry_partitionable(False):
        assert_same(jax.jit(lambda x: x + jax.random.normal(jax.random.split(key)[1], (5,))), 1.0)


def eigenvalues(A):
    return jnp.linalg.eigvalsh(A)


def printing(A):
    jax.debug.print("")
    return A[0]


def unrolled(A):
    for _ in range(10_000):
        A = lax.neg(A)
    return A[0]


def in_halves(A):
    return (A.astype(jnp.float16) * 2)[0]


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (eigenvalues, r"uses eigh, at .*test_compiled.py:\d+.*eigenvalues"),
        (printing, r"uses debug_\w+, at .*printing"),
        (in_halves, r"float16, at .*in_halves"),
        pytest.param(unrolled, "too large", marks=pytest.mark.slow),
    ],
)
def test_falling_back_names_the_cause(function, why):
    A = jnp.diag(jnp.array([1.0, 2.0]))
    with pytest.raises(ValueError, match=why):
        compiled(function)(A)
    with pytest.warns(RuntimeWarning, match=why):
        assert_close(kfjax.compiled(function)(A), function(A), 1e-6)
    with warnings.catch_warnings(action="error"):
        jax.jit(kfjax.compiled(function, fallback="ignore")).lower(A)


def test_large_products_go_to_xla_in_silence():
    A = np.ones((200, 200), np.float32)
    assert native_calls(compiled(lambda A: A @ A), A) == 0
    assert native_calls(compiled(lambda A: A[:, :4] @ A[:4, :4]), A) == 1


def test_a_batch_of_ready_filters_inside_it_stays_a_program_of_its_own():
    def ready(z):
        return kfjax.log_likelihood(kfjax.LinearModel(1, 1, 1, 1), (0, 1), z, method=plain).sum()

    plain, z = kfjax.Kalman(form="covariance"), np.zeros((20, 30, 1), np.float32)
    assert "stablehlo.reduce" in jax.jit(compiled(ready)).lower(z).as_text()
    assert "stablehlo.reduce" not in jax.jit(compiled(lambda z: 2 * ready(z))).lower(z[0]).as_text()


def test_checked_sees_into_it():
    with pytest.raises(ValueError, match="R is indefinite"):
        kfjax.checked(compiled(own_filter))(jnp.array([1.0, -1.0]), Z[0])
    assert np.isnan(compiled(own_filter)(jnp.array([1.0, -1.0]), Z[0]))


def test_fit_finds_the_same_maximum():
    z = np.cumsum(Z, 1) + RNG.normal(size=Z.shape).astype(np.float32)

    def best(f):
        return kfjax.fit(lambda p: tracks(f)(jnp.exp(p), z).sum(), np.zeros(2)).params

    assert_close(best(compiled(level)), best(level), 1e-2)


def test_a_gpu_kernel_draws_and_takes_the_gpus_branch():
    def walk(key):
        def step(x, key):
            return x + jax.random.normal(key), None

        sign = lax.platform_dependent(cuda=lambda: -1.0, default=lambda: 1.0)
        return sign * lax.scan(step, 0.0, jax.random.split(key, 20))[0]

    keys = jax.random.split(jax.random.key(0), 3)
    assert_close(back_ends.emulated(jax.vmap(compiled(walk)), keys), -jax.vmap(walk)(keys), 1e-5)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="function must be a function"):
        kfjax.compiled(3)
    with pytest.raises(ValueError, match="fallback"):
        kfjax.compiled(level, fallback="never")
