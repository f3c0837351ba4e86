"""The GPU's kernels without a GPU: their IR runs on the CPU, and their launches are counted."""

import functools
import importlib.util
import logging
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from back_ends import EMULATED, emulated
from back_ends import lower_for_kernels as lower
from jax import lax
from references import assert_close, problem

import kfjax
from kfjax._compiler import map_members
from kfjax._compiler.program import Program, Spec
from kfjax._compiler.targets.gpu import batch, emulation, libdevice, members, ptx, trial
from kfjax._compiler.targets.gpu.layout import WARP

TRACKS = 37  # The last block isn't full.
MANY = batch.FEWEST_SHARING + 5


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


def em(given):
    return given.run(kfjax.fit_em, max_steps=2).params


def fit(given):
    def objective(scales):
        return likelihood(given._replace(Q=scales[0] * given.Q, R=scales[1] * given.R)).sum()

    return kfjax.fit(lambda logs: objective(jnp.exp(logs)), np.zeros(2), max_steps=2).value


def with_one_model(n, m, tracks, steps=5, gaps=False):
    return problem(n, m, steps)._replace(z=problem(n, m, steps, (tracks,), gaps=gaps).z)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("work", "given"),
    [
        (run_filter, problem(7, 1, 5, (TRACKS,))),
        (smoother, problem(1, 1, 5, (TRACKS,))),
        (smoother, problem(3, 2, 200)),
        (imm_with_an_extended_mode, problem(2, 1, 5, (TRACKS,))),
        (gradient, with_one_model(2, 1, TRACKS, gaps=True)),
        (gradient, with_one_model(2, 1, MANY)),
        (gradient, with_one_model(2, 1, MANY, gaps=True)),
        (smoother, with_one_model(7, 2, MANY)),
        (likelihood, with_one_model(3, 9, MANY)),
        (likelihood, with_one_model(14, 2, MANY)),
        (em, with_one_model(2, 1, MANY)),
        (fit, with_one_model(2, 1, 1, 50)),
    ],
)
def test_filters_give_the_results_of_native_code(x64, work, given):
    assert_close(emulated(work, given), jax.jit(work)(given), 1e-10)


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
    [((1,), (), 3), ((3,), (), 3), ((33,), (33,), 2), ((1055,), (), 17), ((3, 347), (3, 1), 4)],
)
@pytest.mark.parametrize("most_bytes", [members.MOST_BYTES, 30_000])
def test_any_batch_and_its_sums_are_exact(monkeypatch, most_bytes, tracks, scales, steps):
    monkeypatch.setattr(members, "MOST_BYTES", most_bytes)

    def work(scale, rows):
        return run(scale, rows), jax.grad(lambda scale: run(scale, rows)[1][0].sum())(scale)

    scale, rows = whole_numbers(*scales), whole_numbers(*tracks, steps, 9)
    sums = rows.cumsum(-2)
    by_scale = sums.sum(tuple(k for k in range(sums.ndim) if scales[k : k + 1] in [(), (1,)]))
    series = scale[..., None, None] * sums, rows > 0
    expected = (sums[..., -1, :], series), by_scale.reshape(scales)
    assert_close(emulated(work, scale, rows), expected, 0)


def test_threads_may_loop_for_different_times():
    def halvings(x):
        return lax.while_loop(lambda c: c[0] > 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

    x = np.arange(1, TRACKS + 1, dtype=np.int32)
    found = emulated(lambda x: map_members(halvings, (x,), (1,), 1), x)
    assert found.tolist() == [int(k).bit_length() - 1 for k in x]


def test_elementary_functions_take_and_give_zero_for_denormals():
    def member(rows):
        return lax.map(lambda x: (jnp.log(x), jnp.exp(-x)), rows)

    x = np.tile(np.float32([1e-40, np.inf]), (TRACKS, 1))
    logarithms, exponentials = emulated(lambda x: map_members(member, (x,), (1,), 1), x)
    assert logarithms.tolist() == [[-np.inf, np.inf]] * TRACKS
    assert exponentials.tolist() == [[1, 0]] * TRACKS


def test_functions_may_read_one_number_as_signed_and_unsigned_bits():
    def angles(rows):
        return lax.map(lambda x: (jnp.log(x), jnp.arctan2(1.0, x)), rows)

    x = whole_numbers(TRACKS, 2)
    _, found = emulated(lambda x: map_members(angles, (x,), (1,), 1), x)
    assert_close(found, np.arctan2(1, x), 1e-6)


def test_neighbouring_threads_have_neighbouring_working_memory():
    inputs, outputs = [Spec((), "float32"), Spec((4, 9), "float32")], [Spec((4, 9), "float32")]
    program = Program(lambda *args: [running(*args)[1][0]], inputs, outputs, 9)
    args, seen = (np.float32([2]), whole_numbers(19, 4, 9)), []

    def load(kernel):
        return lambda *args: seen.append(emulation.load(kernel)(*args)) or seen[-1]

    batch.prepare(load, program, (False,), 1, args)(*args)
    ((_, memory),) = seen
    written = np.asarray(memory).view(np.int32).reshape(-1, WARP) != -1
    assert written.any(0).tolist() == [True] * 19 + [False] * (WARP - 19)


def launches(work, *args):
    """The names of the kernels, and the number of XLA's loops, in a program for a GPU."""
    text = lower(work, args, "1").as_text()
    return re.findall(r"name = .22kfjax_([a-z]+)", text), text.count("stablehlo.while")


@pytest.mark.parametrize("tracks", [1, 100])
@pytest.mark.slow
def test_a_run_is_one_launch_and_a_shared_gradient_two(assemblies, tracks):
    given = with_one_model(2, 1, tracks)
    assert launches(likelihood, given) == launches(smoother, given) == (["members"], 0)
    assert launches(gradient, given) == (["members", "totals"] if tracks > 1 else ["members"], 0)


def test_a_users_monte_carlo_study_is_one_launch(assemblies):
    @kfjax.compiled
    def study(key):
        def step(carry, key):
            x = carry[0] + jax.random.normal(key, (2,))
            estimate = kfjax.kalman_predict(carry[1], np.eye(2), np.eye(2))
            estimate = kfjax.kalman_update(estimate, x[0], [[1, 0]], 1).estimate
            return (x, estimate), x - estimate.mean

        start = jnp.zeros(2), kfjax.Gaussian(jnp.zeros(2), jnp.eye(2))
        return jax.lax.scan(step, start, jax.random.split(key, 50))[1]

    assert launches(jax.vmap(study), jax.random.split(jax.random.key(0), 100)) == (["members"], 0)


@pytest.mark.parametrize("search", [fit, em])
@pytest.mark.slow
def test_a_search_has_no_loop_but_its_own(assemblies, search):
    kernels, loops = launches(search, with_one_model(2, 1, 1))
    assert "members" in kernels and loops == 1


def test_the_likelihood_keeps_its_state_in_registers(assemblies):
    lower(likelihood, [jax.tree.map(np.float32, problem(4, 2, batch=(TRACKS,)))], "1")
    accesses = re.findall(r"\b(ld|st)\.(\w+)", *assemblies)
    assert {space for _, space in accesses} == {"param", "global"}
    assert accesses.count(("st", "global")) == 1


def test_a_new_batch_size_or_length_has_the_same_ptx(assemblies):
    for shape in (TRACKS, 20, 9), (5000, 33, 9):
        lower(run, [whole_numbers(), whole_numbers(*shape)], "1")
    assert len(assemblies) == 2 and assemblies[0] == assemblies[1]


@pytest.mark.parametrize("work", [smoother, gradient])
@pytest.mark.slow
def test_working_memory_is_bounded_for_any_batch(assemblies, work):
    shapes = jax.eval_shape(lambda: with_one_model(2, 1, 1))._replace(
        z=Spec((10**7, 1000, 1), "f4")
    )
    rooms = re.findall(r"tensor<(\d+)x(\d+)xui8>", lower(work, [shapes], "1").as_text())
    assert members.MOST_BYTES / 2 < max(int(a) * int(b) for a, b in rooms) <= members.MOST_BYTES


def with_arrays(count, _, rows):
    def member(*series):
        return lax.scan(lambda total, row: (total + sum(row), None), 0.0, series)[0]

    return map_members(member, [rows[..., 0] + k for k in range(count)], [1] * count, 1)


@pytest.mark.slow
def test_hundreds_of_arrays_for_each_track_fit_in_a_kernel():
    rows = whole_numbers(TRACKS, 3, 2)
    found = emulated(functools.partial(with_arrays, 280), None, rows)
    assert np.array_equal(found, 280 * rows[..., 0].sum(1) + 3 * sum(range(280)))


def without_loop(_, rows):
    return map_members(jnp.exp, (rows,), (1,), 1)


def too_large(scale, rows):
    return map_members(running, (scale, rows), (0, 1), batch.MOST_ROWS + 1)


def error_function(_, rows):
    return map_members(lambda rows: lax.map(lax.erf, rows), (rows,), (1,), 1)


@pytest.mark.parametrize(
    ("work", "tracks", "why"),
    [
        (functools.partial(with_arrays, 510), 2, "a kernel would take 513 arrays"),
        (too_large, TRACKS, "its matrices have more than 16 rows"),
        (without_loop, TRACKS, "XLA can fuse it into one launch"),
        (error_function, TRACKS, "it needs erff and there is no nvvm/libdevice"),
    ],
)
def test_falling_back_says_why(assemblies, monkeypatch, caplog, work, tracks, why):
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


def test_a_misspelt_setting_is_an_error():
    with pytest.raises(ValueError, match="KFJAX_GPU_KERNELS must be '0', '1', 'emulate' or unset"):
        lower(run, [whole_numbers(), whole_numbers(2, 3, 2)], "yes")


def off_by_one(results):
    return [x + 1 if x.dtype == np.float32 else x for x in results]


def refused(_):
    raise RuntimeError("no such target")


@pytest.mark.parametrize(
    ("spoil", "why"), [(off_by_one, "gave other results"), (refused, "met .*no such target")]
)
def test_a_failed_trial_warns_once_and_falls_back(first_use, monkeypatch, spoil, why):
    right = members.Members.run
    monkeypatch.setattr(members.Members, "run", lambda *args: spoil(right(*args)))
    args = whole_numbers(), whole_numbers(TRACKS, 3, 2)
    with pytest.warns(RuntimeWarning, match=f"a trial kernel {why}") as warned:
        first, second = (lower(run, args, "emulate") for _ in range(2))
    assert len(warned) == 1 and EMULATED not in first.as_text() + second.as_text()
    assert np.array_equal(second.compile()(*args)[0], args[1].sum(1))


def test_the_trial_passes_under_strict_promotion_and_calls_libdevice(monkeypatch):
    """The settings are global, since the trial's thread doesn't see a context's."""
    kernels = []
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        assert trial.passes("cpu", lambda x: kernels.append(x) or emulation.load(x))
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
        jax.config.update("jax_numpy_dtype_promotion", "standard")
    assert [x.name for x in kernels] == ["kfjax_shared", "kfjax_members", "kfjax_totals"]
    assert ("erff" in "".join(x.text for x in kernels[1].functions)) == bool(libdevice.find())


@pytest.mark.slow
def test_the_trial_takes_the_device_that_is_in_use():
    program = """if True:
        import jax
        from kfjax._compiler.targets.gpu.trial import device_in_use
        jax.config.update("jax_num_cpu_devices", 4)
        data = jax.device_put(jax.numpy.ones(100).tolist(), jax.devices()[2])
        with jax.default_device(jax.devices()[3]):
            print(device_in_use("cpu").id)
        print(device_in_use("cpu").id)
    """
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"3", b"2"]


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("XLA_FLAGS", "--a=1 --xla_gpu_cuda_data_dir={}"),
        ("CONDA_PREFIX", "{}"),
        ("CUDA_PATH", "{}"),
    ],
)
def test_libdevice_is_found_where_xla_looks(monkeypatch, tmp_path, variable, value):
    (file := tmp_path / "nvvm/libdevice/libdevice.10.bc").parent.mkdir(parents=True)
    file.touch()
    monkeypatch.setattr(os, "environ", {variable: value.format(tmp_path)})
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    assert libdevice.find.__wrapped__() == file
