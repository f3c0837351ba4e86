"""The number of devices is fixed when JAX starts, so these run in processes of their own."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow
TESTS = Path(__file__).parents[1]


def start(script, devices, *args):
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    local = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, script, *args],
        env=local | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == 0 for process in processes), "\n".join(outputs)
    return outputs


def test_a_sharded_batch_stays_sharded():
    (output,) = finish(start(TESTS / "sharded.py", 4))
    assert output.split()[-3:] == ["Auto", "Explicit", "shard_map"]


def test_two_processes_fit_together():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    example = TESTS.parent / "examples" / "many_devices.py"
    for output in finish(*(start(example, 2, address, "2", index) for index in "01")):
        assert "1024 tracks on 4 devices in 2 processes" in output and "(256, 50, 2)" in output
        found = re.search(r"density (\S+) .* sigma (\S+)", output).groups()
        np.testing.assert_allclose(np.array(found, float), [0.5, 2], rtol=0.05)
