"""The kernels' real PTX: translated to C and run under the sanitizers, and given to `ptxas`."""

import math
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import ptx_to_c
import pytest
from back_ends import emulated
from built_c import needs_compiler
from jax import lax
from references import assert_close, comparable, problem, with_statsmodels
from scipy import special

import kfjax
from kfjax._compiler import map_members
from kfjax._compiler.targets.gpu import batch, libdevice, members, ptx, trial

pytestmark = [
    needs_compiler,
    pytest.mark.skipif(sys.platform != "linux", reason="needs CUDA's files"),
]


@pytest.fixture
def device():
    with ptx_to_c.Device().entered() as device:
        yield device


def each(function, x):
    """In a loop, so that it gets a kernel."""
    return emulated(lambda x: map_members(lambda x: lax.map(function, x), (x,), (1,), 1), x)


def test_a_smoother_equals_statsmodels(device):
    given = problem(2, 1, batch=(3,))
    found = emulated(lambda given: comparable(given.run(kfjax.run_smoother)), given)
    assert_close(jax.tree.map(lambda x: x[2], found), with_statsmodels(given.member(2)), 1e-5)


@pytest.mark.slow
def test_libdevice_serves_the_rare_functions_and_arguments(device, dtype):
    def functions(x):
        return lax.erf(x), lax.erfc(x), lax.lgamma(x), lax.cbrt(x), jnp.sin(x), jnp.tan(x), x % 0.75

    x = np.geomspace(1e-3, 1e30, 70, dtype=dtype).reshape(35, 2)
    y = np.float64(x)
    erfc = np.vectorize(math.erfc)  # SciPy's loses digits in the tail.
    expected = special.erf(y), erfc(y), special.gammaln(y), np.cbrt(y), np.sin(y), np.tan(y)
    info = np.finfo(dtype)
    for a, b in zip(each(functions, x), [*expected, y % 0.75], strict=True):
        np.testing.assert_allclose(a, b, rtol=64 * info.eps, atol=info.tiny)


@pytest.mark.slow
def test_tracks_without_gaps_leave_the_covariance_to_one_thread(device):
    tracks, given = batch.FEWEST_SHARING + 5, problem(4, 2, 10)
    given = given._replace(z=problem(4, 2, 10, (tracks,), gaps=False).z)

    def instructions(given):
        found = emulated(lambda given: given.run(kfjax.log_likelihood), given)
        assert_close(found[-1], with_statsmodels(given._replace(z=given.z[-1]))[-1], 1e-5)
        launches, device.launches[:] = list(device.launches), []
        return {name: count for name, _, count in launches}

    shared = instructions(given)
    given.z[0, 0, 0] = np.nan
    alone = instructions(given)
    assert list(shared) == ["kfjax_shared", "kfjax_members"] and list(alone) == ["kfjax_members"]
    assert sum(shared.values()) < alone["kfjax_members"] / 4


def test_the_sanitizer_sees_a_thread_leave_its_memory(device, monkeypatch):
    right = members.Members.run
    monkeypatch.setattr(members.Members, "run", lambda own, *a: right(own._replace(memory=4), *a))
    with pytest.raises(Exception, match="heap-buffer-overflow"):
        each(jnp.exp, np.ones((3, 5), np.float32))


@pytest.mark.slow
def test_the_trial_passes_and_nvidias_assembler_takes_its_kernels(tmp_path):
    device, kernels = ptx_to_c.Device(), []
    assert trial.passes("cpu", lambda x: kernels.append(x) or device.load(x)) and len(kernels) == 3
    for kernel in kernels:
        Path(tmp_path, "kernel.ptx").write_text(ptx.assembly(kernel))
        command = libdevice.find().parents[2] / "bin/ptxas", "--gpu-name=sm_90", "kernel.ptx"
        subprocess.run(command, cwd=tmp_path, check=True)
