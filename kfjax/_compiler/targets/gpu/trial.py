"""Tries a small program on the device, before any kernel there is trusted."""

import collections
import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kfjax._compiler.program import Program, spec
from kfjax._compiler.promotion import standard_promotion
from kfjax._compiler.targets.gpu import batch, libdevice
from kfjax._compiler.targets.gpu.kernel import Load
from kfjax._compiler.targets.xla import batch as portable

# The members share work, the last block isn't full, and matrices lie in memory.
_MEMBERS, _STEPS, _ROWS = batch.FEWEST_SHARING + 13, 11, 7
_TOTALS = False, False, False, True


@functools.cache
def passes(platform: str, load: Load) -> bool:
    """Whether kernels give the portable results. If they don't, it warns."""
    try:
        # A new thread is outside the caller's traces, meshes and other contexts.
        with ThreadPoolExecutor(1) as pool:
            agrees = pool.submit(_agrees, device_in_use(platform), load).result()
        why = "" if agrees else "gave other results than the portable back end"
    except Exception as error:
        why = f"met {error!r}"
    if why:
        warnings.warn(
            f"KFJAX_GPU_KERNELS is set, but a trial kernel {why}. Using the portable back end.",
            RuntimeWarning,
            stacklevel=1,
        )
    return not why


def device_in_use(platform: str) -> Any:
    """The user's default device, or else the one with most of the user's data.

    JAX doesn't tell a lowering its device, and any other GPU may be full or somebody else's.
    """
    devices = jax.local_devices(backend=platform)
    if jax.default_device.value in devices:
        return jax.default_device.value
    held = collections.Counter[Any]()
    for x in jax.live_arrays(platform):
        held.update(dict.fromkeys(x.devices(), x.size))
    return max(devices, key=held.__getitem__)


def _member(shared: Array, start: Array, rows: Array) -> list[Array]:
    """It has a part that all members share and, if libdevice is there, a call of that."""
    squash = lax.erf if libdevice.find() else lax.tanh

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        A = jnp.tanh(carry[0].T + shared)
        x = squash((A * carry[1]).sum(1) / _ROWS + row)
        return (A, x), x

    (_, last), series = lax.scan(step, (shared, start), rows)
    signs = rows > 0
    return [series, signs, signs.sum(dtype=np.int32), last]


@standard_promotion
def _agrees(device: Any, load: Load) -> bool:
    shapes = (1, _ROWS, _ROWS), (_MEMBERS, _ROWS), (_MEMBERS, _STEPS, _ROWS)
    rng = np.random.default_rng(0)
    with jax.default_device(device):
        args = [jax.device_put(rng.standard_normal(shape, np.float32), device) for shape in shapes]
        inputs = [spec(x, 1) for x in args]
        program = Program(_member, inputs, list(map(spec, jax.eval_shape(_member, *inputs))), _ROWS)
        runs = (
            batch.prepare(load, program, _TOTALS, 1, args),
            functools.partial(portable.run, program, _TOTALS, portable.Target(False, False), 1),
        )
        found, expected = (jax.device_get(jax.jit(run)(*args)) for run in runs)
    return all(np.allclose(a, b, rtol=1e-4, atol=1e-4) for a, b in zip(found, expected))
