"""Generated code writes to memory, so it is tried at the edges of every size."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close, comparable, problem, with_statsmodels
from scipy import special

import kfjax
from kfjax._compiler import map_members, normal
from kfjax._compiler.ir import machine
from kfjax._compiler.ir.machine import Processor
from kfjax._compiler.loops import interleaving
from kfjax._compiler.targets.cpu import batch, handler, interface, library

AVX2 = "x86-64-v3", "+avx,+avx2,+fma"
SSE = "x86-64-v2", "+sse4.2"


def running(start, rows):
    """A series of odd width, one of booleans, and a final value."""

    def step(total, row):
        return total + row.sum(), (total * row, row > 0)

    return lax.scan(step, start, rows)


def run(start, rows):
    return jax.jit(lambda *args: map_members(running, args, (1, 1), 3))(start, rows)


def check(count, steps):
    rows = np.float32(np.random.default_rng(count).integers(-3, 4, size=(count, steps, 3)))
    start = np.arange(count, dtype=np.float32)
    totals = np.cumsum(np.column_stack([start, rows.sum(2)]), 1)
    assert_close(run(start, rows), (totals[:, -1], totals[:, :-1, None] * rows, rows > 0), 0)


@pytest.fixture
def loaded(monkeypatch, lower_anew):
    """The IR of each kernel that is asked for, and of each that is compiled."""
    asked, compiled, lease, compile_module = [], [], library.lease, machine.compile_module
    monkeypatch.setattr(library, "lease", lambda *a: asked.append(a[-1]) or lease(*a))
    monkeypatch.setattr(
        machine, "compile_module", lambda *a: compiled.append(a[0]) or compile_module(*a)
    )
    lower_anew()
    return asked, compiled


def test_every_remainder_of_the_lanes():
    for count in range(34):
        check(count, 21)


@pytest.mark.parametrize("steps", [0, 1, 15, 16, 17, 1000])
def test_every_kind_of_length(steps):
    check(1, steps)
    check(19, steps)


@pytest.mark.parametrize("shape", [(0, 5, 1), (3, 0, 1), (0, 0, 1)])
def test_a_filter_of_nothing(shape):
    def total(Q):
        result = kfjax.run_smoother(kfjax.LinearModel(1, Q, 1, 1), (0, 1), np.zeros(shape))
        return result.log_likelihood.sum(), result.smoothed.mean

    (value, mean), slope = jax.value_and_grad(total, has_aux=True)(1.0)
    assert value == slope == 0 and mean.shape == shape


@pytest.mark.parametrize("n", [2, 7])
@pytest.mark.slow
def test_a_new_batch_size_or_length_reuses_the_machine_code(loaded, n):
    def work(given):
        slope = jax.grad(lambda given: given.run(kfjax.log_likelihood).sum())(given)
        return slope, given.run(kfjax.run_smoother, predict_first=False)

    jax.jit(work)(problem(n, 1, 170, (20,)))
    loaded[1].clear()
    jax.jit(work)(problem(n, 1, 311, (3,)))
    assert loaded[1] == []


@pytest.mark.parametrize("count", [2**10 + 3, 1])
@pytest.mark.slow
def test_arrays_past_two_gigabytes(count):
    """As a batch, and as one member's series and its working memory."""
    steps = (2**29 + 2**21) // count // 64

    def member(x):
        return lax.scan(lambda _, row: (row, row + 1), x[0], x)

    # JAX takes an aligned array without a copy, and untouched zeros take no memory.
    memory = np.zeros(count * steps * 64 + 16, np.float32)
    x = memory[-memory.ctypes.data % 64 // 4 :][: len(memory) - 16].reshape(count, steps, 64)
    x[-1, -1, -1] = 5
    final, series = map(np.asarray, jax.jit(lambda x: map_members(member, (x,), (1,), 32))(x))
    assert x.nbytes > 2**31 and final[-1, -1] == 5
    assert series[-1, -1, -2:].tolist() == [1, 6] and series[0, 0, 0] == 1


def test_running_out_of_working_memory_is_a_clear_error():
    def member(x):
        series = lax.scan(lambda M, _: (jnp.sin(M), M), x, length=2**30)[1]
        return lax.scan(lambda M, row: (M * row, None), x, series, reverse=True)[0]

    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="(?i)out of memory"):
        jax.jit(lambda x: map_members(member, (x,), (0,), 300))(jnp.eye(300)).block_until_ready()


@pytest.mark.slow
def test_frames_on_the_stack_are_small(loaded):
    for n in 6, 40:
        jax.jit(lambda given: given.run(kfjax.run_filter)).lower(problem(n, 2, batch=(9,)))
    for text in loaded[0]:
        assert "alloca" not in text
        code = machine.assembly(text, Processor("x86_64-unknown-linux-gnu", *AVX2))
        assert 0 < max(map(int, re.findall(r"subq\s+\$(\d+), %rsp", code))) < 2**15


def test_calls_from_several_python_threads():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, [700, 701, 1, 700] * 5, [150, 150, 40, 160] * 5))


@pytest.mark.slow
def test_results_are_bit_equal_whatever_the_thread_count(monkeypatch, lower_anew):
    given = problem(2, 1, 40)._replace(z=problem(2, 1, 40, (3000,), gaps=False).z)
    given.z[17, 3] = np.nan
    tiny = np.full((50_000, 1), 1e-20, np.float32)

    def work(given, tiny):
        slope = jax.grad(lambda given: given.run(kfjax.log_likelihood).sum())(given)
        return slope, kfjax.diagonal_covariance(tiny)  # Its squares are denormal.

    results = []
    for threads in 1, 2, 7:
        monkeypatch.setattr(batch, "available_threads", lambda threads=threads: threads)
        lower_anew()
        results.append(
            [np.asarray(x).tobytes() for x in jax.tree.leaves(jax.jit(work)(given, tiny))]
        )
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize(
    ("name", "features"), [AVX2, SSE, (AVX2[0], "")], ids=["AVX2", "SSE", "twice as wide"]
)
@pytest.mark.slow
def test_code_for_other_x86_processors_is_right(monkeypatch, lower_anew, name, features):
    host = machine.host()
    if "+avx2" not in host.features.split(","):
        pytest.skip("needs AVX2")
    if not features:  # LLVM splits the vectors of AVX-512, so any host can try their lanes.
        monkeypatch.setattr(Processor, "vector_bytes", 64)
    monkeypatch.setattr(machine, "host", lambda: Processor(host.triple, name, features))
    lower_anew()
    check(37, 21)
    for n, tracks in (2, (19,)), (17, ()):
        given = problem(n, 1, batch=tracks)
        found = comparable(given.run(kfjax.run_smoother))
        if tracks:
            found, given = jax.tree.map(lambda x: x[-1], found), given.member(-1)
        assert_close(found, with_statsmodels(given), 1e-4)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (Processor("aarch64-unknown-linux-gnu", "neoverse-n1", ""), r"fml[as]\s+v\d+\.4s"),
        (Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512vl"), r"vfmadd.*zmm"),
    ],
    ids=["AArch64", "AVX-512"],
)
@pytest.mark.slow
def test_code_compiles_for_processors_that_may_not_be_here(
    monkeypatch, lower_anew, processor, instruction
):
    texts = []
    monkeypatch.setattr(library, "processor", lambda: processor)
    monkeypatch.setattr(library, "lease", lambda *a: texts.append(a[-1]) or library.Lease(a[0]))
    lower_anew()
    for n in 2, 7:
        jax.jit(lambda given: given.run(kfjax.run_filter)).lower(problem(n, 1, batch=(9,)))
    assert len(texts) == 2
    assert all(re.search(instruction, machine.assembly(text, processor)) for text in texts)
    moves = [interleaving.function(to, 4, processor.vector_bytes // 4) for to in (False, True)]
    shared = machine.module(handler.functions(processor, interface.OLDEST) + moves, processor)
    assert re.search("FPCR|ldmxcsr", machine.assembly(shared, processor))


def test_many_normal_numbers_are_those_of_jax():
    key, shape = jax.random.key(3), (11_111, 3)
    found = jax.jit(lambda key: normal(key, shape, jnp.float32))(key)
    # In some versions, JAX's own erf_inv loses digits in the tails.
    uniform = jax.random.uniform(key, shape, minval=np.nextafter(np.float32(-1), 0), maxval=1)
    np.testing.assert_allclose(found, 2**0.5 * special.erfinv(np.float64(uniform)), rtol=1e-6)
    np.testing.assert_allclose(found, jax.random.normal(key, shape), rtol=1e-4)


@pytest.mark.skipif(not Path("/sys/kernel/mm/transparent_hugepage").exists(), reason="Linux's")
def test_a_large_result_asks_for_huge_pages():
    x = np.arange(2**20, dtype=np.float32)
    found = jax.jit(lambda x: map_members(lambda x: x + jnp.arange(9.0), [x], [1], 9))(x)
    np.testing.assert_array_equal(found, x[:, None] + np.arange(9))
    middle, text = found.unsafe_buffer_pointer() + found.nbytes // 2, Path("/proc/self/smaps")
    spans = re.findall(r"^(\w+)-(\w+) .*?VmFlags:(.*?)$", text.read_text(), re.M | re.S)
    assert ["hg" in flags for a, b, flags in spans if int(a, 16) <= middle < int(b, 16)] == [True]
