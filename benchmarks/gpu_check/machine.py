"""What the check runs on, and the limits that its memory and its arithmetic set."""

import platform

import jax
import jax.numpy as jnp
import llvmlite

import kfjax
from benchmarks.gpu_check.jobs import Job
from kfjax._compiler.graph.cost import total_cost
from kfjax._compiler.graph.flow import everything
from kfjax._compiler.graph.nodes import Kind

CHAINS, LINKS = 8, 128  # of products and sums, for each number


def identify(_):
    device = jax.devices()[0]
    versions = (
        f"kfjax {kfjax.__version__}, jax {jax.__version__}, llvmlite {llvmlite.__version__}, "
        f"Python {platform.python_version()}, {platform.system()} {platform.machine()}"
    )
    name = f"{device.device_kind}, {' '.join(device.client.platform_version.split())}"
    return {"gpu": device.platform == "gpu", "text": f"{versions}; {name}"}


def polynomials(x):
    """Independent chains, which XLA fuses into one kernel that hardly touches memory."""
    chains = [x + k for k in range(CHAINS)]
    for _ in range(LINKS):
        chains = [chain * x + 0.5 for chain in chains]
    return sum(chains)


def limits(bench):
    x = jnp.zeros(2**20 if bench.rehearsal else 2**28, jnp.float32)
    _, copying = bench.time(bench.compile(jnp.negative, [x]), [x])
    bandwidth, x = 2 * x.nbytes / copying, x[: len(x) // 8]
    _, computing = bench.time(bench.compile(polynomials, [x]), [x])
    arithmetic = 2 * CHAINS * LINKS * x.size / computing
    text = f"{bandwidth / 1e9:.0f} GB/s, {arithmetic / 1e12:.3g} TFLOP/s in float32"
    return {"bandwidth": bandwidth, "arithmetic": arithmetic, "text": text}


def least_operations(outputs, depth=0):
    """The floating-point operations of one member in a plan's graph that no step ever skips."""
    total = 0
    for node in everything(outputs):
        if node.depth != depth or node.guard:
            continue
        if node.kind is Kind.LOOP:
            total += (node.detail.length or 1) * least_operations(node.detail.ends(), depth + 1)
        elif node.kind in (Kind.SCALAR, Kind.RESULT) and node.dtype.kind == "f":
            total += min(total_cost([node]), node.size * max(node.shape, default=1))
    return total


IDENTITY = Job("machine", "versions", "", identify)
LIMITS = Job("machine", "limits", "XLA", limits, essential=True)
