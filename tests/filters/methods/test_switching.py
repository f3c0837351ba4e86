import pickle
from dataclasses import replace

import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import UNIT, assert_close, direction_like, dot, problem, slope
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import kfjax
from kfjax import IMM, Gaussian, Kalman, LinearModel, SwitchingModel

TRANSITION = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.25, 0.05, 0.7]])
CHANGE = np.array([[0.9, 0.1], [0.3, 0.7]])
START = Gaussian(0.0, 1.0)


def switching(given, transition):
    modes = [LinearModel(*given.member(k)[:4]) for k in range(len(transition))]
    return SwitchingModel(modes, transition)


def test_imm_equals_filterpy(dtype):
    given, first = problem(2, 2, batch=(3,), gaps=False), [0.5, 0.2, 0.3]
    filters = [filterpy.kalman.KalmanFilter(2, 2) for _ in range(3)]
    for k, f in enumerate(filters):
        f.F, f.Q, f.H, f.R = given.member(k)[:4]
        f.x, f.P = given.mean[0], given.cov[0]
    peer, rows = filterpy.kalman.IMMEstimator(filters, first, TRANSITION), []
    for z in given.z[0]:
        peer.predict()
        chances = peer.cbar.copy()
        peer.update(z)
        rows.append((peer.x.copy(), peer.P.copy(), peer.mu, np.log(chances @ peer.likelihood)))

    method = IMM(Kalman(form="covariance" if dtype == np.float32 else "ud"), probabilities=first)
    initial = Gaussian(given.mean[0], given.cov[0])
    result = kfjax.run_filter(switching(given, TRANSITION), initial, given.z[0], method=method)
    ours = *result.filtered, result.modes, result.innovation.log_likelihood
    assert_close(ours, list(map(np.array, zip(*rows))), 200 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_without_memory_it_equals_markov_regression(x64):
    means, variances = [-1.0, 2.0], [0.5, 3.0]
    z = np.random.default_rng(0).normal(size=40) * 2

    def ours(stay):
        modes = [
            LinearModel(0, v - 0.25, 1, 0.25, state_offset=m) for m, v in zip(means, variances)
        ]
        model = SwitchingModel(modes, jnp.stack([stay, 1 - stay], 1))
        method = IMM(probabilities=jnp.stack([stay[1], 1 - stay[0]]) / (stay[1] + 1 - stay[0]))
        result = kfjax.run_smoother(model, START, z, method=method)
        return result.log_likelihood, result

    peer, params = MarkovRegression(z, 2, switching_variance=True), [0.9, 0.3, *means, *variances]
    theirs = peer.smooth(params)
    gradient, result = jax.jit(jax.grad(ours, has_aux=True))(CHANGE[:, 0])
    chances = theirs.smoothed_marginal_probabilities
    expected = theirs.llf, theirs.filtered_marginal_probabilities, chances
    assert_close((result.log_likelihood, result.modes, result.smoothed_modes), expected, 1e-10)
    assert_close(gradient, peer.score(params)[:2], 1e-7)
    given_mode = z[:, None] - 0.25 / np.array(variances) * (z[:, None] - means)
    assert_close(result.smoothed.mean[:, 0], (chances * given_mode).sum(1), 1e-10)


@pytest.mark.parametrize("predict_first", [True, False])
@pytest.mark.slow
def test_a_sure_sequence_of_modes_is_a_model_that_changes(x64, predict_first):
    given, swap = problem(2, 1, batch=(2,)), [[0, 1], [1, 0]]
    initial, z = Gaussian(given.mean[0], given.cov[0]), given.z[0]
    order = (np.arange(len(z)) + predict_first) % 2
    options = {"predict_first": predict_first}
    method = IMM(probabilities=[1, 0])
    result = kfjax.run_smoother(switching(given, swap), initial, z, method=method, **options)
    parts = given.member(order)[:4]
    plain = kfjax.run_smoother(lambda x: LinearModel(*x), initial, z, tuple(parts), **options)
    for name in ("filtered", "predicted", "smoothed", "log_likelihood"):
        assert_close(getattr(result, name), getattr(plain, name), 1e-10)
    assert_close(result.innovation, replace(plain.innovation, distance=None), 1e-10)
    assert_close(result.smoothed_modes, np.eye(2)[order], 1e-12)


@pytest.mark.slow
def test_gradients_hold_at_chances_of_zero(x64):
    given = problem(1, 1, batch=(2,))

    @jax.jit
    def likelihood(point):
        *parts, leave = point
        model = switching(given._replace(F=parts[0], Q=parts[1]), [[1 - leave, leave], [0.0, 1.0]])
        return kfjax.log_likelihood(model, START, given.z[0])

    point = given.F, given.Q, np.float64(0)
    direction = *direction_like(point)[:2], np.float64(1)
    inside = jax.tree.map(lambda x, d: x + 2e-8 * d, point, direction)
    expected = slope(likelihood, inside, direction, step=1e-8)
    assert_close(dot(jax.grad(likelihood)(point), direction), expected, 1e-5)


def test_a_wild_measurement_leaves_the_modes_finite():
    model = SwitchingModel([UNIT, LinearModel(1.0, 9.0, 1.0, 1.0)], CHANGE)
    result = jax.jit(kfjax.run_smoother)(model, START, np.array([0.0, 2e6, 0.0, 0.0]))
    for modes in (result.modes, result.smoothed_modes):
        assert_close(modes.sum(1), np.ones(4), 1e-6)
        assert modes[1].tolist() == [0, 1]
    assert np.isfinite(result.smoothed.cov).all()


@pytest.mark.slow
def test_a_stored_state_continues_and_steps_agree():
    model, z = SwitchingModel([UNIT, LinearModel(1.0, 9.0, 1.0, 1.0)], CHANGE), [1.0, 4.0, 2.0, 0.0]
    whole, begun = (kfjax.run_filter(model, START, part) for part in (z, z[:2]))
    model, state = pickle.loads(pickle.dumps((model, begun.state)))
    assert_close(kfjax.run_filter(model, state, z[2:]).modes, whole.modes[2:], 1e-6)
    imm = IMM()
    state = imm.init(START)
    for measured in z:
        state, _ = imm.update(imm.predict(state, model), UNIT, measured)
    assert_close(state, whole.state, 1e-6)


def test_modes_are_merged_across_the_wrap_of_an_angle():
    angle = kfjax.spaces.Angle()
    turns = [
        kfjax.NonlinearModel(
            lambda x, by=by: x + by, 0.0, lambda x: x, 1.0, measurement_residual=angle.residual
        )
        for by in (0.3, -0.1)
    ]
    model, method = SwitchingModel(turns, np.eye(2)), IMM(kfjax.Extended(space=angle))
    result = kfjax.run_smoother(model, Gaussian(3.0, 0.01), [np.nan, np.nan], method=method)
    for mean, cov in (result.filtered, result.smoothed):
        assert_close(
            (mean.ravel(), cov.ravel()),
            (np.array([3.1, 3.2 - 2 * np.pi]), np.array([0.05, 0.17])),
            1e-5,
        )


@pytest.mark.slow
def test_simulation_follows_the_chain():
    modes = [LinearModel(0.0, 0.0, 1.0, 4.0**k, state_offset=k) for k in range(3)]
    model, key = SwitchingModel(modes, TRANSITION), jax.random.key(0)
    run = kfjax.simulate(key, model, START, 100, batch_shape=1000, probabilities=[0, 1, 0])
    path, noise = np.asarray(run.modes), np.asarray(run.z - run.x)
    assert (run.x[..., 0] == path).all()
    counts = np.zeros((3, 3))
    np.add.at(counts, (path[:, :-1], path[:, 1:]), 1)
    assert counts[0, 2] == 0
    assert_close(counts / counts.sum(1, keepdims=True), TRANSITION, 0.01)
    assert_close(np.bincount(path[:, 0]) / 1000, TRANSITION[1], 0.05)
    assert_close([noise[path == k].std() / 2**k for k in range(3)], [1, 1, 1], 0.02)


def test_merge_gaussians_has_the_mixtures_moments():
    given, weights = problem(3, 1, batch=(4,)), np.array([0.1, 0.0, 0.6, 0.3])
    mean = weights @ given.mean
    second = np.tensordot(weights, given.cov + given.mean[:, None] * given.mean[..., None], 1)
    given.mean[1] = np.nan
    for parts in (Gaussian(given.mean, given.cov), list(map(Gaussian, given.mean, given.cov))):
        merged = kfjax.merge_gaussians(2 * weights, parts)
        assert_close(merged, (mean, second - np.outer(mean, mean)), 1e-6)


def run(transition=CHANGE, modes=(UNIT, UNIT), **options):
    return kfjax.log_likelihood(SwitchingModel(modes, transition), START, [1.0], **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: run(CHANGE.T), "Each row of transition must sum to 1"),
        (lambda: run([[1.5, -0.5], [0, 1]]), "transition must not be negative"),
        (lambda: run(TRANSITION), "transition must have shape .* 2 models"),
        (lambda: run(modes=[UNIT, LinearModel(np.eye(2))]), r"states, but .* models\[1\] has 2"),
        (lambda: run(method=Kalman()), "needs the method IMM"),
        (lambda: run(method=IMM(probabilities=[0.5, 0.2])), "probabilities must sum to 1"),
        (lambda: run(method=IMM(probabilities=[1, 0, 0])), "probabilities has 3 entries"),
        (lambda: run(parallel=True), "parallel=True .* IMM"),
        (lambda: IMM(kfjax.Particle(5)), "IMM needs the method Kalman"),
        (lambda: kfjax.run_filter(UNIT, START, [1.0], method=IMM()), "needs a SwitchingModel"),
    ],
)
def test_errors_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_what_all_modes_reject_is_missing():
    walks = [kfjax.LinearModel(1, Q, 1, 1) for Q in (0.01, 4)]
    model = kfjax.SwitchingModel(walks, [[0.99, 0.01], [0.01, 0.99]])
    z = np.pad([[500.0], [np.nan]], [(0, 0), (20, 1)])[..., None]
    result = kfjax.run_filter(
        model, (0, 1), z, method=kfjax.IMM(kfjax.Kalman(outliers=kfjax.Gate()))
    )
    assert result.innovation.weight[0, 20] == 0
    assert_close(result.modes[0, 20], np.array([0.982, 0.018]), 1e-3)
    assert_close(*([x[k] for x in (result.modes, *result.filtered)] for k in (0, 1)), 1e-6)
