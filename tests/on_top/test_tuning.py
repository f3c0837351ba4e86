import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import real_fits
from statsmodels.tsa.api import SARIMAX

import kfjax

DATA = np.random.default_rng(0).normal(3, 2, size=(3, 400))


def gaussian(params, x):
    return kfjax.gaussian_logpdf(
        (x - params["mean"])[:, None], jnp.exp(2 * params["log_sigma"])
    ).sum()


START = {"mean": 0, "log_sigma": 0}


def test_fit_and_standard_errors_equal_the_closed_form(dtype):
    x, tolerance = DATA[0], 2 * np.finfo(dtype).eps ** 0.5
    result = kfjax.fit(gaussian, START, args=(x,))
    errors = kfjax.standard_errors(gaussian, result.params, args=(x,))
    assert result.converged and result.steps < 40 and result.value.dtype == dtype
    found = result.params["mean"], np.exp(result.params["log_sigma"]), *errors.values()
    expected = x.mean(), x.std(), 800**-0.5, x.std() / 20
    np.testing.assert_allclose(found, expected, rtol=tolerance)


def test_many_fits_at_once():
    result = jax.jit(jax.vmap(lambda x: kfjax.fit(gaussian, START, args=(x,))))(DATA)
    assert result.converged.all()
    np.testing.assert_allclose(result.params["mean"], DATA.mean(1), rtol=1e-3)


@pytest.mark.slow
def test_a_step_of_many_fits_filters_once_for_both_value_and_gradient():
    def objective(p, z):
        return kfjax.log_likelihood(kfjax.LinearModel(0, 0, 1, jnp.exp(p)), (0, 0), z)

    fits = jax.jit(jax.vmap(lambda z: kfjax.fit(objective, 0.0, args=(z,))))
    compiled = fits.lower(DATA).compile()
    assert compiled.as_text().count("custom-call(") == 2  # the filter, and the search
    result, variances = compiled(DATA), (DATA**2).mean(1)
    expected = np.log(variances), -200 * (np.log(2 * np.pi * variances) + 1)
    np.testing.assert_allclose([result.params, result.value], expected, rtol=1e-5)


def test_a_curved_valley_beside_a_region_without_values(dtype):
    def objective(p):
        rosenbrock = (100 * (p[1:] - p[:-1] ** 2) ** 2 + (1 - p[:-1]) ** 2).sum()
        return jnp.where(p.max() < 1.05, -rosenbrock, jnp.nan)

    result = kfjax.fit(objective, np.linspace(-0.5, 0.5, 12))
    assert result.converged
    np.testing.assert_allclose(result.params, 1, atol=np.finfo(dtype).eps ** 0.4)


def test_another_optimizer_with_a_progress_bar(capsys):
    result = kfjax.fit(gaussian, START, args=(DATA[0],), optimizer=optax.adam(0.1), progress=True)
    np.testing.assert_allclose(result.params["mean"], DATA[0].mean(), rtol=1e-3)
    assert f"{result.steps}/500" in capsys.readouterr().err


@pytest.mark.parametrize(
    "objective",
    [lambda p: p, jnp.exp, lambda p: jnp.log(-p), lambda p: -jnp.log(p**2), jnp.log],
    ids=["line", "overflow", "bad start", "pole", "slow growth"],
)
@pytest.mark.slow
def test_no_maximum_ends_soon_and_says_so(objective):
    result = jax.jit(lambda start: kfjax.fit(objective, start))(1.0)
    assert not result.converged and result.steps < 200 and np.isfinite(result.params)


def test_running_out_of_steps_is_not_convergence():
    result = kfjax.fit(gaussian, START, args=(DATA[0],), max_steps=1)
    assert not result.converged and result.steps == 1 and result.value > gaussian(START, DATA[0])


def test_standard_errors_refuse_a_saddle():
    with pytest.raises(ValueError, match="isolated maximum"):
        kfjax.standard_errors(lambda p: p[0] * p[1], np.zeros(2))


def test_the_bar_says_compiling_until_the_first_step(capsys):
    def objective(p):
        assert "compiling" in capsys.readouterr().err
        return -(p**2)

    kfjax.fit(objective, 1.0, optimizer=optax.sgd(0.1), max_steps=3, progress=True)
    shown = capsys.readouterr().err
    assert "3/3" in shown and "compiling" not in shown


def test_a_derivative_rule_sees_its_data_change():
    def objective(p, x):
        f = jax.custom_jvp(lambda p: -(p**2))
        f.defjvp(lambda ps, tangents: (f(*ps), jnp.mean(x - ps[0]) * tangents[0]))
        return f(p) - jax.lax.stop_gradient(f(p))

    for x in np.full((2, 256), [[2], [3]], np.float32):
        result = kfjax.fit(objective, 0.0, args=(x,), optimizer=optax.sgd(1.0))
        assert result.params == x[0]


def hill(p):
    return -((p - jnp.array([3.0, -1.0])) ** 2).sum()


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
@pytest.mark.slow
def test_any_name_serves_for_a_parameter(optimizer):
    def objective(p):
        return hill(jnp.array([p["value"], p["grad"]])) - (p["info"] - 2) ** 2

    result = kfjax.fit(objective, {"value": 0, "grad": 0, "info": 0}, optimizer=optimizer)
    assert result.converged
    np.testing.assert_allclose(jax.tree.leaves(result.params), [-1, 2, 3], rtol=1e-4)


@pytest.mark.slow
def test_the_value_is_that_of_the_parameters():
    optimizer = optax.chain(optax.lbfgs(), optax.keep_params_nonnegative())
    result = kfjax.fit(hill, np.ones(2), optimizer=optimizer)
    np.testing.assert_allclose([*result.params, result.value], [3, 0, -1], atol=1e-3)


@pytest.mark.parametrize("offset", [1e4, 1e7])
def test_a_small_step_is_not_convergence(offset):
    slow = optax.adam(optax.warmup_constant_schedule(0, 0.1, 2000))
    result = kfjax.fit(lambda p: hill(p) - offset, np.zeros(2), optimizer=slow, max_steps=50)
    assert not result.converged


@pytest.mark.parametrize("start", [[0.0, 0.0], [3.0, -1.0]])
def test_an_optimizer_without_a_line_search_converges(start):
    result = kfjax.fit(lambda p: hill(p) - 1e4, np.array(start), optimizer=optax.sgd(0.25))
    assert result.converged
    np.testing.assert_allclose(result.params, [3, -1], atol=0.02)


def test_pandas_in_args_computes_with_params_and_keeps_its_methods():
    table = pd.DataFrame({"y": [1.0, 2.0, 6.0, np.nan], "x": [1.0, 3.0, 2.0, 5.0]})

    def objective(p, y, table):
        line = y.dropna() - p[0], p[1] * table["x"].diff().dropna() - 1, table[["x"]] @ p[2:] - 11
        return -sum(jnp.square(x).sum() for x in line)

    found = kfjax.fit(objective, np.zeros(3), args=(table.y, table))
    np.testing.assert_allclose(found.params, [3, 4 / 14, 121 / 39], rtol=1e-4)


def fitted(title, start, y, x=None):
    x = np.zeros((len(y), 0)) if x is None else x
    family = real_fits.FAMILIES[title]
    return kfjax.fit(lambda p: real_fits.objective(family, p, 1.0, y, x), np.float32(start))


@pytest.mark.slow
def test_a_coefficient_in_thousands_beside_others_below_one():
    found = fitted("airline on petrol", [0, 0, 0, 300], *real_fits.load("petrol"))
    assert found.converged and abs(found.value + 1139.44) < 0.01
    np.testing.assert_allclose(found.params[0], -4406, rtol=2e-3)


@pytest.mark.slow
def test_a_logarithm_leaves_its_plateau():
    found = fitted("level, logs", [0, 0], 10 * real_fits.load("Nile")[0])
    assert found.converged and abs(found.value + 861.42) < 0.01


@pytest.mark.slow
def test_an_optimizer_at_rest_on_a_plateau_has_not_converged():
    def objective(p):
        return -((jnp.exp(p) - 1) ** 2) - 1000

    assert not kfjax.fit(objective, -30.0, optimizer=optax.lbfgs()).converged
    found = kfjax.fit(objective, -30.0)
    assert found.converged and abs(found.params) < 1e-3


@pytest.mark.slow
def test_a_slow_autoregression_does_not_stick_at_one():
    y = np.random.default_rng(0).normal(0, 0.3, (18, 400))
    y[:, 0] /= np.sqrt(1 - 0.97**2)
    for t in range(1, 400):
        y[:, t] += 0.97 * y[:, t - 1]
    y += 33

    def fit(y):
        family, start = real_fits.FAMILIES["AR(1)"], jnp.array([y.mean(), 0.5, 1])
        return kfjax.fit(lambda p: real_fits.objective(family, p, 1.0, y, np.ones((400, 1))), start)

    found = jax.vmap(fit)(y)
    expected = [SARIMAX(each, np.ones(400), (1, 0, 0)).fit(disp=False).llf for each in y]
    assert found.converged.all() and (found.value > np.array(expected) - 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize("title", ["level, variances", "quarters", "ARMA(1, 1)"])
def test_real_series_fit_in_any_units(title):
    assert set(real_fits.verdicts(real_fits.FAMILIES[title], 4, True)) <= {
        "best",
        "best, not converged",
    }


@pytest.mark.parametrize("count", [6, 300])
@pytest.mark.slow
def test_a_regression_with_any_unit_for_each_coefficient(count):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(3 * count, count)), rng.normal(size=3 * count)
    units = 10 ** rng.uniform(-6, 6, count)
    found = kfjax.fit(lambda p: -((X @ (p * units) - y) ** 2).sum(), np.zeros(count))
    assert found.converged
    np.testing.assert_allclose(found.params * units, np.linalg.lstsq(X, y)[0], atol=1e-3)


@pytest.mark.slow
def test_a_start_without_a_value_or_a_gradient_is_explained():
    with pytest.raises(ValueError, match=r"gradient by params\['b'\] is not finite at the"):
        kfjax.fit(lambda p: -jnp.linalg.norm(p["b"]) - p["a"] ** 2, {"a": 1.0, "b": np.zeros(2)})
    with pytest.raises(ValueError, match="NaN at the start: cov is not positive definite"):
        kfjax.fit(lambda p: kfjax.gaussian_logpdf(1.0, p), -1.0)
    with pytest.raises(ValueError, match="max_steps must be at most"):
        kfjax.fit(jnp.cos, 1.0, max_steps=10**12)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.4), 3),
        optax.MultiSteps(optax.sgd(0.4), 20),
        optax.chain(optax.sgd(0.4 / 15), optax.apply_every(15)),
    ],
)
@pytest.mark.slow
def test_an_optimizer_that_gathers_several_gradients(optimizer):
    result = kfjax.fit(lambda p: -((p - 3) ** 2), 0.0, optimizer=optimizer)
    assert result.converged and abs(result.params - 3) < 1e-3


@pytest.mark.slow
def test_fits_that_wait_for_a_place_each_find_their_own_maximum():
    """More fits than places, of which some take far longer than others."""

    def best(shift, stiffness):
        return kfjax.fit(
            lambda p: -stiffness * (p[1] - p[0] ** 2) ** 2 - (shift - p[0]) ** 2, jnp.zeros(2)
        )

    shifts, stiffness = np.linspace(-2, 2, 2100), np.array([1.0, 30.0])
    found = jax.jit(jax.vmap(jax.vmap(best, (0, None)), (None, 0)))(shifts, stiffness)
    assert found.converged.all() and found.steps.max() > 3 * found.steps.min()
    np.testing.assert_allclose(found.params, [np.c_[shifts, shifts**2]] * 2, atol=2e-3)


def test_a_chaotic_objective_does_not_converge():
    def logistic_map(x):
        return jax.lax.fori_loop(0, 60, lambda _, x: 4 * x * (1 - x), jax.nn.sigmoid(x))

    assert not kfjax.fit(logistic_map, 0.3).converged


@pytest.mark.slow
@pytest.mark.parametrize("peak", [-5.0, 5.0])
def test_an_optax_fit_of_many_parameters_converges_whatever_the_objectives_sign(peak):
    best = np.linspace(-1, 1, 40)
    found = kfjax.fit(
        lambda x: peak - ((x - best) ** 2).sum(), np.zeros(40), optimizer=optax.sgd(0.3)
    )
    assert found.converged
    np.testing.assert_allclose(found.params, best, atol=1e-3)
