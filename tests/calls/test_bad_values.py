import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close
from table import TABLE, UNBATCHED, batch, floats

import kfjax

INDEFINITE, KEY = [[1, 2], [2, 1]], jax.random.key(0)
BAD = {
    r"cov is indefinite.*batch index 1": lambda: kfjax.udu([np.eye(2), INDEFINITE]),
    r"batch index \(1, 0\)": lambda: kfjax.diagonal_covariance([[[1]], [[-1]]]),
    r"cov is not symmetric": lambda: kfjax.udu([[1e8, 0], [1e-3, 1e-12]]),
    r"cov is not positive definite": lambda: kfjax.gaussian_logpdf([0, 0], np.ones((2, 2))),
    r"weights must not be negative": lambda: kfjax.effective_sample_size([1, -1]),
    r"weights are all zero": lambda: kfjax.resample(KEY, [0, 0]),
    r"dt must not be negative": lambda: kfjax.kinematic(-1, density=1),
    r"probability must be": lambda: kfjax.ellipse_axes(np.eye(2), probability=95),
    r"joint covariance": lambda: kfjax.process_noise((1, 1), (1, 1), cross={(0, 1): 2}),
    r"Tustin": lambda: kfjax.discretize(2, 1, method="tustin"),
    r"F must be finite": lambda: kfjax.run_filter(kfjax.LinearModel(np.nan, 1, 1, 1), (0, 1), [1]),
    r"z must not be infinite": lambda: kfjax.run_filter(UNIT, (0, 1), [np.inf]),
    r"initial.cov is indefinite": lambda: kfjax.run_filter(UNIT, (0, -1), [1]),
    r"result of h must be finite": lambda: kfjax.log_likelihood(
        kfjax.NonlinearModel(lambda x: x, 1, jnp.log, 1), (-1, 1), [1]
    ),
    r"inside the model: dt must not be negative": lambda: kfjax.log_likelihood(
        lambda dt: kfjax.LinearModel(1, kfjax.kinematic(dt, order=0, density=1).Q, 1, 1),
        *((0, 1), [1, 2], [1, -1]),
    ),
}
# These never raise on values, or have no float result.
TOLERANT = {"is_positive_definite", "is_positive_semidefinite", "resample", "assign"}


@pytest.mark.parametrize("message", BAD)
def test_a_plain_call_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def one_bad_member(name):
    args = batch(TABLE[name])
    args[0][1] = np.inf
    return args


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(TABLE) - UNBATCHED - TOLERANT))
def test_a_bad_member_is_nan_alone_in_value_and_gradient(name):
    @jax.jit
    def run(args):
        results, pull = jax.vjp(lambda args: floats(TABLE[name].function(*args)), args)
        return results, pull(list(map(jnp.ones_like, results)))[0][0]

    good, spoiled = run(batch(TABLE[name])), run(one_bad_member(name))
    for expected, found in zip(jax.tree.leaves(good), jax.tree.leaves(spoiled)):
        assert np.isnan(found[1]).all() and np.isfinite(expected).all()
        assert_close(found[::2], expected[::2], 0)


@pytest.mark.parametrize("name", sorted(set(TABLE) - UNBATCHED - TOLERANT | {"resample"}))
@pytest.mark.slow
def test_checked_names_the_cause_under_vmap(name):
    with pytest.raises(ValueError, match=r"finite|indefinite|\+inf"):
        kfjax.checked(jax.vmap(TABLE[name].function))(*one_bad_member(name))


@pytest.mark.slow
def test_checked_sees_into_the_gradient_of_a_filter():
    def total(Q):
        return kfjax.log_likelihood(kfjax.LinearModel(1, Q, 1, 1), (0, 1), [1.0])

    gradient = kfjax.checked(jax.grad(total))
    np.testing.assert_allclose(gradient(jnp.float32(1)), -1 / 9, rtol=1e-6)
    with pytest.raises(ValueError, match="Q is indefinite"):
        gradient(jnp.float32(-1))


def test_checked_sees_into_a_scan():
    def total(variances):
        return jax.lax.scan(lambda x, P: (x + kfjax.gaussian_logpdf(x, P), None), 0.0, variances)[0]

    with pytest.raises(ValueError, match="cov is not positive definite"):
        kfjax.checked(total)(jnp.array([1.0, -1.0]))


def test_checked_sees_into_a_scan_that_is_differentiated():
    def total(variances):
        return jax.lax.scan(lambda x, P: (x + kfjax.gaussian_logpdf(x, P), None), 0.0, variances)[0]

    with pytest.raises(ValueError, match="cov is not positive definite"):
        kfjax.checked(jax.grad(total))(jnp.array([1.0, -1.0]))


@pytest.mark.slow
def test_checked_minds_the_start_of_a_fit_and_not_its_trial_points():
    def best(start):
        return kfjax.fit(lambda P: kfjax.gaussian_logpdf(0.1, P), start).params

    np.testing.assert_allclose(kfjax.checked(jax.jit(best))(0.5), 0.01, rtol=1e-2)
    with pytest.raises(ValueError, match="cov is not positive definite"):
        kfjax.checked(jax.jit(best))(-1.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kfjax.gaussian_logpdf([3e19, 0], [[9e37, 1e18], [1e18, 1]]),
        lambda: kfjax.run_filter(UNIT, (0, 1e38), [5.0]),
        lambda: kfjax.run_filter(kfjax.LinearModel(1e10, 1, 1, 1), (0, 1e30), [5.0]),
    ],
)
def test_a_variance_whose_reciprocal_underflows_is_refused(call):
    with pytest.raises(ValueError, match="too large to divide by|variance overflows"):
        call()


@pytest.mark.slow
def test_checked_sees_into_the_gradient_of_a_model_function():
    def total(density):
        def model(dt):
            return kfjax.LinearModel(1, kfjax.discretize(-1, dt, density=density).Q, 1, 1)

        return kfjax.log_likelihood(model, (0, 1), np.ones((2, 3, 1)), np.ones((2, 3))).sum()

    with pytest.raises(ValueError, match="density is indefinite|Q must be finite"):
        kfjax.checked(jax.grad(total))(jnp.float32(-1))


@pytest.mark.parametrize(
    "way",
    [
        "loop",
        "simulate",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("parallel", "checked")),
    ],
)
def test_a_bad_value_in_a_run_names_its_track_and_step(way):
    variances, z = np.ones((3, 1000)), np.zeros((3, 1000, 1))
    variances[2, [417, 500]] = -1

    def run(variances):
        given = (lambda q: kfjax.LinearModel(1.0, q, 1.0, 1.0)), (0, 1)
        if way == "simulate":
            return kfjax.simulate(jax.random.key(0), *given, 1000, variances, batch_shape=3)
        return kfjax.log_likelihood(*given, z, variances, parallel=way == "parallel")

    with pytest.raises(ValueError, match="a negative variance, first at batch index 2, step 417"):
        kfjax.checked(jax.jit(run))(variances) if way == "checked" else run(variances)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kfjax.simulate(jax.random.key(0), UNIT, (0, 1), 10**6, batch_shape=10**6),
        lambda: kfjax.series.regression(30_000),
        lambda: kfjax.forecast(UNIT, (0, 1), 10**12),
        lambda: kfjax.fit_em(UNIT, (0, 1), [1.0], max_steps=10**12),
    ],
)
def test_sizes_past_a_limit_are_refused_at_once(call):
    with pytest.raises(ValueError, match="must be at most"):
        call()


@pytest.mark.parametrize("shape", [(20, 50), (1, 50), (50,)])
def test_a_batch_of_scalar_series_gets_its_hint_with_a_model_function_too(shape):
    z = np.ones((20, 50))
    with pytest.raises(ValueError, match=r"use z\[\.\.\., None\]"):
        kfjax.run_filter(lambda q: kfjax.LinearModel(1, q, 1, 1), (0, 1), z, np.ones(shape))


def test_checked_inside_jit_says_where_it_belongs():
    with pytest.raises(ValueError, match="outermost"):
        jax.jit(kfjax.checked(kfjax.cov_sqrt))(1.0)
