import jax
import numpy as np
import pykalman
import pytest
from references import UNIT, Problem, assert_close, problem, with_statsmodels
from scipy.signal import lfilter

import kfjax
from kfjax import LinearModel

NAMES = {
    "F": "transition_matrices",
    "Q": "transition_covariance",
    "H": "observation_matrices",
    "R": "observation_covariance",
    "state_offset": "transition_offsets",
    "measurement_offset": "observation_offsets",
}


@pytest.mark.parametrize("fixed", [["F", "H"], ["state_offset", "measurement_offset"]])
@pytest.mark.slow
def test_steps_equal_pykalmans(fixed):
    """It would learn a matrix and its offset in turn, so one of each pair is fixed."""
    learn = [name for name in NAMES if name not in fixed]
    given = problem(2, 2, steps=40, gaps=False)
    fields = dict(zip(NAMES, [*given[:4], np.array([0.5, 0]), np.array([0, -1.0])]))
    peer = pykalman.KalmanFilter(
        **{NAMES[name]: x for name, x in fields.items()},
        initial_state_mean=given.mean,
        initial_state_covariance=given.cov,
    ).em(given.z, n_iter=3, em_vars=[NAMES[name] for name in learn])
    ours = kfjax.fit_em(
        LinearModel(**fields),
        given[4:6],
        given.z,
        learn=learn,
        predict_first=False,
        max_steps=3,
    )
    found = [getattr(ours.params, name) for name in NAMES], ours.value, ours.steps
    expected = [getattr(peer, name) for name in NAMES.values()], peer.loglikelihood(given.z), 3
    assert_close(found, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.optimized
def test_with_gaps_it_climbs_to_where_the_gradient_vanishes(x64):
    """F and the offset are shared by members whose noises differ, and some entries are missing."""
    R = np.array([[[1, 0.5], [0.5, 1]], [[3, -1], [-1, 2]]])
    truth = LinearModel(0.7, [[[2.0]], [[1.0]]], [[1], [2]], R, measurement_offset=[1, -1])
    z = np.array(kfjax.simulate(jax.random.key(0), truth, (0, 1), 150).z)
    z[np.random.default_rng(0).random(z.shape) < 0.25] = np.nan
    start = LinearModel(
        0.3, np.ones((2, 1, 1)), truth.H, [np.eye(2)] * 2, measurement_offset=[0, 0]
    )
    learn = ["F", "Q", "R", "measurement_offset"]

    step = jax.jit(lambda x: kfjax.fit_em(x, kfjax.diffuse(1), z, learn=learn, max_steps=1))
    results = [step(jax.tree.map(np.asarray, start))]
    for _ in range(1500):
        results.append(step(results[-1].params))
    values, last = np.array([each.value for each in results]), results[-1].params
    assert np.diff(values).min() > -1e-10 and values[-1] > values[0] + 1

    gradient = jax.grad(lambda x: kfjax.log_likelihood(x, kfjax.diffuse(1), z).sum())(last)
    assert max(abs(getattr(gradient, name)).max() for name in learn) < 1e-4


@pytest.mark.slow
def test_members_learn_a_shared_variance_together_and_zeros_stay():
    """For unknown constants in noise, R is the pooled variance with one degree lost to each."""
    z = np.random.default_rng(0).normal(size=(3, 10, 1)) + [[[0]], [[50]], [[-20]]]
    result = kfjax.fit_em(LinearModel(1, 0, 1, 5), kfjax.diffuse(1), z)
    assert result.converged and result.params.Q == 0
    assert_close(result.params.R, z.var(1, ddof=1).mean(keepdims=True), 1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"learn": ["Q", "P"]}, "name in learn must be one of .* 'P'"),
        ({"learn": []}, "learn must list some fields"),
        ({"model": kfjax.NonlinearModel(abs, 1, abs, 1)}, "fit_em needs a LinearModel"),
        ({"model": LinearModel(1, -1, 1, 1)}, "Q is indefinite"),
    ],
)
def test_errors_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        kfjax.fit_em(**{"model": UNIT, "initial": (0, 1), "z": [1.0, 2.0]} | options)


def textbook_step(given, z):
    """For trials with gaps and a diagonal Q and R, from statsmodels' moments."""
    n, moments = len(given.F), []
    # The state is stacked on its last value, so that the smoother gives their covariance too.
    F, Q = (np.pad(x, (0, n)) for x in given[:2])
    F[n:, :n] = np.eye(n)
    stacked = F, Q, np.pad(given.H, [(0, 0), (0, n)]), given.R
    for trial in z:
        start = np.pad(given.mean, (0, n)), np.pad(given.cov, (0, n))
        moments.append(with_statsmodels(Problem(*stacked, *start, trial))[2])
    means, covs = map(np.concatenate, zip(*moments))
    squares, z = covs + means[:, None] * means[..., None], np.concatenate(z)
    S = squares.mean(0)
    F = np.linalg.solve(S[n:, n:], S[n:, :n]).T
    seen, z = ~np.isnan(z), np.nan_to_num(z)
    cross = z.T @ means[:, :n]
    H = np.linalg.solve(np.tensordot(seen.T, squares[:, :n, :n], 1), cross[..., None])[..., 0]
    R = ((z**2).sum(0) - (H * cross).sum(1)) / seen.sum(0)
    return F, np.diag(S[:n, :n] - F @ S[n:, :n]), H, R


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
def test_trials_learn_a_diagonal_together(gaps, x64):
    given = problem(2, 20)
    given = given._replace(Q=given.Q * np.eye(2), R=given.R * np.eye(20))
    z = problem(2, 20, steps=15, batch=(9,), gaps=gaps).z
    Q, R = (kfjax.Diagonal(np.diag(x)) for x in (given.Q, given.R))
    model = LinearModel(given.F, Q, given.H, R)
    found = kfjax.fit_em(model, given[4:6], z, learn=["F", "Q", "H", "R"], max_steps=1).params
    assert_close(
        (found.F, found.Q.variances, found.H, found.R.variances), textbook_step(given, z), 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_matrix_and_its_offset_are_one_regression(diagonal, x64):
    """The states are known, and far from zero, so one step must give ordinary least squares."""
    x = 20 * 1.01 ** np.arange(1, 31)
    z = np.outer(x, [2, -1]) + [5, 40] + np.random.default_rng(0).normal(size=(30, 2))
    R = kfjax.Diagonal([1.0, 1]) if diagonal else np.eye(2)
    learn = ["H", "R", "measurement_offset"]
    found = kfjax.fit_em(
        LinearModel(1.01, 0, [[0], [0]], R), (20, 0), z, learn=learn, max_steps=1
    ).params
    slopes, offsets = np.polyfit(x, z, 1)
    variances = found.R.variances if diagonal else np.diag(found.R)
    expected = slopes, offsets, (z - np.outer(x, slopes) - offsets).var(0)
    assert_close((found.H[:, 0], found.measurement_offset, variances), expected, 1e-9)


@pytest.mark.slow
def test_it_returns_the_best_point_that_it_met():
    """A constant has no maximum, and rounding ends the climb."""
    start = kfjax.series.combine(kfjax.series.trend(1.0), noise=1.0)
    early, late = (
        kfjax.fit_em(*start, [7.0] * 20, predict_first=False, max_steps=steps)
        for steps in (50, 100)
    )
    assert late.value >= early.value > 200 and not late.converged
    value = kfjax.log_likelihood(late.params, start[1], [7.0] * 20, predict_first=False)
    assert_close(value, late.value, 1e-4)


@pytest.mark.slow
def test_data_far_from_zero_takes_the_steps_of_a_joint_regression(x64):
    rng, eye = np.random.default_rng(0), np.eye(2)
    truth = LinearModel(0.9 * eye, eye, rng.normal(size=(6, 2)), np.eye(6))
    z = np.asarray(kfjax.simulate(jax.random.key(0), truth, (np.zeros(2), eye), 250).z) + 20
    H, offset, R = rng.normal(size=(6, 2)), np.zeros(6), np.eye(6)
    start, learn = (
        LinearModel(0.9 * eye, eye, H, R, measurement_offset=offset),
        ["H", "R", "measurement_offset"],
    )
    found = kfjax.fit_em(start, (np.zeros(2), eye), z, learn=learn, max_steps=30).params
    for _ in range(30):
        mean, cov = with_statsmodels(Problem(0.9 * eye, eye, H, R, np.zeros(2), eye, z - offset))[2]
        w = np.column_stack([mean, np.ones(250)])
        both = np.linalg.solve(w.T @ w + np.pad(cov.sum(0), (0, 1)), w.T @ z).T
        H, offset, R = both[:, :2], both[:, 2], (z.T @ z - both @ w.T @ z) / 250
    assert_close((found.H, found.measurement_offset, found.R), (H, offset, R), 1e-7)


def test_the_smoothed_states_are_those_of_the_new_model():
    given = problem(2, 3)._replace(z=problem(2, 3, steps=12, batch=(2,), gaps=True).z)
    options = {"learn": ["Q", "H", "R"], "max_steps": 2}
    found = kfjax.fit_em(LinearModel(*given[:4]), given[4:6], given.z, smooth=True, **options)
    learnt = [np.asarray(getattr(found.params, name), float) for name in "FQHR"]
    assert abs(learnt[2] - given.H).max() > 0.01
    for k, z in enumerate(given.z):
        expected = with_statsmodels(Problem(*learnt, *given[4:6], z))[2]
        assert_close([x[k] for x in found.smoothed], list(expected), 1e-4)


@pytest.mark.slow
def test_a_vague_prior_leaves_the_noise_of_least_squares():
    line = LinearModel([[1, 1], [0, 1]], np.zeros((2, 2)), [[1, 0]], 1e-3)
    z = np.arange(20.0) + np.random.default_rng(0).normal(0, 1e-2, 20)
    found = kfjax.fit_em(line, ([0, 0], 1e6 * np.eye(2)), z, learn="R")
    squares = np.polyfit(np.arange(20), z, 1, full=True)[1]
    assert_close(found.params.R[0] / (squares / 18), np.ones(1), 0.01)


@pytest.mark.slow
def test_a_factored_form_learns_under_a_vague_prior():
    """Without process noise, the best R is the unbiased variance about the fitted line."""
    line, times = LinearModel([[1, 1], [0, 1]], np.zeros((2, 2)), [[1, 0]], 1.0), np.arange(20.0)
    z = 0.1 * times + np.random.default_rng(0).normal(0, 0.01, 20)
    found = kfjax.fit_em(line, ([0, 0], 1e8 * np.eye(2)), z, learn="R", form="ud")
    squares = np.polyfit(times, z, 1, full=True)[1]
    np.testing.assert_allclose(found.params.R[0], squares / 18, rtol=1e-3)


@pytest.mark.slow
def test_another_start_is_neither_traced_nor_compiled_again(monkeypatch):
    first = kfjax.fit_em(UNIT, (0, 1), [1.0, 2.0, 4.0], learn="R", tol=1e-6)
    monkeypatch.setattr(kfjax.em, "solve", None)
    second = kfjax.fit_em(LinearModel(1, 1, 1, 9), (0, 1), [1.0, 2.0, 4.0], learn="R", tol=1e-7)
    assert_close(second.value, first.value, 1e-2)


@pytest.mark.parametrize("levels", [[50_000], [-3e5, -3e5], [1e4, -2e5]])
@pytest.mark.slow
def test_an_autoregression_far_from_zero(levels):
    """With a nearly exact sensor, a step is least squares. Unlike levels get their own models."""
    shocks = np.random.default_rng(0).normal(size=(len(levels), 301))
    z = np.float64(np.float32(lfilter([1], [1, -0.8], shocks) + np.array(levels)[:, None]))
    groups = [z] if len(set(levels)) == 1 else z[:, None]
    ones = np.ones((len(groups), 1, 1))
    start = LinearModel(0.5 * ones, ones, 1, 1e-6, state_offset=z[: len(groups), :1] / 2)
    found = kfjax.fit_em(
        start, (z[:, :1], 0), z[:, 1:, None], learn=["F", "Q", "state_offset"], max_steps=3
    )
    expected = [np.polyfit(x[:, :-1].ravel(), x[:, 1:].ravel(), 1)[0] for x in groups]
    assert_close(found.params.F.ravel(), np.array(expected), 1e-3)


def test_a_row_without_noise_is_refused_unless_it_is_a_lag():
    z, Q = np.random.default_rng(0).normal(size=30), np.diag([1.0, 0])
    for F, noise in (np.eye(2) / 2, Q), (np.eye(2), Q), (np.eye(2), np.ones((2, 2))):
        with pytest.raises(ValueError, match="Q has a variance of zero .* move state_offset"):
            kfjax.fit_em(LinearModel(F, noise, [[1, 1]], 1), ([0, 0], Q), z, learn="state_offset")


@pytest.mark.parametrize("offset", ["state_offset", "measurement_offset"])
def test_an_offset_that_z_shows_needs_noise_even_in_a_copy(offset):
    lag = LinearModel([[0.5, 0], [1, 0]], np.diag([1.0, 0]), np.eye(2), np.diag([1.0, 0]))
    with pytest.raises(ValueError, match=f"variance of zero .* move {offset}"):
        kfjax.fit_em(lag, ([0, 0], np.eye(2)), np.ones((9, 2)), learn=offset)


@pytest.mark.slow
def test_lags_stay_while_their_coefficients_are_learnt():
    z = lfilter([1], [1, -0.5, 0.3], np.random.default_rng(0).normal(size=202))
    model = LinearModel([[0, 0], [1, 0]], np.diag([1.0, 0]), [[1, 0]], 0)
    found = kfjax.fit_em(model, (z[1::-1], np.zeros((2, 2))), z[2:], learn="F", max_steps=2)
    coefficients = np.linalg.lstsq(np.c_[z[1:-1], z[:-2]], z[2:])[0]
    assert_close(found.params.F, np.array([coefficients, [1, 0]]), 1e-4)
