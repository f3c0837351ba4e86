"""The GPU's kernels without a GPU: their IR runs on the CPU, and their PTX is read."""

import functools
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from references import assert_close, problem

import kfjax
from kfjax._compiler import map_members
from kfjax._compiler.native.gpu import batch, emulation, libdevice, ptx, trial
from kfjax._compiler.native.gpu.layout import WARP
from kfjax._compiler.program import Program, Spec

TRACKS = batch.FEWEST_MEMBERS + 5  # The last block isn't full.
EMULATED = "python_cpu_callback"


@pytest.fixture
def lower(monkeypatch):
    """Call it with a function, its arguments, and the value of KFJAX_GPU_KERNELS."""

    def lower(function, args, setting):
        monkeypatch.setenv("KFJAX_GPU_KERNELS", setting)
        monkeypatch.setenv("KFJAX_BACKEND", "portable" if setting == "0" else "")
        traced = jax.jit(lambda *args: function(*args)).trace(*args)
        return traced.lower(lowering_platforms=("cuda" if setting == "1" else "cpu",))

    return lower


@pytest.fixture
def emulate(lower):
    def emulate(function, *args):
        lowered = lower(function, args, "emulate")
        assert EMULATED in lowered.as_text()
        return lowered.compile()(*args)

    return emulate


@pytest.fixture
def assemblies(monkeypatch):
    """The PTX of each kernel that is loaded. There is no device to try one on."""
    found, assembly = [], ptx.assembly
    monkeypatch.setattr(trial, "passes", lambda *_: True)
    monkeypatch.setattr(ptx, "assembly", lambda kernel: found.append(assembly(kernel)) or found[-1])
    return found


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(trial, "passes", functools.cache(trial.passes.__wrapped__))


def likelihood(given):
    return given.run(kfjax.log_likelihood)


def gradient(given):
    return jax.grad(lambda given: likelihood(given).sum())(given)


def run_filter(given):
    return given.run(kfjax.run_filter)


def smoother(given):
    return given.run(kfjax.run_smoother)


def imm_with_an_extended_mode(given):
    curved = kfjax.NonlinearModel(jnp.tanh, given.Q, lambda x: jnp.sin(x[:1]), given.R)
    model = kfjax.SwitchingModel([kfjax.LinearModel(*given[:4]), curved], [[0.9, 0.1], [0.2, 0.8]])
    return kfjax.log_likelihood(model, given[4:6], given.z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "n", "shared"),
    [
        (run_filter, 7, False),
        (gradient, 2, True),
        (smoother, 1, False),
        (imm_with_an_extended_mode, 2, False),
    ],
)
def test_filters_give_the_portable_results(lower, emulate, x64, work, n, shared):
    given = problem(n, 1, steps=5, batch=(TRACKS,))
    if shared:
        given = given.member(0)._replace(z=given.z)
    assert_close(emulate(work, given), lower(work, [given], "0").compile()(given), 1e-11)


def running(scale, rows):
    def step(total, row):
        return total + row, (scale * (total + row), row > 0)

    return lax.scan(step, jnp.zeros_like(rows[0]), rows)


def run(scale, rows):
    return map_members(running, (scale, rows), (scale.ndim, rows.ndim - 2), 9)


def whole_numbers(*shape):
    """Their sums are exact in any order."""
    return np.float32(np.random.default_rng(0).integers(-9, 9, shape))


@pytest.mark.parametrize(
    ("tracks", "scales", "steps"),
    [((1024,), (), 3), ((1025,), (1025,), 2), ((1055,), (), 17), ((3, 347), (3, 1), 4)],
)
def test_any_batch_and_its_sums_are_exact(emulate, tracks, scales, steps):
    def work(scale, rows):
        return run(scale, rows), jax.grad(lambda scale: run(scale, rows)[1][0].sum())(scale)

    scale, rows = whole_numbers(*scales), whole_numbers(*tracks, steps, 9)
    sums = rows.cumsum(-2)
    by_scale = sums.sum(tuple(k for k in range(sums.ndim) if scales[k : k + 1] in [(), (1,)]))
    series = scale[..., None, None] * sums, rows > 0
    expected = (sums[..., -1, :], series), by_scale.reshape(scales)
    assert_close(emulate(work, scale, rows), expected, 0)


def test_threads_may_loop_for_different_times(emulate):
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    x = np.arange(1, TRACKS + 1, dtype=np.int32)
    found = emulate(lambda x: map_members(halvings, (x,), (1,), 1), x)
    assert found.tolist() == [int(k).bit_length() - 1 for k in x]


def test_elementary_functions_take_and_give_zero_for_denormals(emulate):
    def member(rows):
        return lax.map(lambda x: (jnp.log(x), jnp.exp(-x)), rows)

    x = np.tile(np.float32([1e-40, np.inf]), (TRACKS, 1))
    logarithms, exponentials = emulate(lambda x: map_members(member, (x,), (1,), 1), x)
    assert logarithms.tolist() == [[-np.inf, np.inf]] * TRACKS
    assert exponentials.tolist() == [[1, 0]] * TRACKS


def test_functions_may_read_one_number_as_signed_and_unsigned_bits(emulate):
    def angles(rows):
        return lax.map(lambda x: (jnp.log(x), jnp.arctan2(1.0, x)), rows)

    x = whole_numbers(TRACKS, 2)
    _, found = emulate(lambda x: map_members(angles, (x,), (1,), 1), x)
    assert_close(found, np.arctan2(1, x), 1e-6)


def test_neighbouring_threads_touch_neighbouring_addresses():
    inputs, outputs = [Spec((), "float32"), Spec((4, 9), "float32")], [Spec((4, 9), "float32")]
    program = Program(lambda *args: [running(*args)[1][0]], inputs, outputs, 9)
    rows, seen = whole_numbers(3, 4, 9), {}

    def load(kernel):
        def launch(*args):
            seen[kernel.name] = emulation.load(kernel)(*args)
            return seen[kernel.name]

        return launch

    args = np.float32([2]), rows
    batch.prepare(load, program, (False,), 1, args).run(*args)
    (arguments,), (results, memory) = seen["kfjax_interleave"], seen["kfjax_members"]
    assert np.array_equal(arguments[0, :, :3].T, rows.reshape(3, -1))
    assert np.array_equal(results[0, :, :3].T, 2 * rows.cumsum(1).reshape(3, -1))
    written = np.asarray(memory).view(np.int32).reshape(-1, WARP) != -1
    assert written.any(0).tolist() == [True] * 3 + [False] * (WARP - 3)


def test_the_likelihood_is_two_launches_and_keeps_its_state_in_registers(lower, assemblies):
    given = jax.tree.map(np.float32, problem(4, 2, batch=(TRACKS,)))
    text = lower(likelihood, [given], "1").as_text()
    assert text.count(ptx.TARGET) == 2 and "stablehlo.while" not in text
    (members,) = (x for x in assemblies if "kfjax_members" in x)
    accesses = re.findall(r"\b(ld|st)\.(\w+)", members)
    assert {space for _, space in accesses} == {"param", "global"}
    assert accesses.count(("st", "global")) == 1


def test_a_new_batch_size_or_length_has_the_same_ptx(lower, assemblies):
    for shape in (TRACKS, 20, 9), (5000, 33, 9):
        lower(run, [whole_numbers(), whole_numbers(*shape)], "1")
    assert len(assemblies) == 6 and assemblies[:3] == assemblies[3:]


def without_loop(_, rows):
    return map_members(jnp.exp, (rows,), (1,), 1)


def too_large(scale, rows):
    return map_members(running, (scale, rows), (0, 1), batch.MOST_ROWS + 1)


def error_function(_, rows):
    return map_members(lambda rows: lax.map(lax.erf, rows), (rows,), (1,), 1)


@pytest.mark.parametrize(
    ("work", "tracks", "why"),
    [
        (run, 1023, "its batch of 1023 is smaller than 1024"),
        (too_large, TRACKS, "its matrices have more than 16 rows"),
        (without_loop, TRACKS, "it has no loop"),
        (error_function, TRACKS, "it needs erff and there is no nvvm/libdevice"),
    ],
)
def test_falling_back_says_why(lower, assemblies, monkeypatch, caplog, work, tracks, why):
    monkeypatch.setattr(libdevice, "find", lambda: None)
    with caplog.at_level(logging.INFO, "kfjax"):
        text = lower(work, [whole_numbers(), whole_numbers(tracks, 3, 2)], "1").as_text()
    assert ptx.TARGET not in text and why in caplog.text


@pytest.mark.parametrize("setting", [None, "0"])
def test_kernels_are_opt_in(assemblies, monkeypatch, setting):
    monkeypatch.delenv("KFJAX_GPU_KERNELS", raising=False)
    if setting:
        monkeypatch.setenv("KFJAX_GPU_KERNELS", setting)
    traced = jax.jit(lambda *args: run(*args)).trace(whole_numbers(), whole_numbers(TRACKS, 3, 2))
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert assemblies == []


def test_a_misspelt_setting_is_an_error(lower):
    with pytest.raises(ValueError, match="KFJAX_GPU_KERNELS must be '0', '1', 'emulate' or unset"):
        lower(run, [whole_numbers(), whole_numbers(2, 3, 2)], "yes")


def off_by_one(results):
    return [x + 1 if x.dtype == np.float32 else x for x in results]


def refused(_):
    raise RuntimeError("no such target")


@pytest.mark.parametrize(
    ("spoil", "why"), [(off_by_one, "gave other results"), (refused, "met .*no such target")]
)
def test_a_failed_trial_warns_once_and_falls_back(lower, first_use, monkeypatch, spoil, why):
    sound = batch.Call.run
    monkeypatch.setattr(batch.Call, "run", lambda *args: spoil(sound(*args)))
    args = whole_numbers(), whole_numbers(TRACKS, 3, 2)
    with pytest.warns(RuntimeWarning, match=f"a trial kernel {why}") as warned:
        first, second = (lower(run, args, "emulate") for _ in range(2))
    assert len(warned) == 1 and EMULATED not in first.as_text() + second.as_text()
    assert np.array_equal(second.compile()(*args)[0], args[1].sum(1))
