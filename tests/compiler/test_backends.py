"""The two back ends agree, and the portable one takes over whenever it must."""

import logging
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close, problem, with_statsmodels
from table import TABLE, batch

import kfjax
from kfjax._compiler.ir import machine
from kfjax._compiler.targets.cpu import interface, library


def smooth(given):
    return given.run(kfjax.run_smoother, method=kfjax.Kalman(form="ud"))


def gradient(given):
    return jax.grad(lambda p: p.run(kfjax.log_likelihood).sum())(given)


def unscented(given):
    model = kfjax.NonlinearModel(jnp.tanh, given.Q, lambda x: jnp.sin(x[:2]), given.R)
    return kfjax.run_filter(model, given[4:6], given.z, method=kfjax.Unscented(form="sqrt"))


def exponential(given):
    return jax.value_and_grad(lambda F: kfjax.discretize(F, 3, density=given.Q).Q.sum())(given.F)


@pytest.mark.parametrize(
    ("work", "n", "other"),
    [(smooth, 2, "gpu"), (smooth, 13, "portable"), (gradient, 7, "gpu")]
    + [(work, 2, "portable") for work in (gradient, unscented, exponential)],
)
@pytest.mark.slow
def test_the_back_ends_agree(use_backend, x64, work, n, other):
    given, results = problem(n, 2, batch=(5,)), []
    for name in ("native", other):
        use_backend(name)
        lowered = jax.jit(work).lower(given)
        assert ("custom_call @kfjax_" in lowered.as_text()) == (name == "native")
        results.append(lowered.compile()(given))
    assert_close(*results, 1e-11)


@pytest.mark.parametrize(
    ("name", "n", "m"), [("native", 3, 2), ("native", 8, 7), ("portable", 2, 1)]
)
@pytest.mark.slow
def test_the_gradient_of_a_shared_model_is_the_sum_over_its_tracks(use_backend, x64, name, n, m):
    use_backend(name)
    given, z = problem(n, m), problem(n, m, batch=(301,), gaps=False).z
    own = jax.tree.map(lambda x: np.broadcast_to(x, (len(z), *x.shape)), given)
    for gap in (0.0, np.nan):
        z[-1, 5, 0] = gap
        *expected, by_z = jax.jit(gradient)(own._replace(z=z))
        found = jax.jit(gradient)(given._replace(z=z))
        assert_close(list(found), [x.sum(0) for x in expected] + [by_z], 1e-11)


@pytest.mark.slow
def test_an_exported_program_holds_no_native_code():
    given = jax.tree.map(np.float32, problem(2, 1, batch=(3,)))
    run = jax.jit(lambda *args: type(given)(*args).run(kfjax.log_likelihood))
    exported = jax.export.export(run)(*given)
    assert "custom_call @kfjax_" not in exported.mlir_module()
    assert_close(exported.call(*given), run(*given), 1e-5)


def spectrum():
    return kfjax.linearize(lambda x: jnp.real(jnp.fft.fft(x)), [[1.0, 2.0], [0.0, 1.0]]).value


def test_falling_back_says_why(use_backend, caplog):
    use_backend("")
    with caplog.at_level(logging.INFO, "kfjax"):
        assert jax.jit(spectrum)().tolist() == [[3, -1], [1, -1]]
    assert "portable back end, since it holds values of type complex64" in caplog.text


def test_asking_for_native_code_makes_a_fallback_an_error():
    with pytest.raises(RuntimeError, match="KFJAX_BACKEND=native.*complex64"):
        jax.jit(spectrum)()


def test_a_misspelt_back_end_is_an_error(use_backend):
    use_backend("llvm")
    with pytest.raises(ValueError, match="KFJAX_BACKEND must be"):
        kfjax.cov_sqrt(4.0)


def fail(error):
    def failing(*_):
        raise error

    return failing


def scaled(gain):
    return jax.jit(lambda x: kfjax.linearize(lambda x: gain * x, x).value)(2.0).tolist()


def test_a_program_that_llvm_refuses_falls_back_with_a_warning(use_backend, monkeypatch):
    use_backend("")
    library.processor()
    monkeypatch.setattr(machine, "compile_module", fail(RuntimeError("bad IR")))
    with pytest.warns(RuntimeWarning, match="compiler failed.*bad IR"):
        assert scaled(1234) == [2468]


@pytest.mark.parametrize(
    ("module", "name", "replacement", "why"),
    [
        (interface, "HEADER", Path("no such header"), "FileNotFoundError"),
        (machine, "host", fail(ImportError("no llvmlite")), "no llvmlite"),
        (machine, "host", lambda: machine.Processor("riscv64", "", ""), "processor is riscv64"),
        (library, "_handler", fail(RuntimeError("refused by XLA")), "refused by XLA"),
    ],
)
def test_losing_all_native_code_warns_once(
    use_backend, monkeypatch, module, name, replacement, why
):
    monkeypatch.setattr(module, name, replacement)
    with warnings.catch_warnings(record=True, action="always") as caught:
        use_backend("portable")
        assert scaled(3) == [6] and not caught
        use_backend("")
        assert scaled(4) + scaled(5) == [8, 10]
    (warning,) = caught
    assert why in str(warning.message) and "jax 0.10.2 to" in str(warning.message)


@pytest.mark.parametrize(("name", "n"), [("gpu", 6), ("gpu", 12), ("gpu", 200), ("native", 200)])
@pytest.mark.slow
def test_the_code_stays_bounded_at_any_size(use_backend, name, n):
    use_backend(name)
    given = problem(n, n // 2, steps=4, batch=(2,))
    lowered = jax.jit(lambda given: given.run(kfjax.log_likelihood)).lower(given)
    assert lowered.as_text().count("\n") < 15_000
    if name == "native":
        assert np.isfinite(lowered.compile()(given)).all()


@pytest.mark.parametrize("name", ["native", "portable"])
@pytest.mark.slow
def test_the_likelihood_needs_no_memory_per_step(use_backend, name):
    use_backend(name)

    def working_memory(steps):
        given = problem(2, 1, steps, batch=(100,))
        compiled = jax.jit(lambda given: given.run(kfjax.log_likelihood)).lower(given).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_memory(10_000) <= working_memory(1000) + 1024


FILTERS = """Kalman Extended Unscented IMM StudentT run_smoother diffuse series steady_state
    kalman_update rts_step discretize discretize_nonlinear truncate assign cov_sqrt Particle"""


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS.split())
def test_a_gpus_default_layout_gives_the_results_of_native_code(use_backend, name):
    function, args = TABLE[name].function, batch(TABLE[name])

    def results():
        """Without a state's note of whether its steps may be quick, which depends on the layout."""
        leaves = jax.tree.leaves_with_path(jax.jit(lambda: function(*args))())
        return [x for path, x in leaves if not jax.tree_util.keystr(path).endswith(".condition")]

    expected = results()
    use_backend("gpu")
    assert_close(results(), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "m"), [(3, 2), (9, 3), (14, 2)])
def test_a_gpus_default_layout_filters_tracks_with_gaps_as_statsmodels_does(use_backend, n, m):
    use_backend("gpu")
    given = problem(n, m, batch=(3,))
    found = jax.jit(lambda x: x.run(kfjax.run_filter))(given)
    for k in range(3):
        filtered, *_, total = with_statsmodels(given.member(k))
        own = found.filtered.mean[k], found.filtered.cov[k], found.log_likelihood[k]
        assert_close(own, (filtered, total), 2e-5)


def test_a_small_filter_has_no_branch_on_a_gpu(use_backend):
    """At each one the host waits for the device, and XLA fuses nothing across it."""
    use_backend("gpu")
    lowered = jax.jit(lambda x: x.run(kfjax.log_likelihood)).lower(problem(2, 1, batch=(3,)))
    assert "stablehlo.case" not in lowered.as_text()
