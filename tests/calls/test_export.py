"""`jax.export` with sizes that are known only when the exported function runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from statsmodels.tsa.api import UnobservedComponents
from table import KEY, TABLE, UNBATCHED, linear, member, nonlinear, switching

import kfjax

SERIES = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, T, 1"), np.float32)


def export(function, *specs):
    return jax.export.export(jax.jit(lambda *args: jax.tree.leaves(function(*args))))(*specs)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_every_function_takes_a_symbolic_batch(name):
    case, (size,) = TABLE[name], jax.export.symbolic_shape("b")
    specs = [jax.ShapeDtypeStruct((size, *x.shape), np.float32) for x in member(case)]
    result = jax.eval_shape(jax.vmap(case.function) if name in UNBATCHED else case.function, *specs)
    assert all(x.shape[0] == size for x in jax.tree.leaves(result))


RUNS = {
    "inputs": lambda z: kfjax.run_smoother(nonlinear, (0, 1), z, z[..., 0], predict_first=False),
    "modes": lambda z: kfjax.run_smoother(switching(1), (0, 1), z),
    "draws": lambda z: kfjax.draw_smoothed(KEY, linear(1), (0, 1), z),
    "simulate": lambda z: kfjax.simulate(
        KEY, linear(1), (0, 1), z.shape[1], batch_shape=z.shape[0]
    ),
    "fit_em": lambda z: kfjax.fit_em(linear(1), (0, 1), z, learn=["R"]).params.R * z,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_runs_take_a_symbolic_length(name):
    assert export(RUNS[name], SERIES).out_avals[0].shape == SERIES.shape


@pytest.mark.slow
def test_one_export_gives_the_likelihood_and_its_gradient_for_any_size():
    def total(Q, z):
        model = kfjax.LinearModel(1.0, Q, 1.0, 2.0)
        return kfjax.log_likelihood(model, (0, 1), z, predict_first=False).sum()

    def reference(series):
        peer = UnobservedComponents(np.float64(series), "llevel", loglikelihood_burn=0)
        peer.ssm.initialize_known(np.zeros(1), np.eye(1))
        return peer.loglike([2, 0.5]), peer.score([2, 0.5])[1]

    exported = export(jax.value_and_grad(total), jnp.float32(0), SERIES)
    for shape in (1, 2, 1), (3, 5, 1):
        z = np.random.default_rng(0).normal(size=shape).astype(np.float32)
        expected = np.sum([reference(series) for series in z], 0)
        assert_close(exported.call(jnp.float32(0.5), z), list(expected), 1e-5)
