"""Native code for AArch64, with its handler and its threads, run under QEMU."""

import subprocess
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_c import needs
from references import (
    assert_close,
    comparable,
    direction_like,
    dot,
    problem,
    slope,
    with_statsmodels,
)
from scipy import special

import kfjax
from kfjax._compiler import map_members
from kfjax._compiler.ir import machine
from kfjax._compiler.loops import interleaving
from kfjax._compiler.targets.cpu import batch, handler, interface, library, runtime
from kfjax._compiler.targets.gpu.emulation import on_the_host

pytestmark = [needs("aarch64-linux-gnu-gcc", "qemu-aarch64"), pytest.mark.slow]
APPLE = machine.Processor("aarch64-unknown-linux-gnu", "apple-m1", "")
STAND_IN = Path(__file__).parents[1] / "xla_stand_in.c"


def link(folder, text, moves):
    """A program of a kernel's machine code, the handler's, and the C that stands in for XLA."""
    shared = handler.functions(APPLE, interface.version(interface.HEADER))
    shared += [interleaving.function(*move) for move in moves]
    codes = [machine.compile_module(x, APPLE) for x in (text, machine.module(shared, APPLE))]
    folder.mkdir()
    for k, file in enumerate(file for code in codes for file in code.files):
        Path(folder, f"{k}.o").write_bytes(file)
    calls = {name for code in codes for name in code.calls}
    options = [f"-Wl,-u,{name},--defsym={machine.c_name(name)}={name}" for name in calls]
    options += [f"-DNAME_AT={runtime.Number.NAME:d}", f"-DENTRY_AT={handler.Slot.ENTRY:d}"]
    options += ["-static", "-pthread", f"-I{interface.HEADER.parents[3]}"]
    command = ["aarch64-linux-gnu-gcc", *options, STAND_IN, *folder.glob("*.o"), "-lm"]
    subprocess.run(command, cwd=folder, check=True)


@pytest.fixture(autouse=True)
def under_qemu(monkeypatch, tmp_path, lower_anew):
    """Each call that XLA would make of kfjax's machine code runs a program under QEMU instead."""
    folders, runs = {}, []

    def lease(name, moves, processor, text):
        if library.words(name) not in folders:
            link(folders.setdefault(library.words(name), tmp_path / name), text, moves)
        return library.Lease(name)

    def ffi_call(_, types):
        def execute(table, args, sizes):
            counts = len(table), len(args), len(sizes), *(x.nbytes for x in args), *sizes
            given = b"".join(x.tobytes() for x in (np.int64(counts), table, *args))
            folder = folders[tuple(table[runtime.Number.NAME :][:2])]
            runs.append(command := ["qemu-aarch64", folder / "a.out"])
            output = subprocess.check_output(command, input=given, timeout=300)
            return np.split(np.frombuffer(output, np.uint8).copy(), np.cumsum(sizes)[:-1])

        return lambda *args, table: on_the_host(execute)(table, args, types)

    monkeypatch.setattr(library, "processor", lambda: APPLE)
    monkeypatch.setattr(library, "lease", lease)
    monkeypatch.setattr(jax.ffi, "ffi_call", ffi_call)
    monkeypatch.setattr(batch, "available_threads", lambda: 3)
    lower_anew()
    yield
    assert runs


@pytest.mark.parametrize(("n", "m", "tracks"), [(2, 1, (203,)), (7, 2, (5,)), (17, 3, ())])
def test_a_smoother_equals_statsmodels(n, m, tracks):
    given = problem(n, m, batch=tracks)
    found = jax.jit(lambda given: comparable(given.run(kfjax.run_smoother)))(given)
    if tracks:
        found, given = jax.tree.map(lambda x: x[-1], found), given.member(-1)
    assert_close(found, with_statsmodels(given), 1e-4)


def test_the_gradient_by_a_shared_model_equals_differences_of_statsmodels(x64):
    given, z = problem(2, 2), problem(2, 2, batch=(5,), gaps=False).z

    def ours(model):
        return kfjax.log_likelihood(kfjax.LinearModel(*model), given[4:6], z).sum()

    def theirs(model):
        return sum(with_statsmodels(type(given)(*model, *given[4:6], each))[-1] for each in z)

    direction = direction_like(model := given[:4])
    found = dot(jax.jit(jax.grad(ours))(model), direction)
    assert_close(found, slope(theirs, model, direction), 1e-7)


def test_elementary_functions_are_right_and_denormals_are_flushed():
    def member(x):
        return jnp.sin(x), jnp.log(x), jnp.exp(-x), jax.lax.erf(x), x * 1e-37 > 0

    x = np.geomspace(1e-3, 1e9, 23, dtype=np.float32)
    y = np.float64(x)
    expected = np.sin(y), np.log(y), np.exp(-y), special.erf(y), y * 1e-37 > np.finfo("f4").tiny
    assert_close(jax.jit(lambda x: map_members(member, (x,), (1,), 1))(x), expected, 1e-6)
