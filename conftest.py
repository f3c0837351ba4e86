"""Settings for the tests, and the names that examples in docstrings may use without importing."""

import gc
import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import kfjax
from kfjax._compiler.portable import batch as portable

os.environ.setdefault("KFJAX_BACKEND", "native")  # Falling back must not go unnoticed.
matplotlib.use("Agg")
gc.set_threshold(50_000)  # Tracing makes millions of objects, and collecting them often is slow.


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _namespace(doctest_namespace):
    doctest_namespace.update({name: getattr(kfjax, name) for name in kfjax.__all__})
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, kfjax=kfjax)
    yield
    pyplot.close("all")


@pytest.fixture
def use_backend(monkeypatch):
    """Call it with "native", "portable", "" for the default, or "gpu" to run a GPU's code here."""
    target = portable.Target

    def use(name):
        monkeypatch.setenv("KFJAX_BACKEND", name.replace("gpu", "portable"))
        monkeypatch.setattr(
            portable, "Target", lambda cpu, *rest: target(cpu and name != "gpu", *rest)
        )
        jax.clear_caches()

    yield use
    jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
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
