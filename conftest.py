"""Settings for the tests, and the names that examples in docstrings may use without importing."""

import contextlib
import gc
import itertools
import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from back_ends import back_end
from matplotlib import pyplot

import kfjax

os.environ.setdefault("KFJAX_BACKEND", "native")  # Falling back must not go unnoticed.
# Tests run on the CPU, unless JAX_PLATFORMS names a GPU. Other processes inherit that.
jax.config.update("jax_platforms", os.environ.setdefault("JAX_PLATFORMS", "cpu"))
matplotlib.use("Agg")
gc.set_threshold(50_000)  # Tracing makes millions of objects, and collecting them often is slow.

GENERATION, NUMBERS = jax.make_user_context(0), itertools.count(1)


@pytest.fixture(autouse=True)
def _namespace(doctest_namespace):
    doctest_namespace.update({name: getattr(kfjax, name) for name in kfjax.__all__})
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, kfjax=kfjax)
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def _native_code_on_the_cpu(request, monkeypatch):
    """Tests of the machine code need the CPU, whatever the default device is."""
    on_cpu = request.path.parent.name in ("compiler", "deploy")
    jax.config.update("jax_default_device", "cpu" if on_cpu else None)
    if on_cpu:
        monkeypatch.setenv("JAX_PLATFORMS", "cpu")


@pytest.fixture
def lower_anew():
    """After a call of it, JAX finds nothing that it has cached, but keeps that for other tests."""
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(GENERATION(next(NUMBERS)))


@pytest.fixture
def use_backend(monkeypatch, lower_anew):
    """Call it with the name of a `back_end`. It ends before `monkeypatch` restores anything."""
    with contextlib.ExitStack() as stack:

        def use(name):
            stack.enter_context(back_end(name))
            lower_anew()

        yield use


@pytest.fixture
def may_fall_back(monkeypatch):
    monkeypatch.delenv("KFJAX_BACKEND")


@pytest.fixture(autouse=True)
def _collect_quickly():
    """What outlives a test is mostly JAX's caches: gigabytes that no collection need walk again."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Compiling is most of the suite's time. Tests of rounding opt out."""
    optimized = request.node.get_closest_marker("optimized") is not None
    jax.config.update("jax_disable_most_optimizations", not optimized)
