import copy
import gc
import logging
import pickle
import subprocess
import sys
import threading

import deployed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deployed import MODEL, START, Z, assert_equal_to_rounding, by_jit
from filterpy.kalman import KalmanFilter
from jax import lax

import kfjax
from kfjax import deploy

KALMAN, UNIT = kfjax.Kalman(), kfjax.LinearModel(1.0, 1.0, 1.0, 1.0)


def add(total, x):
    return total + x, total + x


def measure(state, z):
    state, innovation = KALMAN.update(state, UNIT, z)
    return state, innovation.log_likelihood


@pytest.fixture(params=["native", "portable"])
def backend(request, monkeypatch):
    monkeypatch.setenv("KFJAX_BACKEND", request.param)


def test_a_live_filter_equals_filterpy(dtype):
    state, steps, _ = deployed.plain(KALMAN)
    live, peer = deploy.online(state, **steps), KalmanFilter(4, 2)
    peer.F, peer.Q, peer.H, peer.R = map(np.float64, (MODEL.F, MODEL.Q, MODEL.H, MODEL.R))
    peer.x, peer.P = START
    for z in Z[[0, 3, 4]]:
        estimate, innovation = live.step(z)
        peer.predict()
        peer.update(z)
    expected = [x.astype(dtype) for x in (peer.x, peer.P, peer.y)]
    assert type(innovation) is kfjax.Innovation and type(estimate.mean) is np.ndarray
    assert_equal_to_rounding([*estimate, innovation.error], expected)


def test_later_calls_leave_results_and_states_alone(backend):
    live = deploy.online(
        np.zeros(2), add=(add, np.zeros(2)), swap=(lambda a, b: (b, a), [0.0, 0.0])
    )
    first, state = live.add([1, 2]), live.state
    assert live.swap(np.full(2, 7.0)).tolist() == [1, 2]
    live.state[:] = 0
    assert first.tolist() == state.tolist() == [1, 2] and live.state.tolist() == [7, 7]


def test_a_bad_value_raises_as_a_plain_call_does_and_changes_nothing(backend):
    state, bad = KALMAN.init((0.0, 1.0), batch_shape=3), np.array([[1], [np.inf], [2]])
    live = deploy.online(state, measure=(measure, bad))
    with pytest.raises(ValueError) as plain:
        measure(state, bad)
    with pytest.raises(ValueError, match="batch index 1") as found:
        live.measure(bad)
    assert str(found.value) == str(plain.value)
    live.measure(np.full((3, 1), 4))
    assert live.state.mean.tolist() == [[2]] * 3


def looping(state, z):
    def body(carry):
        return carry[0] + 1, measure(carry[1], z[carry[0]])[0]

    return lax.while_loop(lambda carry: z[carry[0]] > 0, body, (0, state))[1].mean


NESTED = {
    "scan": lambda state, z: lax.scan(measure, state, z, reverse=True)[1],
    "cond": lambda state, z: lax.cond(z[0] > 0, measure, lambda s, z: (s, z), state, z[1])[1],
    "vmap": lambda state, z: jax.vmap(jax.jit(measure), (None, 0))(state, z)[1],
    "while": lambda state, z: jax.vmap(looping, (None, 0))(state, jnp.stack([z, z[::-1]])),
    "grad": lambda state, z: jax.grad(lambda z: lax.scan(measure, state, z)[1].sum())(z),
    "run": lambda state, z: kfjax.log_likelihood(UNIT, state, z),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "scan")) for x in NESTED]
)
def test_checks_within_loops_and_transformations_raise_too(name):
    state, z = KALMAN.init((0.0, 1.0)), jnp.array([1.0, 2.0, -1.0])
    expected = NESTED[name](state, z)  # What JAX has cached by now holds no checks.
    live = deploy.online(state, step=(lambda state, z: (state, NESTED[name](state, z)), z))
    assert_equal_to_rounding(live.step(z), expected)
    with pytest.raises(ValueError, match="z must not be infinite" + ".*step 1" * (name == "run")):
        live.step([1, np.inf, -1])
    if name == "cond":
        assert live.step([-1, np.inf, -1]) == np.inf


def test_inputs_are_converted_or_refused():
    example = {"count": 0, "on": True, "z": np.zeros((2, 2)), "dt": [0.1]}
    live = deploy.online(
        0, echo=(lambda n, x: (n + 1, x), example), tick=(lambda n, _: (n, n), None)
    )
    given = {"count": np.uint8(3), "on": False, "z": np.arange(4.0).reshape(2, 2).T, "dt": 2}
    found = jax.tree.map(np.ndarray.tolist, live.echo(given))
    assert found == {"count": 3, "on": False, "z": [[0, 2], [1, 3]], "dt": [2]}
    assert np.isnan(live.echo(given | {"z": np.ma.masked_all((2, 2))})["z"]).all()
    for change, message in [
        ({"z": np.zeros(2)}, r"x\['z'\] must be float32 of shape \(2, 2\).* shape \(2,\)"),
        ({"z": 1.0}, r"x\['z'\] must be float32 of shape \(2, 2\)"),
        ({"z": np.zeros((2, 2), complex)}, "must be real"),
        ({"count": 0.5}, r"x\['count'\] must be int32"),
        ({"count": 2**31}, "doesn't fit its type, int32"),
        ({"on": 2}, "must be bool"),
        ({"dt": "1"}, "must hold numbers"),
        ({"more": 1}, "must have the structure of its example"),
    ]:
        with pytest.raises(ValueError, match=message):
            live.echo(given | change)
    assert live.tick() == 2


def test_the_state_is_set_whole_or_not_at_all():
    live = deploy.online((0, np.zeros(2)), add=(lambda s, x: ((s[0] + x, s[1]), None), 0.0))
    live.state = 1.5, jnp.ones(2)
    with pytest.raises(ValueError, match=r"state\[1\] must be float32 of shape \(2,\)"):
        live.state = 9.0, np.ones(3)
    assert live.add(0.25) is None
    assert live.state[0] == 1.75 and live.state[1].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ({}, "at least one step"),
        ({"add": add}, "add must be a pair"),
        ({"add": (1.0, add)}, "step of add must be a function"),
        ({"_lock": (add, 0.0)}, "underscore"),
        ({"add": (lambda s, x: s, 0.0)}, r"must return \(state, y\)"),
        ({"add": (lambda s, x: ((s, s), x), 0.0)}, "structure of the first"),
        ({"add": (add, np.zeros(2))}, r"turns state from float32 of shape \(\) into .* \(2,\)"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    with pytest.raises(ValueError, match=message):
        deploy.online(0.0, **steps)


def test_a_step_with_a_callback_makes_it(may_fall_back):
    seen = []
    deploy.online(0.0, step=(lambda s, x: (s, jax.debug.callback(seen.append, x + 1)), 0.0)).step(2)
    jax.effects_barrier()
    assert seen == [3]


def test_threads_take_turns():
    live, seen = deploy.online(0, add=(add, 1)), []
    threads = [
        threading.Thread(target=lambda: seen.extend([int(live.add(1)) for _ in range(2000)]))
        for _ in range(3)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(seen) == list(range(1, 6001))


def test_users_arithmetic_means_what_it_does_in_jax():
    live = deploy.online(None, step=(lambda s, x: (s, 0 * x + 1), 0.0))
    assert np.isnan(live.step(np.inf))
    assert np.float32(1e-38) / np.float32(4) > 0  # The call has restored the processor's mode.


@pytest.mark.slow
def test_a_step_outlives_its_filter_and_all_caches():
    step = deploy.online(1.0, add=(add, 0.0)).add
    for _ in range(2):
        gc.collect()
        jax.clear_caches()
    deploy.online(5.0, scale=(lambda s, x: (s * x, s), 0.0)).scale(2.0)
    assert step(2.0) == 3


@pytest.mark.slow
def test_particles_run_as_native_code(caplog):
    method = kfjax.Particle(100)
    state, step = method.init(START, key=jax.random.key(0)), deployed.stepping(method)
    with caplog.at_level(logging.INFO, "kfjax"):
        live = deploy.online(state, step=(step, Z[0]))
    assert "by jit" not in caplog.text
    first = live.step(Z[0])
    live.state = live.state
    expected = by_jit(state, {"step": (step, None)}, [("step", z) for z in Z[:2]])
    assert_equal_to_rounding([first, live.step(Z[1])], expected)


@pytest.mark.slow
def test_strict_promotion_binds_only_the_users_code(strict):
    live = deploy.online(
        KALMAN.init((0.0, 1.0)), step=(lambda s, z: lax.scan(measure, s, z), [0.0])
    )
    live.step([4.0])
    assert live.state.mean == 2


def track_step(state, z):
    kalman, model = kfjax.Kalman(), kfjax.LinearModel([[1, 1], [0, 1]], np.eye(2), [[1, 0]], 1.0)
    state, _ = kalman.update(kalman.predict(state, model), model, z)
    return state, state.mean


def tracker():
    start = kfjax.Kalman().init((np.zeros(2), np.eye(2)))
    return kfjax.deploy.online(start, fix=(track_step, np.float32(0)))


@pytest.mark.slow
def test_a_copy_or_a_pickle_is_a_filter_of_its_own():
    live = tracker()
    before = live.fix(4.0)
    twins = copy.copy(live), copy.deepcopy(live), pickle.loads(pickle.dumps(live))
    answers = [twin.fix(9.0) for twin in twins]
    np.testing.assert_array_equal(live.state.mean, before)
    np.testing.assert_array_equal(answers, [live.fix(9.0)] * 3)


@pytest.mark.slow
def test_what_would_ruin_the_state_is_refused():
    live = tracker()
    before = live.fix(4.0)
    for value in 3.4e38, -1e30:
        with pytest.raises(ValueError, match="the update overflows"):
            live.fix(value)
    with pytest.raises(ValueError, match="state holds NaN"):
        live.state = jax.tree.map(lambda x: x * np.nan if x.shape == (2,) else x, live.state)
    np.testing.assert_array_equal(live.state.mean, before)


def test_unix_times_are_not_rounded_in_silence():
    live = kfjax.deploy.online(0.0, since=(lambda last, now: (now[0], now[0] - last), np.zeros(2)))
    for now in np.array([1.7e9 + 0.02, 0]), np.array([1.7e18, np.nan]), [1_700_000_001, 0]:
        with pytest.raises(ValueError, match="as large as a Unix time"):
            live.since(now)
    assert live.since(np.float32([2**31, 0])) == 2**31


@pytest.mark.slow
def test_threads_may_make_filters_at_once_and_a_signal_handler_may_read_one():
    program = """
import signal, time
from concurrent.futures import ThreadPoolExecutor
from kfjax import deploy

def make(k):
    return deploy.online(0.0, add=(lambda total, x: (total + k * x, total), 0.0))

filters = list(ThreadPoolExecutor(4).map(make, range(4)))
seen = []
signal.signal(signal.SIGALRM, lambda *_: seen.append(filters[1].state))
signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
while len(seen) < 100:
    for live in filters:
        live.add(1.0)
signal.setitimer(signal.ITIMER_REAL, 0)
assert [live.state for live in filters] == [k * filters[1].state for k in range(4)]
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)
