"""XLA's GPU compiler and NVIDIA's assembler, run for an A100 that isn't there.

Import this before JAX starts a back end.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

from benchmarks.gpu_cases import lower
from kfjax._compiler.targets.gpu import ptx, trial

# Tuning kernels and choosing a sort would both ask the device, so they are off.
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
jax.config.update("jax_platforms", "cpu")

DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 42_298_834_944,
    "memory_bandwidth": 1_555_200_000_000,
    "cuda_compute_capability": "{ major: 8 }",
}
# Any other instruction counts as a launch, but for the end of one that was started earlier.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
ALLOCATION = "AllocateBuffer"  # A call that only names memory, and for which XLA emits no code.


class Launches(NamedTuple):
    """Those of a whole run, with the shorter and with the longer branch of each conditional.

    Attributes:
        loops: How many loops there are.
        open_ended: How many of them have no known number of passes, and so count as one pass.
    """

    fewest: int = 0
    most: int = 0
    loops: int = 0
    open_ended: int = 0


class Assembled(NamedTuple):
    """What a kernel takes for each thread. `spills` are the bytes stored and loaded."""

    name: str
    registers: int
    spills: tuple[int, int]
    stack: int


def find_ptxas():
    packages = getattr(importlib.util.find_spec("nvidia"), "submodule_search_locations", ())
    found = (path for folder in packages for path in Path(folder).glob("*/bin/ptxas"))
    return next(found, None) or shutil.which("ptxas")


def lowered(function, args, kernels):
    """For a pytree of float32 shapes, with kfjax's own `kernels` or the portable back end."""
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    place = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "gpu"), jax.P())
    args = jax.tree.map(
        lambda shape: jax.ShapeDtypeStruct(shape, "float32", sharding=place),
        args,
        is_leaf=lambda x: isinstance(x, tuple),
    )
    with mock.patch.object(trial, "passes", return_value=True):  # It needs a device.
        return lower(function, args, str(int(kernels)))


def launches(hlo):
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", hlo, re.M))

    def of_instruction(line):
        operation = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
        if operation == "while":
            body = count(re.search(r"body=%([\w.-]+)", line)[1])
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            passes = int(known[1]) if known else 1
            open_ended = body.open_ended + (not known)
            return Launches(passes * body.fewest, passes * body.most, body.loops + 1, open_ended)
        if operation in ("call", "conditional"):
            branches = map(count, filter(bodies.get, re.findall(r"%([\w.-]+)", line)))
            fewest, most, loops, open_ended = zip(*branches)
            return Launches(min(fewest), max(most), sum(loops), sum(open_ended))
        free = operation in FREE or operation.endswith("-done") or ALLOCATION in line
        return Launches() if free else Launches(1, 1)

    def count(name):
        return Launches(*map(sum, zip(*map(of_instruction, bodies[name].splitlines()))))

    return count(re.search(r"^ENTRY %([\w.-]+)", hlo, re.M)[1])


def library_calls(hlo):
    return sorted(set(re.findall(r'custom_call_target="([^"]+)"', hlo)) - {ptx.TARGET, ALLOCATION})


def assemble(hlo):
    """Each of kfjax's kernels, as XLA would hand it to the driver. It raises if one is refused."""
    kernels = []
    for quoted in re.findall(r'kernel_data = "(.*?)"', hlo):
        text = re.sub(r"\\([0-9A-F]{2})", lambda found: chr(int(found[1], 16)), quoted)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.ptx").write_text(text)
            command = [find_ptxas(), "--verbose", "--gpu-name=sm_80", "kernel.ptx"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"ptxas refused a kernel:\n{done.stderr}")

        def numbers(pattern, log=done.stderr):
            return list(map(int, re.findall(pattern, log)))

        kernels.append(
            Assembled(
                re.search(r"\.entry kfjax_([a-z]+)", text)[1],
                max(numbers(r"Used (\d+) registers")),
                tuple(sum(numbers(rf"(\d+) bytes spill {way}")) for way in ("stores", "loads")),
                sum(numbers(r"(\d+) bytes stack frame")),
            )
        )
    return kernels
