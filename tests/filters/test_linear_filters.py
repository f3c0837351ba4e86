import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import (
    FORMS,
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


def as_nonlinear(matrices):
    F, Q, H, R = matrices
    return kfjax.NonlinearModel(lambda x: F @ x, Q, lambda x: H @ x, R)


def as_linear(matrices):
    return kfjax.LinearModel(*matrices)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "kind", [kfjax.Kalman, kfjax.Extended, pytest.param(kfjax.Unscented, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_all_nine_equal_statsmodels_with_gaps_and_a_changing_model(kind, form):
    given = problem(3, 2, varying=True)
    model = as_linear if kind is kfjax.Kalman else as_nonlinear
    result = kfjax.run_smoother(model, given[4:6], given.z, given[:4], method=kind(form=form))
    assert_close(comparable(result), with_statsmodels(given), 1e-8)
    np.testing.assert_array_equal(result.innovation.observed, ~np.isnan(given.z))


@pytest.mark.parametrize(
    ("n", "m", "form"),
    [(6, 2, "covariance"), (7, 3, "sqrt"), (12, 7, "covariance"), (13, 3, "covariance")]
    + [(14, 13, "covariance"), (13, 2, "ud"), (2, 13, "covariance")],
)
@pytest.mark.slow
def test_batches_of_each_size_equal_statsmodels(n, m, form):
    given = problem(n, m, batch=(3,))
    result = comparable(given.run(kfjax.run_smoother, method=kfjax.Kalman(form=form)))
    for i in range(3):
        own = jax.tree.map(lambda x, i=i: x[i], result)
        assert_close(own, with_statsmodels(given.member(i)), 1e-8)


@pytest.mark.parametrize("n", [2, 7, 10])
def test_batches_of_many_blocks_equal_statsmodels(n):
    given = problem(n, 1, batch=(1025,))
    result = given.run(kfjax.log_likelihood)
    for i in (0, 500, 1024):
        assert_close(result[i], with_statsmodels(given.member(i))[-1], 1e-10)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_shared_model_equals_statsmodels(gaps):
    given, z = problem(3, 2), problem(3, 2, batch=(2, 3), gaps=False).z
    z[1, 2, 5, 0] = np.nan if gaps else 0
    result = given._replace(z=z).run(kfjax.log_likelihood)
    expected = [[with_statsmodels(given._replace(z=x))[-1] for x in row] for row in z]
    assert_close(result, np.array(expected), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parallel", "predict_first"), [(False, False), (True, False), (True, True)]
)
def test_the_first_step_and_the_parallel_scan_equal_statsmodels(parallel, predict_first):
    given = problem(2, 2, steps=7, varying=True)
    options = {"parallel": parallel, "predict_first": predict_first}
    result = kfjax.run_smoother(as_linear, given[4:6], given.z, given[:4], **options)
    assert_close(comparable(result), with_statsmodels(given, predict_first), 1e-8)


@pytest.mark.slow
def test_a_parallel_batch_has_the_sequential_likelihood_and_gradient():
    given = problem(2, 1, steps=5, batch=(3,))

    def total(Q, parallel):
        return given._replace(Q=Q).run(kfjax.log_likelihood, parallel=parallel).sum()

    assert_close(
        *(jax.value_and_grad(total)(given.Q, parallel) for parallel in (True, False)), 1e-9
    )


@pytest.mark.parametrize(
    ("n", "form"), [(2, form) for form in FORMS] + [(7, "covariance"), (13, "covariance")]
)
@pytest.mark.slow
def test_gradient_with_gaps_equals_statsmodels_differences(n, form):
    given, method = problem(n, 2, batch=(2,)), kfjax.Kalman(form=form)
    direction = direction_like(given)
    gradient = jax.grad(lambda p: p.run(kfjax.log_likelihood, method=method).sum())(given)
    expected = slope(
        lambda p: sum(with_statsmodels(p.member(i))[-1] for i in range(2)), given, direction
    )
    assert_close(dot(gradient, direction), expected, 1e-6)


def test_offsets_carry_controls():
    def model(u):
        return kfjax.LinearModel(1.0, 0.0, 1.0, 1.0, state_offset=u, measurement_offset=10.0)

    result = kfjax.run_filter(model, (0.0, 0.0), [0.0, 0.0, 0.0], [1.0, 2.0, 3.0])
    assert result.filtered.mean.ravel().tolist() == [1, 3, 6]
    assert result.innovation.error.ravel().tolist() == [-11, -13, -16]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_a_run_continues_from_its_state(form):
    given, method = problem(2, 1, batch=(2,)), kfjax.Kalman(form=form)
    model, whole = as_linear(given[:4]), given.run(kfjax.run_filter, method=method)
    first = kfjax.run_filter(model, given[4:6], given.z[:, :6], method=method)
    second = kfjax.run_filter(model, first.state, given.z[:, 6:], method=method)
    assert_close(second.filtered, [x[:, 6:] for x in whole.filtered], 1e-13)
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood, 1e-13)


def test_two_sensors_in_an_own_scan_equal_statsmodels():
    given, kalman = problem(3, 2)._replace(R=np.diag([0.5, 2.0])), kfjax.Kalman()

    def step(state, z):
        state, total = kalman.predict(state, kfjax.LinearModel(given.F, given.Q)), 0
        for j in range(2):
            sensor = kfjax.LinearModel(H=given.H[j, None], R=given.R[j, j])
            state, innovation = kalman.update(state, sensor, z[j])
            total += innovation.log_likelihood
        return state, (kalman.estimate(state), total)

    _, (filtered, log_likelihoods) = jax.lax.scan(step, kalman.init(given[4:6]), given.z)
    expected = with_statsmodels(given)
    assert_close((filtered, log_likelihoods.sum()), (expected[0], expected[-1]), 1e-10)


def test_padding_adds_nothing():
    def model(dt):
        return kfjax.LinearModel(jnp.exp(-dt), dt, 1.0, 1.0)

    z, dt = [[1.0, 2.0, 0.5], [3.0], []], [[0.1, 0.0, 2.0], [0.5], []]
    tracks = kfjax.stack_tracks(z, dt)
    alone = [kfjax.log_likelihood(model, (0.0, 1.0), *track) for track in zip(z, dt)]
    assert_close(
        list(kfjax.log_likelihood(model, (0.0, 1.0), tracks.z, tracks.inputs)), alone, 1e-13
    )
    assert alone[2] == 0 and tracks.lengths.tolist() == [3, 1, 0]
