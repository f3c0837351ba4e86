"""A `Diagonal` means its matrix, with every method and feature, and never becomes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import FORMS, assert_close, problem, with_statsmodels

import kfjax
from kfjax import Diagonal, LinearModel

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
KEY = jax.random.key(0)


def independent(n, m, **options):
    given = problem(n, m, **options)
    return given._replace(Q=given.Q * np.eye(n), R=given.R * np.eye(m))


def thin(given):
    return given._replace(Q=Diagonal(np.diag(given.Q)), R=Diagonal(np.diag(given.R)))


def shown(result):
    innovation = result.innovation
    scores = innovation.variances, innovation.log_likelihood, innovation.weight
    estimates = result.filtered, result.predicted, getattr(result, "smoothed", None)
    return estimates, innovation.error, scores, kfjax.nis(innovation), result.modes


def assert_as_dense(run, given, tolerance=1e-8):
    result = run(thin(given))
    assert result.innovation.cov is None
    assert_close(shown(result), shown(run(given)), tolerance)


@pytest.mark.parametrize(
    ("n", "m", "form"),
    [(2, 3, "covariance"), (2, 30, "covariance")]
    + [pytest.param(*size, form, marks=slow) for size in [(3, 40), (14, 5)] for form in FORMS],
)
@pytest.mark.slow
def test_it_equals_statsmodels(n, m, form):
    given = independent(n, m)
    result = thin(given).run(kfjax.run_smoother, method=kfjax.Kalman(form=form))
    filtered, _, smoothed, (errors, S, _), total = with_statsmodels(given)
    found = result.filtered, result.smoothed, result.innovation.variances, result.log_likelihood
    assert_close(found, (filtered, smoothed, S.diagonal(0, 1, 2), total), 1e-8)
    seen = ~np.isnan(errors[0])
    nis = errors[0, seen] @ np.linalg.solve(S[0][seen][:, seen], errors[0, seen])
    assert_close(kfjax.nis(result.innovation)[0], nis, 1e-8)


def test_zero_is_exact_and_infinity_is_missing():
    given = independent(2, 30)
    given.R[1, 1] = 0
    expected = with_statsmodels(given._replace(z=np.where(np.arange(30) == 2, np.nan, given.z)))
    given.R[2, 2] = np.inf
    result = thin(given).run(kfjax.run_smoother)
    assert_close((result.smoothed, result.log_likelihood), (expected[2], expected[-1]), 1e-8)


def curved(given):
    F, Q, H, R, *_ = given
    return kfjax.NonlinearModel(lambda x: F @ jnp.sin(x), Q, lambda x: H @ (x + x**2 / 9), R)


@slow
@pytest.mark.parametrize(
    "method",
    [
        kfjax.Extended(iterations=2),
        kfjax.Unscented(),
        kfjax.Unscented(form="ud", outliers=kfjax.StudentT()),
        kfjax.Extended(form="sqrt", outliers=kfjax.Gate(0.5)),
    ],
    ids=repr,
)
def test_with_nonlinear_methods_and_outliers(method):
    def run(given):
        return kfjax.run_smoother(curved(given), given[4:6], given.z, method=method)

    assert_as_dense(run, independent(2, 20))


@slow
@pytest.mark.parametrize("size", [(2, 3), (2, 20), (13, 7)])
def test_with_a_diffuse_start(size):
    given = independent(*size)
    given.z[0, 1:] = np.nan

    def run(given):
        return kfjax.run_smoother(LinearModel(*given[:4]), kfjax.diffuse(size[0]), given.z)

    assert_as_dense(run, given)
    vague = with_statsmodels(given._replace(cov=1e5 * np.eye(size[0])))
    assert_close(run(thin(given)).smoothed.mean, vague[2][0], 1e-3)


def modes(given):
    F, Q, H, R, *_ = given
    wild = LinearModel(F / 2, Q, H, jax.tree.map(lambda x: 2 * x, R))
    return kfjax.SwitchingModel([LinearModel(F, Q, H, R), wild], [[0.9, 0.1], [0.3, 0.7]])


@slow
@pytest.mark.parametrize("m", [3, 20])
def test_with_imm(m):
    assert_as_dense(lambda x: kfjax.run_smoother(modes(x), x[4:6], x.z), independent(2, m))


@slow
@pytest.mark.parametrize(
    "method", [kfjax.Ensemble(8), kfjax.Ensemble(40), kfjax.Particle(9)], ids=repr
)
def test_with_samples(method):
    assert_as_dense(lambda x: x.run(kfjax.run_filter, method=method, key=KEY), independent(2, 20))


@slow
def test_in_parallel():
    assert_as_dense(lambda x: x.run(kfjax.run_smoother, parallel=True), independent(2, 14))


@slow
def test_from_a_function_of_inputs_that_are_nan_where_z_is():
    given = independent(2, 14)
    variances = np.where(np.isnan(given.z), np.nan, np.diag(given.R))

    def total(scale):
        def at(variances):
            return LinearModel(*given[:3], Diagonal(scale * variances))

        return kfjax.log_likelihood(at, given[4:6], given.z, variances)

    behind, here, ahead = (
        with_statsmodels(given._replace(R=given.R * (1 + h)))[-1] for h in (-1e-5, 0, 1e-5)
    )
    assert_close(jax.value_and_grad(total)(1.0), (here, (ahead - behind) / 2e-5), 1e-7)


def test_in_single_steps():
    given, kalman = independent(2, 14), kfjax.Kalman()
    model = LinearModel(*thin(given)[:4])
    state, innovation = kalman.update(
        kalman.predict(kalman.init(given[4:6]), model), model, given.z[0]
    )
    filtered, _, _, (*_, each), _ = with_statsmodels(given)
    expected = [x[0] for x in filtered], each[0]
    assert_close((kalman.estimate(state), innovation.log_likelihood), expected, 1e-9)


def shapes_in(jaxpr):
    for eqn in jaxpr.eqns:
        yield from (var.aval.shape for var in eqn.outvars)
        for value in jax.tree.leaves(eqn.params):
            inner = getattr(value, "jaxpr", value)
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from shapes_in(inner)


CALLS = {
    "gradient": jax.grad(lambda x: x.run(kfjax.log_likelihood)),
    "smoother": lambda x: x.run(kfjax.run_smoother, method=kfjax.Kalman(outliers=kfjax.Gate())),
    "diffuse": lambda x: kfjax.run_smoother(LinearModel(*x[:4]), kfjax.diffuse(2), x.z),
    "Unscented": lambda x: kfjax.run_filter(curved(x), x[4:6], x.z, method=kfjax.Unscented()),
    "IMM": lambda x: kfjax.run_smoother(modes(x), x[4:6], x.z),
    "Ensemble": lambda x: x.run(kfjax.run_filter, method=kfjax.Ensemble(8), key=KEY),
    "Particle": lambda x: x.run(kfjax.run_filter, method=kfjax.Particle(8), key=KEY),
    "EM": lambda x: kfjax.fit_em(LinearModel(*x[:4]), x[4:6], x.z, learn=["H", "R"]),
}


@slow
@pytest.mark.parametrize("name", CALLS)
def test_no_array_has_two_axes_of_sensors(name):
    shapes = set(shapes_in(jax.make_jaxpr(CALLS[name])(thin(independent(2, 53))).jaxpr))
    assert any(53 in shape and 2 in shape for shape in shapes)
    assert [shape for shape in shapes if shape.count(53) > 1] == []


@pytest.mark.parametrize(("m", "unit"), [(13, 1e-6), (13, 1e-3), (40, 1e-12)])
@pytest.mark.slow
def test_the_gradient_by_the_column_of_a_state_that_is_hardly_seen(m, unit):
    rng = np.random.default_rng(0)
    H, z = rng.normal(size=(m, 2)) * [1, unit], rng.normal(size=(10, m))

    def total(H):
        model = kfjax.LinearModel(0.9 * np.eye(2), np.eye(2), H, kfjax.Diagonal(np.ones(m)))
        return kfjax.log_likelihood(model, (np.zeros(2), np.eye(2)), z)

    # The second state adds h hᵀ ⊗ C to the covariance of all of z.
    powers = np.tril(0.9 ** np.subtract.outer(np.arange(11), np.arange(11)))[1:]
    C = powers @ powers.T
    precision = np.linalg.inv(np.kron(C, H @ H.T) + np.eye(z.size))
    weighted = precision @ z.ravel()
    by_cov = (np.outer(weighted, weighted) - precision).reshape(10, m, 10, m)
    expected = np.einsum("sitj,st,j->i", by_cov, C, H[:, 1])
    assert_close(jax.jit(jax.grad(total))(H)[:, 1] / unit, expected / unit, 1e-3)
