"""Every way to condition gives the Kalman filter, and leaves hard steps to the careful one."""

import jax
import numpy as np
import pytest
from references import (
    assert_close,
    comparable,
    direction_like,
    dot,
    problem,
    slope,
    with_statsmodels,
)

import kfjax

pytestmark = pytest.mark.usefixtures("x64")
AT_ONCE, REDUCED, BOTH = (13, 3), (3, 14), (13, 20)


def exact_sensor(given):
    R = given.R.copy()
    R[1], R[:, 1] = 0, 0
    return given._replace(R=R)


def unseen_state(given):
    return given._replace(H=given.H * (np.arange(len(given.F)) != 1))


def dependent_columns(given):
    return given._replace(H=np.column_stack([given.H[:, :-1], given.H[:, 0]]))


def known_state(given):
    kept = np.outer(*2 * [np.arange(len(given.F)) > 0])
    F = np.vstack([np.eye(len(kept))[0], given.F[1:]])
    return given._replace(F=F, Q=given.Q * kept, cov=given.cov * kept)


def precise_sensors(given):
    return given._replace(R=given.R * 1e-5, z=given.z * 1e-2)


def few_observed(given):
    return given._replace(z=np.where(np.arange(len(given.H)) < 2, given.z, np.nan))


CHANGES = [exact_sensor, unseen_state, dependent_columns, known_state, few_observed]


@pytest.mark.parametrize("size", [AT_ONCE, REDUCED, pytest.param(BOTH, marks=pytest.mark.slow)])
@pytest.mark.parametrize("form", ["covariance", pytest.param("ud", marks=pytest.mark.slow)])
def test_it_equals_statsmodels_also_where_a_quick_way_must_give_up(size, form):
    """One batch, so that members which need the careful way run beside those which don't."""
    plain = problem(*size)
    cases = [plain, precise_sensors(plain), *(change(plain) for change in CHANGES)]
    batch = jax.tree.map(lambda *x: np.stack(x), *cases)
    result = comparable(batch.run(kfjax.run_smoother, method=kfjax.Kalman(form=form)))
    for k, case in enumerate(cases):
        assert_close(jax.tree.map(lambda x, k=k: x[k], result), with_statsmodels(case), 1e-7)


def peers_likelihood(given):
    return with_statsmodels(given)[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "form"),
    [(size, "covariance") for size in (AT_ONCE, REDUCED, BOTH)] + [(REDUCED, "sqrt"), (BOTH, "ud")],
)
def test_gradients_equal_differences_of_statsmodels(size, form):
    gradient = jax.jit(
        jax.grad(lambda x: x.run(kfjax.log_likelihood, method=kfjax.Kalman(form=form)))
    )
    plain = problem(*size, steps=6)
    for case in [plain, *(change(plain) for change in CHANGES)]:
        direction = direction_like(case)
        if not np.diag(case.Q).all():
            direction = known_state(direction)._replace(F=direction.F)
        if not np.diag(case.R).all():
            direction = exact_sensor(direction)
        assert_close(dot(gradient(case), direction), slope(peers_likelihood, case, direction), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [AT_ONCE, REDUCED])
def test_the_smoothers_gradient_does_too(size):
    def ours(given):
        return sum(x.sum() for x in given.run(kfjax.run_smoother).smoothed)

    def theirs(given):
        return sum(x.sum() for x in with_statsmodels(given)[2])

    gradient, plain = jax.jit(jax.grad(ours)), problem(*size, steps=6)
    for case in plain, unseen_state(plain), dependent_columns(plain):
        direction = direction_like(case)
        assert_close(dot(gradient(case), direction), slope(theirs, case, direction), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("size", [AT_ONCE, REDUCED])
def test_and_the_second_derivative(size):
    given = problem(*size, steps=5)
    direction, step = direction_like(given), 1e-4

    def moved(t):
        return jax.tree.map(lambda x, d: x + t * d, given, direction._replace(z=0))

    behind, here, ahead = (peers_likelihood(moved(t)) for t in (-step, 0, step))
    curvature = jax.jit(jax.hessian(lambda t: moved(t).run(kfjax.log_likelihood)))(0.0)
    assert_close(curvature, (ahead - 2 * here + behind) / step**2, 1e-4)


@pytest.mark.slow
def test_the_gradient_by_a_dense_r_keeps_its_digits_in_float32():
    """R is far smaller than H P Hᵀ, so a way through its factor would cancel."""
    given = jax.tree.map(np.float32, problem(40, 20, gaps=False))
    direction = jax.tree.map(np.zeros_like, given)._replace(R=direction_like(given.R))
    expected = slope(peers_likelihood, jax.tree.map(np.float64, given), direction)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda x: x.run(kfjax.log_likelihood)))(given)
    np.testing.assert_allclose(np.vdot(gradient.R, direction.R), expected, rtol=1e-4)
