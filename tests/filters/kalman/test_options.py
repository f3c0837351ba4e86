"""The options `consider`, `bounds` and `groups`, against filters written in NumPy and SciPy."""

import jax
import numpy as np
import pytest
from references import UNIT, assert_close, direction_like, dot, problem, slope
from scipy.optimize import lsq_linear
from scipy.stats import chi2, multivariate_normal, multivariate_t

import kfjax
from kfjax import Gate, Kalman, StudentT


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def by_hand(given, consider=(), bounds=None):
    """Joseph's formula holds for any gain."""
    F, Q, H, R, x, P, z = given
    means, covs = [], []
    for row in z:
        x, P, seen = F @ x, F @ P @ F.T + Q, ~np.isnan(row)
        h, r = H[seen], R[seen][:, seen]
        K = P @ h.T @ np.linalg.inv(h @ P @ h.T + r)
        K[list(consider)] = 0
        A = np.eye(len(x)) - K @ h
        x, P = x + K @ (row[seen] - h @ x), A @ P @ A.T + K @ r @ K.T
        if bounds is not None:
            W = np.linalg.inv(np.linalg.cholesky(P))
            x = lsq_linear(W, W @ x, bounds, "bvls", tol=1e-14).x
        means.append(x), covs.append(P)
    return np.array(means), np.array(covs)


@pytest.mark.parametrize(
    ("n", "form"), [(4, "auto"), slow(4, "covariance"), slow(4, "sqrt"), slow(14, "auto")]
)
@pytest.mark.slow
def test_considered_states_get_no_gain(n, form):
    given = problem(n, 2)
    found = given.run(kfjax.run_filter, method=Kalman(form=form, consider=(1, 3)))
    assert_close(found.filtered, by_hand(given, (1, 3)), 2e-5)


@pytest.mark.parametrize("n", [4, slow(9)])
@pytest.mark.slow
def test_the_mean_is_the_most_probable_point_of_the_box(n):
    given = problem(n, 2, steps=40)
    bounds = np.resize([-0.1, 0, -np.inf, 0.2], n), np.resize([0.1, np.inf, np.inf, 0.5], n)
    found = given.run(kfjax.run_filter, method=kfjax.Extended(bounds=bounds)).filtered
    assert_close(found, by_hand(given, bounds=bounds), 5e-5)
    assert ((np.float32(bounds[0]) <= found.mean) & (found.mean <= np.float32(bounds[1]))).all()


def test_states_that_move_as_one_stop_at_the_nearer_bound():
    method, start = Kalman(bounds=([1, 2, 1], None)), (np.zeros(3), np.outer([1, 1, 0], [1, 1, 0]))
    state, _ = method.update(method.init(start), kfjax.LinearModel(H=np.eye(1, 3), R=1.0), np.nan)
    np.testing.assert_allclose(state.mean, [2, 2, 1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"consider": (1,)}, {"bounds": (-0.3, 0.4)}])
def test_gradients_pass_through_the_options(x64, options):
    given = problem(3, 2, gaps=False)
    direction = direction_like(given)

    def ours(given):
        return given.run(kfjax.run_filter, method=Kalman(**options)).filtered.mean.sum()

    expected = slope(lambda given: by_hand(given, **options)[0].sum(), given, direction)
    assert dot(jax.jit(jax.grad(ours))(given), direction) == pytest.approx(expected, rel=1e-6)


def one_update(rule, z):
    given, method = problem(2, 5), Kalman(outliers=rule)
    model = kfjax.LinearModel(H=given.H, R=given.R)
    state, innovation = method.update(method.init((np.zeros(2), given.cov)), model, z)
    return method.estimate(state), innovation, given.H, given.R, given.cov


def conditioned(z, H, R, P, seen):
    K = P @ H[seen].T @ np.linalg.inv((H @ P @ H.T + R)[seen][:, seen])
    return K @ z[seen], P - K @ H[seen] @ P


@pytest.mark.parametrize(
    ("groups", "passes"), [("each", [1, 0, 1, 1, 1]), slow([7, 3, 7, 3, 0], [1, 0, 1, 0, 1])]
)
def test_a_gate_drops_only_the_wild_group(groups, passes):
    z = np.array([0.5, 30, np.nan, -1, 0.3])
    estimate, innovation, H, R, P = one_update(Gate(groups=groups), z)
    assert innovation.weight.tolist() == passes
    seen, S = ~np.isnan(z), H @ P @ H.T + R
    assert (z**2 / np.diag(S) > chi2.ppf(0.999, 1)).tolist() == [0, 1, 0, 0, 0]
    assert_close(estimate, conditioned(z, H, R, P, seen & np.bool_(passes)), 1e-5)
    expected = multivariate_normal.logpdf(z[seen], cov=S[seen][:, seen])
    assert innovation.log_likelihood == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_student_t_weights_each_group_by_its_own_distance():
    z, groups = np.array([0.5, 30, 2, -1, 9]), np.array([0, 1, 0, 1, 2])
    estimate, innovation, H, R, P = one_update(StudentT(3.0, groups), z)
    S, weights, masks = H @ P @ H.T + R, np.ones(5), [groups == k for k in range(3)]
    for own in masks:
        nis = z[own] @ np.linalg.solve(S[own][:, own], z[own])
        weights[own] = min(1, (3 + own.sum()) / (3 + nis))
    np.testing.assert_allclose(innovation.weight, weights, rtol=1e-5)
    wider = R / np.sqrt(np.outer(weights, weights))
    assert_close(estimate, conditioned(z, H, wider, P, groups >= 0), 1e-5)

    W, normal = S - R + wider, multivariate_normal.logpdf
    expected = normal(z, cov=W) + sum(
        multivariate_t.logpdf(z[own], shape=S[own][:, own], df=3)
        - normal(z[own], cov=W[own][:, own])
        for own in masks
    )
    assert innovation.log_likelihood == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [False, True])
def test_a_biased_sensor_counts_as_missing_in_smoothers_and_among_modes(modes):
    H, z = np.ones((3, 1)), np.random.default_rng(0).normal(0, 0.5, (20, 3)) + [0, 100, 0]
    models = [kfjax.LinearModel(1.0, Q, H, kfjax.Diagonal(np.ones(3))) for Q in (0.01, 1.0)]
    model = kfjax.SwitchingModel(models, [[0.9, 0.1], [0.1, 0.9]]) if modes else models[0]
    gated = Kalman(outliers=Gate(groups="each"))
    found = kfjax.run_smoother(model, (0.0, 1.0), z, method=kfjax.IMM(gated) if modes else gated)
    expected = kfjax.run_smoother(model, (0.0, 1.0), z * [1, np.nan, 1])
    assert_close((found.smoothed, found.modes), (expected.smoothed, expected.modes), 1e-5)
    assert_close(found.innovation.weight, np.tile([1, 0, 1], (20, 1)), 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"consider": (1,)}, "index 1, but there are 1 states"),
        ({"bounds": ([0, 0], [1, 1])}, "2 entries, but there are 1 states"),
        ({"bounds": (1, 0)}, "lower ≤ upper"),
        ({"bounds": 3}, "must be a pair"),
        ({"bounds": (0, 1), "consider": 0}, "can't have bounds and be in consider"),
        ({"outliers": Gate(groups=[0, 1])}, "2 numbers, but the innovation has 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        kfjax.run_filter(UNIT, (0.0, 1.0), [1.0], method=Kalman(**options))


def test_features_that_need_the_optimal_gain_are_refused():
    with pytest.raises(ValueError, match="Smoothing doesn't work with the option consider"):
        kfjax.run_smoother(UNIT, (0.0, 1.0), [1.0], method=Kalman(consider=(0,)))
    with pytest.raises(ValueError, match="diffuse start doesn't work with the option bounds"):
        kfjax.run_filter(UNIT, kfjax.diffuse(1), [1.0], method=Kalman(bounds=(0, 1)))
