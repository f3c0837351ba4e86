import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from references import assert_close
from scipy import stats

import kfjax
from kfjax import Diagonal
from kfjax._calls.faults import Faults
from kfjax.likelihood import observed_logpdf

KEY, X, I3 = jax.random.key(0), np.array([1.0, -2.0, 0.5]), np.eye(3)
VARIANCES = np.array([[4.0, 1.0, 0.25], [1.0, 2.0, 3.0]])

TAKERS = {
    "block_covariance": lambda P: kfjax.block_covariance(P, 2.0),
    "cov_sqrt": kfjax.cov_sqrt,
    "discretize": lambda P: kfjax.discretize(-I3, 0.5, density=P),
    "draw_gaussian": lambda P: kfjax.draw_gaussian(KEY, P, 4, mean=X),
    "draw_gaussian, svd": lambda P: kfjax.draw_gaussian(KEY, P, method="svd"),
    "ellipse": kfjax.ellipse,
    "ellipse_axes": kfjax.ellipse_axes,
    "ellipsoid": kfjax.ellipsoid,
    "gaussian_pdf": lambda P: kfjax.gaussian_pdf(X, P),
    "initial_estimate": lambda P: kfjax.initial_estimate(X, P, P),
    "is_positive_definite": kfjax.is_positive_definite,
    "is_positive_semidefinite": kfjax.is_positive_semidefinite,
    "merge_gaussians": lambda P: kfjax.merge_gaussians([1, 3], ([X, -X], P)),
    "merge_gaussians, a list": lambda P: kfjax.merge_gaussians([1], [kfjax.Gaussian(X, P)]),
    "nees": lambda P: kfjax.nees(X, kfjax.Gaussian(-X, P)),
    "params_from_cov": kfjax.params_from_cov,
    "process_noise": lambda P: kfjax.process_noise((I3 + 1, P)),
    "repair_covariance": kfjax.repair_covariance,
    "udu": kfjax.udu,
}
WITHOUT_A_MATRIX = {
    "mahalanobis_squared": kfjax.mahalanobis_squared,
    "gaussian_logpdf": kfjax.gaussian_logpdf,
    "student_t_logpdf": lambda x, cov: kfjax.student_t_logpdf(x, cov, 4),
    "draw_gaussian": lambda x, cov: kfjax.draw_gaussian(KEY, cov, mean=x).sum(),
}


@pytest.mark.parametrize("name", TAKERS)
def test_the_toolbox_takes_it_for_its_matrix(name):
    assert_close(TAKERS[name](Diagonal(VARIANCES)), TAKERS[name](VARIANCES[..., None] * I3), 1e-6)


@pytest.mark.parametrize("m", [1, 6, 7, 3000])
def test_gaussian_density_equals_scipy(m, dtype):
    rng = np.random.default_rng(m)
    errors, variances = rng.normal(size=(3, m)), rng.lognormal(size=(3, m))
    expected = stats.norm(scale=np.sqrt(variances)).logpdf(errors).sum(-1)
    found = kfjax.gaussian_logpdf(errors, Diagonal(variances))
    assert_close(found, expected, 20 * np.finfo(dtype).eps)


def test_student_t_equals_scipy():
    expected = [stats.multivariate_t(shape=np.diag(v), df=3).logpdf(X) for v in VARIANCES]
    assert_close(kfjax.student_t_logpdf(X, Diagonal(VARIANCES), 3), np.array(expected), 2e-6)


@pytest.mark.parametrize("convert", [list, np.array, pd.Series])
def test_mixed_units_in_any_container(convert):
    found = kfjax.mahalanobis_squared([1e4, 2e-6], Diagonal(convert([1e8, 1e-12])))
    np.testing.assert_allclose(found, 5, rtol=1e-6)


def test_the_gradient_is_a_diagonal_too():
    v = VARIANCES[0]
    gradient = jax.grad(kfjax.gaussian_logpdf, 1)(X, Diagonal(v))
    assert_close(gradient.variances, (X**2 / v - 1) / (2 * v), 1e-6)


@pytest.mark.slow
def test_missing_entries_add_nothing_to_the_density():
    faults, observed = Faults(), jnp.array([True, False, True])
    error, R = jnp.array([1, np.nan, 3]), Diagonal(jnp.array([4, np.inf, 1]))
    found = observed_logpdf(faults, error, "R", R, observed)
    assert_close(found, stats.norm(scale=[2, 1]).logpdf([1, 3]).sum(), 1e-6)
    assert faults.bits == 0


def test_draws_have_those_variances_and_zero_is_exact():
    def draws(variances):
        return kfjax.draw_gaussian(KEY, Diagonal(variances), 10_000, mean=[0, 0, 7])

    variances = jnp.array([1e8, 1e-12, 0])
    found = np.float64(draws(variances))
    assert stats.kstest((found[:, :2] / [1e4, 1e-6]).ravel(), "norm").pvalue > 0.001
    assert (found[:, 2] == 7).all()
    assert np.isfinite(jax.grad(lambda v: draws(v).sum())(variances)).all()


@pytest.mark.parametrize("name", WITHOUT_A_MATRIX)
def test_memory_grows_in_proportion_to_the_entries(name):
    ones = jnp.ones(5000)
    both = jax.jit(jax.value_and_grad(WITHOUT_A_MATRIX[name], (0, 1)))
    memory = both.lower(ones, Diagonal(ones)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * ones.nbytes


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        (-1, "cov has a negative variance, first at batch index 1"),
        (0, "cov is not positive definite: it has a variance of zero"),
        (math.inf, "cov must be finite"),
        (math.nan, "cov must be finite"),
    ],
)
def test_a_bad_variance_raises_or_spoils_its_member(variance, message):
    cov = Diagonal(np.array([[1.0, 1.0], [1.0, variance]]))
    with pytest.raises(ValueError, match=message):
        kfjax.mahalanobis_squared([3, 4], cov)
    np.testing.assert_array_equal(jax.jit(kfjax.mahalanobis_squared)(X[:2], cov), [5, np.nan])


SLIPS = {
    r"cov must.*kfjax.Diagonal\(variances\)": lambda: kfjax.gaussian_logpdf(X, X),
    r"error must.*\(\.\.\., 2\) to match cov.variances": lambda: kfjax.gaussian_pdf(
        X, Diagonal([1, 2])
    ),
    r"density.variances must have shape \(\.\.\., 3\)": lambda: TAKERS["discretize"](Diagonal(1)),
    r"cov.variances is missing": lambda: kfjax.cov_sqrt(Diagonal(None)),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_is_named(message):
    with pytest.raises(ValueError, match=message):
        SLIPS[message]()
