"""Properties over random problems. Shapes are fixed, so each function compiles once."""

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from references import FORMS, Problem, assert_close, covariances, problem, scaled_error

import kfjax

pytestmark = pytest.mark.slow

quick = settings(
    max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
seeds = st.integers(0, 2**32 - 1)
units = st.lists(st.floats(-6, 6), min_size=3, max_size=3).map(lambda x: 10 ** np.array(x))


@quick
@given(seeds, units, st.permutations(range(3)))
def test_units_and_order_of_the_state_change_no_likelihood(seed, scales, order):
    p, T = problem(3, 2, seed=seed), np.diag(scales)[order]
    back = np.linalg.inv(T)
    moved = Problem(
        T @ p.F @ back, T @ p.Q @ T.T, p.H @ back, p.R, T @ p.mean, T @ p.cov @ T.T, p.z
    )
    assert_close(moved.run(kfjax.log_likelihood), p.run(kfjax.log_likelihood), 1e-5)


@quick
@given(seeds, st.floats(0, 3))
def test_two_half_steps_equal_one_whole(x64, seed, dt):
    rng = np.random.default_rng(seed)
    Fc, Fu, W = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), covariances(rng, 3)
    half, whole = (kfjax.discretize(Fc, t, Fu=Fu, density=W) for t in (dt / 2, dt))
    F = half.F
    twice = F @ F, F @ half.Fu + half.Fu, F @ half.Q @ F.T + half.Q
    assert_close(twice, (whole.F, whole.Fu, whole.Q), 1e-12)


@quick
@given(seeds, units, st.floats(0, 10))
def test_every_covariance_that_the_toolbox_returns_is_accepted(seed, scales, dt):
    rng = np.random.default_rng(seed)
    A, G = rng.normal(size=(50, 3, 3)), rng.normal(size=(50, 3, 1)) * scales[:, None]
    for P in (
        kfjax.discretize((A - A.mT) * np.outer(scales, 1 / scales), dt, Fq=G, density=1.0).Q,
        kfjax.process_noise((G, 1.0), (G, 1.0), cross={(0, 1): -1.0}),
        kfjax.repair_covariance(A * np.outer(scales, scales)),
        kfjax.cov_from_params(5 * rng.normal(size=(50, 6))),
        kfjax.random_covariance(jax.random.key(seed), 3, 50, max_eig=scales[0]),
        kfjax.kinematic(np.full(50, dt), order=2, sigma=scales[0]).Q,
    ):
        assert kfjax.is_positive_semidefinite(P).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:Rounding may have cost")
@quick
@given(seeds, st.floats(-4, 4), st.floats(-4, 4))
def test_forms_agree_and_their_covariances_are_accepted(form, seed, vague, noisy):
    p = problem(3, 2, seed=seed)
    extreme = p._replace(cov=p.cov * 10**vague, R=p.R * 10**noisy, Q=np.outer(p.mean, p.mean))
    result = extreme.run(kfjax.run_smoother, method=kfjax.Kalman(form=form))
    for P in (
        result.filtered.cov,
        result.predicted.cov,
        result.smoothed.cov,
        result.innovation.cov,
    ):
        assert kfjax.is_positive_semidefinite(P).all()
    own, other = (
        p.run(kfjax.run_smoother, method=kfjax.Kalman(form=f))
        for f in (form, FORMS[FORMS.index(form) - 1])
    )
    assert scaled_error(own.smoothed.cov, other.smoothed.cov) < 1e-4
    assert_close(
        (own.smoothed.mean, own.log_likelihood), (other.smoothed.mean, other.log_likelihood), 1e-4
    )


@quick
@given(seeds)
def test_a_batch_equals_its_members_alone(seed):
    p = problem(3, 2, batch=(4,), seed=seed)
    alone = [p.member(i).run(kfjax.log_likelihood) for i in range(4)]
    assert_close(list(p.run(kfjax.log_likelihood)), alone, 1e-6)
