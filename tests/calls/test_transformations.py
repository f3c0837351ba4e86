import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close, direction_like, dot, slope
from table import OTHERS, TABLE, UNBATCHED, batch, floats, member

import kfjax

# What works where JAX forbids implicit promotions also works where it allows them.
pytestmark = pytest.mark.usefixtures("x64", "strict")


def test_the_table_names_every_public_function():
    assert set(TABLE) | OTHERS == set(kfjax.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_jit_scan_vmap_and_batch_axes_agree(name):
    case = TABLE[name]

    @jax.jit
    @chex.assert_max_traces(1)
    def together(*args):
        scanned = jax.lax.scan(lambda _, row: (None, case.function(*row)), None, args)[1]
        mapped = jax.vmap(case.function)(*args)
        return scanned, mapped, mapped if name in UNBATCHED else case.function(*args)

    chex.clear_trace_counter()
    together(*(x[::-1] for x in batch(case)))
    scanned, mapped, broadcast = together(*batch(case))
    assert_close(mapped, scanned, 1e-12)
    chex.assert_trees_all_equal_shapes_and_dtypes(mapped, broadcast)
    if not case.random:
        assert_close(broadcast, mapped, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in TABLE.items() if case.smooth])
def test_jvp_and_grad_equal_finite_differences(name):
    function = jax.jit(
        lambda args: [jnp.nan_to_num(x) for x in floats(TABLE[name].function(*args))]
    )
    point = member(TABLE[name])
    direction, weights = direction_like(point), direction_like(function(point), seed=2)

    @jax.jit
    def derivatives(point):
        gradient = jax.grad(lambda x: sum((a * b).sum() for a, b in zip(function(x), weights)))
        return jax.jvp(function, (point,), (direction,))[1], gradient(point)

    (pushed, pulled), expected = derivatives(point), slope(function, point, direction)
    assert_close(pushed, expected, 1e-7)
    assert_close(dot(pulled, direction), dot(weights, expected), 1e-7)


@pytest.mark.parametrize("name", sorted(set(TABLE) - {"fit", "standard_errors"}))
@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.slow
def test_precision_follows_the_inputs(name, precision):
    result = jax.eval_shape(TABLE[name].function, *member(TABLE[name], precision))
    assert all(x.dtype == precision for x in floats(result))


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_lowering_for_cuda_stays_on_the_device_without_cpu_tricks(name):
    with jax.enable_x64(False):
        function = jax.jit(lambda *args: jax.tree.leaves(jax.vmap(TABLE[name].function)(*args)))
        text = jax.export.export(function, platforms=["cuda"])(*batch(TABLE[name])).mlir_module()
    for unwanted in ("callback", "xla_cpu", "cusolver", "triangular_solve"):
        assert unwanted not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_strict_promotion_binds_only_the_users_functions():
    wide, narrow = np.ones((3, 2)), np.eye(2, dtype=np.float32)
    assert_close(kfjax.gaussian_logpdf(wide, narrow), np.full(3, -1 - np.log(2 * np.pi)), 1e-12)
    with pytest.raises(ValueError, match="jax_numpy_rank_promotion"):
        kfjax.linearize(lambda x: (x * wide).sum(0), np.ones(2))
    with pytest.raises(ValueError, match="jax_numpy_dtype_promotion"):
        kfjax.fit(lambda p: p * jnp.float32(2), np.float64(0))


def test_public_functions_pickle_by_name():
    for function in kfjax.run_filter, kfjax.nees, kfjax.series.trend, kfjax.quaternion.rotate:
        assert pickle.loads(pickle.dumps(function)) is function


def test_a_repeated_plain_call_does_not_compile_again(caplog):
    case = TABLE["run_smoother"]
    case.function(*member(case))
    with jax.log_compiles():
        case.function(*(2 * x for x in member(case)))
    assert not caplog.records
