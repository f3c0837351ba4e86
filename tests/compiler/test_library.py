"""Machine code stays while anything can call it, and no longer."""

import gc
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import serialize_executable

from kfjax._compiler import map_members
from kfjax._compiler.targets.cpu import library

X = np.arange(3, dtype=np.float32)


def lower(member, x=X):
    """The lowered function, and the name of its kernel."""
    lowered = jax.jit(lambda x: map_members(member, [x], [1], 1)).lower(x)
    return lowered, next(reversed(library._latest))


def survives_clearing(name):
    gc.collect()
    library._CLEARING.cache_clear()  # `jax.clear_caches()` would slow the other tests.
    return name in library._linked


def is_freed(name):
    """The thread that ran a call may hold its executable a little longer."""
    deadline = time.monotonic() + 10
    while survives_clearing(name) and time.monotonic() < deadline:
        time.sleep(0.01)
    return name not in library._linked


@pytest.fixture(autouse=True)
def _keep_the_other_tests_kernels():
    latest = dict(library._latest)
    yield
    library._latest.update(latest)


def test_a_lowered_function_keeps_its_code_and_then_lets_it_go():
    lowered, name = lower(lambda x: 1001 * x)
    assert survives_clearing(name)
    np.testing.assert_array_equal(lowered.compile()(X), 1001 * X)
    del lowered
    assert is_freed(name)
    np.testing.assert_array_equal(lower(lambda x: 1001 * x)[0].compile()(X), 1001 * X)


def test_an_executable_alone_keeps_its_code():
    lowered, name = lower(lambda x: 1002 * x)
    serialized = serialize_executable.serialize(lowered.compile())
    loaded = serialize_executable.deserialize_and_load(*serialized)
    del lowered
    assert survives_clearing(name) and name not in library._leases
    np.testing.assert_array_equal(loaded(X), 1002 * X)
    del loaded
    assert is_freed(name)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="Lower the function again"):
        serialize_executable.deserialize_and_load(*serialized)(X).block_until_ready()


def test_a_running_call_keeps_its_code():
    def count(x):
        return lax.fori_loop(0, 2**26, lambda _, y: jnp.minimum(y + 1, 1003), x[0])

    x = jnp.zeros((1, 2**18))  # XLA runs a call on few numbers at once, on the caller's thread.
    lowered, name = lower(count, x)
    result = lowered.compile()(x)
    del lowered
    assert survives_clearing(name) or result.is_ready()
    assert result.tolist() == [1003]


def test_only_the_latest_unused_kernels_stay(monkeypatch):
    monkeypatch.setattr(library, "LATEST", 2)
    library._latest.clear()
    names = []
    for gain in range(1004, 1009):
        gc.collect()
        names.append(lower(lambda x, gain=gain: gain * x)[1])
    assert [name in library._linked for name in names] == [False, False, False, True, True]
