"""Choosing a back end for a stretch of a test."""

import contextlib
import os
from unittest import mock

import jax

from kfjax._compiler.targets.xla import batch as portable

_TARGET = portable.Target
EMULATED = "python_cpu_callback"  # what a lowered program holds in place of a kernel


@contextlib.contextmanager
def back_end(name):
    """The name is "native", "portable", "" for the default, or "gpu" for a GPU's layout."""
    with (
        mock.patch.dict(os.environ, KFJAX_BACKEND=name.replace("gpu", "portable")),
        mock.patch.object(portable, "Target", lambda cpu, *x: _TARGET(cpu and name != "gpu", *x)),
    ):
        yield


def lower_for_kernels(function, args, setting):
    """With that value of KFJAX_GPU_KERNELS: for a GPU if it is "1", and else for the CPU."""
    backend = "portable" if setting == "0" else ""
    with mock.patch.dict(os.environ, KFJAX_GPU_KERNELS=setting, KFJAX_BACKEND=backend):
        traced = jax.jit(lambda *args: function(*args)).trace(*args)
        return traced.lower(lowering_platforms=("cuda" if setting == "1" else "cpu",))


def emulated(function, *args):
    """The result of a GPU's kernels, which run on the CPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        lowered = lower_for_kernels(function, args, "emulate")
        assert EMULATED in lowered.as_text()
        return jax.block_until_ready(lowered.compile()(*args))
