"""Repeated calls compile nothing, and yet never give a stale result."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from references import UNIT, assert_close

import kfjax
from kfjax._calls import checks
from kfjax._calls.cache import call_compiled

KEY, GAIN = jax.random.key(0), 1.0


@contextmanager
def compilations():
    found = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def follows(call, expected, values=(2.0, 3.0, 5.0, 2.0)):
    """The result follows a value. Only the first call and the first change may compile."""
    for index, value in enumerate(np.repeat(values, [2] + [1] * (len(values) - 1)).tolist()):
        with compilations() as found:
            result = call(value)
        np.testing.assert_allclose(np.squeeze(result), expected(value), rtol=1e-5)
        assert index in (0, 2) or not found


def scaling(a):
    return kfjax.NonlinearModel(lambda x: a * x, 0.0, lambda x: x, lambda x: 1 + 0 * x[0])


def stepped(a, method):
    state = method.predict(method.init((1.0, 0.0), key=KEY), scaling(a))
    return method.estimate(method.update(state, scaling(a), np.nan)[0]).mean


CALLS = {
    "run_filter": lambda a: kfjax.run_filter(scaling(a), (1, 0), [0.1]).filtered.mean,
    "log_likelihood": lambda a: np.sqrt(
        -2 * kfjax.log_likelihood(scaling(a), (1, 0), [0]) - np.log(2 * np.pi)
    ),
    "run_smoother": lambda a: (
        kfjax.run_smoother(
            lambda u: kfjax.LinearModel(kfjax.expm(u * np.log(a)), 0, 1, 1), (1, 0), [0.1], [1.0]
        ).smoothed.mean
    ),
    "simulate": lambda a: kfjax.simulate(KEY, scaling(a), (1, 0), 1).x,
    "Extended": lambda a: stepped(a, kfjax.Extended()),
    "linearize": lambda a: kfjax.linearize(lambda x: a * x, 1.0).F,
    "rk4_step": lambda a: kfjax.rk4_step(lambda x: a + 0 * x, 0.0, 1.0, substeps=2),
    "nees": lambda a: kfjax.nees(1.0, (0.0, 1.0), residual=lambda x, y: a**0.5 * (x - y)),
    "standard_errors": lambda a: kfjax.standard_errors(lambda p: -((p / a) ** 2) / 2, 0.0),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_fresh_functions_compile_nothing_and_see_their_values(name):
    follows(CALLS[name], lambda a: a)


def test_a_large_simulation_compiles_once():
    for repeated in (False, True):
        with compilations() as found:
            kfjax.simulate(KEY, UNIT, (0, 1), 2, batch_shape=10_000)
        assert not (repeated and found)


def value(f):
    return kfjax.rk4_step(lambda x: f(x) + 0 * x, 0.0, 1.0)


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_arrays_may_change_even_in_place(size):
    array = np.zeros(size, np.float32)

    def f(_):
        return jnp.max(array)

    follows(lambda a: (array.fill(a), value(f))[1], lambda a: a)
    arrays = {a: jnp.full(size, a) for a in (2.0, 3.0, 5.0)}
    follows(lambda a: value(lambda _: jax.jit(lambda: arrays[a].min())()), lambda a: a)


def test_a_global_may_change(monkeypatch):
    def f(_):
        return GAIN

    follows(lambda a: (monkeypatch.setitem(globals(), "GAIN", a), value(f))[1], lambda a: a)


def test_zeros_and_ones_of_a_changing_matrix_may_change_too():
    def jacobian(F):
        return kfjax.linearize(lambda x: np.float32(F) @ x, np.ones(2)).F

    follows(lambda dt: jacobian([[1, dt], [0, 1]]), lambda dt: [[1, dt], [0, 1]])
    follows(lambda a: jacobian([[a, 1], [a, -a]]), lambda a: [[a, 1], [a, -a]])


INSIDE = {
    "scan": lambda a, x: lax.scan(lambda c, u: (c + a * u, c), x, jnp.ones(2) / 2)[0],
    "while": lambda a, x: lax.while_loop(lambda c: c[0] < a, lambda c: c + a / 2, 0 * x),
    "cond": lambda a, x: lax.cond(x[0] < -1, lambda: x - a, lambda: 0 * x + a),
    "checkpoint": lambda a, x: jax.checkpoint(lambda x: jax.nn.relu(0 * x + a))(x),
    "switch": lambda a, x: lax.switch(
        x[0].astype(int) + 1, [lambda: x - a, lambda: x + a, lambda: x * a]
    ),
    "nested": lambda a, x: jax.jit(INSIDE["scan"], static_argnums=0)(a, INSIDE["cond"](a, x) - a),
    "key": lambda a, x: a + 0 * jax.random.normal(KEY),
}


@pytest.mark.parametrize("name", INSIDE)
def test_a_value_may_change_inside_control_flow(may_fall_back, name):
    follows(lambda a: value(lambda x: INSIDE[name](a, 0 * x)), lambda a: a)


def test_a_changed_value_leaves_signed_zeros_as_they_are():
    def expected(gain):
        model = kfjax.NonlinearModel(h=lambda x: gain * x + jnp.arctan2(0 * x, -1), R=1.0)
        return method.predict_measurement(state, model).mean

    method = kfjax.Extended()
    state = method.init((-5.0, 1.0))
    follows(expected, lambda gain: -5 * gain - np.pi, (0.9, 0.8, 0.7))


def test_a_changed_value_leaves_each_loop_of_a_vmap_its_own_count():
    def wrapped(period):
        def wrap(y):
            return lax.while_loop(lambda y: y > period, lambda y: y - period, y)

        return call_compiled(jax.vmap(wrap), starts)

    starts = np.float32([0.5, 2.5, 7.25])
    follows(wrapped, lambda period: starts % period, (1.0, 2.0, 3.0))


@pytest.mark.slow
def test_a_changed_value_leaves_a_shared_gradient_summed():
    z = np.float32([1, -2, 3, -4, 5]).reshape(5, 1, 1)

    def fitted(gain):
        def objective(log):
            model = kfjax.NonlinearModel(lambda x: x, jnp.exp(log), lambda x: gain * x, 1.0)
            return kfjax.log_likelihood(model, (0, 0), z).sum()

        best = kfjax.fit(objective, np.zeros((1, 1, 1), np.float32))
        return best.value

    # At the best Q, the variance of z is its mean square.
    follows(fitted, lambda _: -2.5 * (np.log(2 * np.pi * 11) + 1), (2.0, 3.0, 0.5))


def test_a_value_may_change_under_a_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("tracks",))):
        follows(lambda a: value(lambda x: INSIDE["scan"](a, 0 * x)), lambda a: a)


def test_a_value_that_cannot_become_an_argument_is_still_seen():
    for a in (2.0, 4.0):
        inverse = lambda x, a=a: lax.custom_linear_solve(abs, x + 1, lambda _, b: b / a)  # noqa: E731
        assert value(lambda x, inverse=inverse: inverse(0 * x)) == 1 / a


def test_other_operations_and_parameters_are_other_code():
    for f, slope in (lambda x: x**2, 4), (lambda x: x**3, 12), (jnp.log, 0.5), (jnp.negative, -1):
        assert slope == kfjax.linearize(f, 2.0).F
    assert kfjax.linearize(lambda x: x - x**2, 2.0).F == -3
    assert kfjax.linearize(lambda x: x**2 - x, 2.0).F == 3
    with jax.enable_x64():
        assert kfjax.linearize(jnp.negative, 2.0).F.dtype == np.float64


def test_derivative_rules_are_never_stale(may_fall_back):
    def forward(a):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda primals, tangents: (primals[0], a * tangents[0]))
        return kfjax.linearize(f, 1.0).F

    def backward(a):
        f = jax.custom_vjp(lambda x: x)
        f.defvjp(lambda x: (x, None), lambda _, cotangent: (a * cotangent,))
        step = jax.grad(lambda x: kfjax.rk4_step(lambda x: f(x) - x, x, 1e-3)[0])
        return value(lambda x: jnp.log(step(x[0])) * 1e3 + 1).round(2)

    follows(forward, lambda a: a)
    np.testing.assert_allclose([backward(2.0), backward(3.0)], [[2], [3]])


def test_callbacks_are_never_stale(may_fall_back):
    for a in np.float32([2, 3]):
        assert value(lambda x, a=a: jax.pure_callback(lambda: a, x[0])) == a


@pytest.mark.slow
def test_nothing_of_the_users_is_kept_alive():
    def call():
        large = np.ones(1000, np.float32)
        copy, f = jnp.ones(1000), jax.custom_jvp(lambda x: x + (large * copy).sum())
        f.defjvp(rule := lambda primals, tangents: (f(*primals), tangents[0]))
        method = kfjax.Extended()
        method.predict(method.init((0, 1)), kfjax.NonlinearModel(f, 1.0))
        return [weakref.ref(x) for x in (large, copy, f, rule)]

    references = call()
    for _ in range(3):
        gc.collect()
    assert [each() is None for each in references] == [True] * 4


def test_a_function_may_close_over_a_tracer():
    slope = jax.jit(jax.grad(lambda a: CALLS["linearize"](a)[0, 0] ** 2))
    assert slope(2.0) == 4


def test_threads_get_their_own_results():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda a: kfjax.linearize(lambda x: x / a, 1.0).F, [2.0, 4.0] * 4))
    assert np.ravel(found).tolist() == [0.5, 0.25] * 4


def test_a_step_traces_the_model_function_once_and_leaks_nothing():
    calls = []

    def model(u):
        calls.append(None)
        return kfjax.LinearModel(u, 1, 1, 1)

    with jax.checking_leaks():
        jax.eval_shape(lambda: kfjax.log_likelihood(model, (0, 1), [1, 2], [1, 2]))
    assert len(calls) == 2  # The other call finds the sizes.


def test_fits_to_new_data_compile_nothing(capsys):
    def fitted(a):
        data = np.full(200, a, np.float32)
        objective = lambda p: kfjax.gaussian_logpdf((data - p)[:, None], a).mean()  # noqa: E731
        result = kfjax.fit(objective, 0.0, optimizer=optax.sgd(a), max_steps=2, progress=True)
        assert "2/2" in capsys.readouterr().err
        return result.params

    follows(fitted, lambda a: a)


def test_a_fit_to_a_few_new_numbers_compiles_nothing():
    def objective(mean, z):
        return kfjax.gaussian_logpdf(z[:, None] - mean, 1.0).sum()

    for seed in range(2):
        z = np.random.default_rng(seed).normal(size=20)
        with compilations() as found:
            result = kfjax.fit(objective, 0.0, args=(z,), optimizer=optax.sgd(1 / 20), max_steps=2)
        assert_close(result.params, z.mean(), 1e-6)
        assert not (seed and found)


@pytest.mark.parametrize("kind", [jnp.array, np.array])
def test_checked_compiles_once_and_still_names_the_fault(kind):
    def roots(a, b):
        return jax.vmap(kfjax.cov_sqrt)(a), kfjax.diagonal_covariance(b)

    cov, sigmas, bad_cov, bad_sigmas = map(kind, [[4.0, 9], [1.0, 2], [4.0, -9], [-1.0, 2]])
    kfjax.checked(roots)(cov, sigmas)
    with compilations() as found:
        assert kfjax.checked(roots)(cov, sigmas)[0].tolist() == [[[2]], [[3]]]
        with pytest.raises(ValueError, match="cov is indefinite"):
            kfjax.checked(roots)(bad_cov, bad_sigmas)
        with pytest.raises(ValueError, match="must not be negative"):
            kfjax.checked(roots)(cov, bad_sigmas)
    assert not found


def test_the_default_optimizer_compiles_once():
    for repeated in (False, True):
        with compilations() as found:
            kfjax.fit(lambda p: -((p - 3) ** 2), 0.0)
        assert not (repeated and found)


def test_known_arguments_are_not_checked_again(monkeypatch):
    kalman, model = kfjax.Kalman(), kfjax.LinearModel(*[np.eye(2)] * 4)

    def step(z):
        state = kalman.init(kfjax.Gaussian(np.zeros(2), np.eye(2)), batch_shape=())
        state, _ = kalman.update(kalman.predict(state, model), model, z=z)
        return kalman.estimate(state).mean

    step(np.zeros(2))
    monkeypatch.setattr(checks, "broadcast", None)
    assert_close(step(np.array([3.0, 6.0])), np.array([2.0, 4.0]), 1e-6)
    with pytest.raises(ValueError, match="z must not be infinite"):
        step(np.array([np.inf, 0]))


def test_a_refused_call_names_what_was_given():
    with pytest.raises(ValueError, match="It is a ndarray"):
        kfjax.Kalman().predict(np.zeros(2), UNIT)
    kfjax.Kalman().init(kfjax.Gaussian(0.0, 1.0), batch_shape=2)
    with pytest.raises(ValueError, match="must be a Python integer"):
        kfjax.Kalman().init(kfjax.Gaussian(0.0, 1.0), batch_shape=2.0)


@pytest.mark.parametrize("method", [kfjax.Extended(), kfjax.Unscented()])
def test_a_run_traces_each_function_once(method):
    calls = []
    f, h = (lambda x, name=name: calls.append(name) or jnp.sin(x) for name in "fh")
    model = kfjax.NonlinearModel(f, 1.0, h, 1.0)
    jax.eval_shape(lambda z: kfjax.run_smoother(model, (0, 1), z, method=method), np.ones(3))
    assert calls == ["f", "h"]
