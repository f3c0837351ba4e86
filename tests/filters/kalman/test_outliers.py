import jax
import numpy as np
import pytest
from references import FORMS, UNIT, assert_close, comparable, problem, with_statsmodels
from scipy import stats

import kfjax
from kfjax import Gate, Gaussian, Kalman, StudentT


@pytest.mark.parametrize(("rule", "form"), [(Gate(0.6), "covariance"), (StudentT(3), "ud")])
def test_a_run_equals_a_plain_one_with_its_weights(x64, rule, form):
    given = problem(2, 2, steps=30)
    given = given._replace(z=2 * given.z)
    result = given.run(kfjax.run_smoother, method=Kalman(form=form, outliers=rule))
    error, S, seen, log_likelihood, weight, _ = jax.tree.map(
        np.asarray, jax.tree.leaves(result.innovation)
    )

    assert (weight < 1).sum() > 5 and (weight[seen.any(1)] == 1).sum() > 5
    for t in np.flatnonzero(seen.any(1)):
        e, cov, k = error[t, seen[t]], S[t][np.ix_(seen[t], seen[t])], seen[t].sum()
        nis = e @ np.linalg.solve(cov, e)
        if isinstance(rule, Gate):
            expected = nis <= stats.chi2.ppf(0.6, k), stats.multivariate_normal(cov=cov).logpdf(e)
        else:
            expected = min(1, (3 + k) / (3 + nis)), stats.multivariate_t(shape=cov, df=3).logpdf(e)
        assert_close((weight[t], log_likelihood[t]), expected, 1e-10)

    R = given.R / np.where(weight > 0, weight, 1)[:, None, None]
    plain = given._replace(R=R, z=np.where(weight[:, None] > 0, given.z, np.nan))
    assert_close(comparable(result)[:3], with_statsmodels(plain)[:3], 1e-9)


@pytest.mark.slow
def test_outliers_cost_little_accuracy():
    step = kfjax.kinematic(1.0, density=0.1, dim=2)
    model = kfjax.LinearModel(step.F, step.Q, np.eye(2, 4), np.eye(2))
    initial, rng = Gaussian(np.zeros(4), np.eye(4)), np.random.default_rng(0)
    truth = kfjax.simulate(jax.random.key(0), model, initial, 200, batch_shape=100)
    direction = rng.normal(size=(100, 200, 2))
    wild = 50 * direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    spoiled = truth.z + wild * (rng.random((100, 200, 1)) < 0.05)

    def error(z, rule):
        mean = kfjax.run_filter(model, initial, z, method=Kalman(outliers=rule)).filtered.mean
        return np.sqrt(np.mean((mean - truth.x)[..., :2] ** 2))

    clean = error(truth.z, None)
    assert error(spoiled, Gate()) < 1.3 * clean and error(spoiled, StudentT()) < 1.3 * clean
    assert error(spoiled, None) > 5 * clean


@pytest.mark.parametrize("rule", [Gate(), StudentT()])
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.slow
def test_a_huge_outlier_leaves_the_estimate_and_a_finite_gradient(rule, form):
    def last(Q):
        model, method = kfjax.LinearModel(1.0, Q, 1.0, 1.0), Kalman(form=form, outliers=rule)
        mean, cov = kfjax.run_filter(model, Gaussian(0.0, 1.0), [1.5, 1e12], method=method).filtered
        return mean[-1, 0], cov[-1, 0, 0]

    assert_close(jax.jvp(last, (1.0,), (1.0,)), [(1, 5 / 3), (1 / 6, 10 / 9)], 1e-5)


def test_unscented_weighs_only_the_sensors_noise(x64):
    """For z = x² with x ~ N(1, 1), the three-point rule gives mean 2, slope 2 and variance 6."""
    method = kfjax.Unscented(alpha=1.0, beta=0.0, kappa=2.0, outliers=StudentT())
    model = kfjax.NonlinearModel(h=lambda x: x**2, R=3.0)
    state, innovation = method.update(method.init(Gaussian(1.0, 1.0)), model, 14.0)
    assert_close((innovation.weight, state.mean[0]), (5 / 20, 1 + 12 * 2 / (6 + 3 * 4)), 1e-10)


def test_weight_is_none_without_a_rule():
    assert kfjax.run_filter(UNIT, Gaussian(0.0, 1.0), [1.0]).innovation.weight is None


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Gate(99.9), "probability must be above 0 and below 1"),
        (lambda: StudentT(0), "dof must be positive"),
        (lambda: Kalman(outliers=Gate), "outliers must be Gate"),
        (
            lambda: kfjax.run_filter(
                UNIT, (0, 1), [1.0], method=Kalman(outliers=Gate()), parallel=True
            ),
            "parallel=True.*outliers=Gate",
        ),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
