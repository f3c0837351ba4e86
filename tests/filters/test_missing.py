"""The model of an entry of z that is missing doesn't matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import FORMS, UNIT, assert_close

import kfjax

GAUSSIAN = [{"method": kfjax.Kalman(form=form)} for form in FORMS] + [{"parallel": True}]
WAYS = [*GAUSSIAN, {"method": kfjax.Particle(100), "key": jax.random.key(0)}]
NAMES = [*FORMS, "parallel", "particle"]
Z = np.array([[4.0, 1.0], [1.0, np.nan], [3.0, 2.0]])


def test_noise_from_inputs_may_be_unknown_where_z_is():
    def model(R):
        return kfjax.LinearModel(1.0, 1.0, 1.0, R)

    result = kfjax.run_filter(model, (0.0, 1.0), [4, np.nan, 3], [1, np.nan, 1])
    expected = kfjax.run_filter(UNIT, (0.0, 1.0), [4, np.nan, 3])
    assert_close(
        (result.filtered, result.log_likelihood), (expected.filtered, expected.log_likelihood), 1e-6
    )
    assert np.isnan(result.innovation.cov.ravel()).tolist() == [False, True, False]
    with pytest.raises(ValueError, match="R must be finite"):
        kfjax.run_filter(model, (0.0, 1.0), [4, 1, 3], [1, np.nan, 1])


@pytest.mark.parametrize("way", [*WAYS, {"method": kfjax.Unscented()}], ids=[*NAMES, "unscented"])
@pytest.mark.slow
def test_nor_does_it_reach_the_gradient(way):
    def total(scale, second):
        def model(u):
            H, offset = scale * jnp.array([[1.0], [u]]), scale * jnp.array([0.0, u])
            R = scale * jnp.array([[1.0, u / 4], [u / 4, u]])
            if isinstance(way.get("method"), kfjax.Unscented):
                return kfjax.NonlinearModel(lambda x: x, scale, lambda x: H @ x + offset, R)
            return kfjax.LinearModel(1.0, scale, H, R, measurement_offset=offset)

        return kfjax.log_likelihood(model, (0.0, 1.0), Z, jnp.array([2.0, second, 2.0]), **way)

    both = jax.jit(jax.value_and_grad(total))
    assert np.isfinite(both(1.5, 2.0)).all()
    for second in np.nan, np.inf, -999.0:
        assert_close(both(1.5, second), both(1.5, 2.0), 1e-5)


def test_a_model_function_still_sees_nan():
    def total(scale):
        def model(u):
            return kfjax.LinearModel(1.0, 1.0, 1.0, scale * jnp.where(jnp.isnan(u), 3.0, u))

        return kfjax.log_likelihood(model, (0.0, 1.0), [4.0], [np.nan])

    assert_close(jax.jit(jax.grad(total))(1.0), 3 * (16 / 25 - 1 / 5) / 2, 1e-6)


@pytest.mark.parametrize("way", WAYS, ids=NAMES)
@pytest.mark.slow
def test_a_huge_variance_switches_a_sensor_off(way, dtype):
    run = kfjax.run_filter if "key" in way else kfjax.run_smoother

    def result(variance, z):
        model = kfjax.LinearModel(1.0, 1.0, [[1.0], [1.0]], np.diag([1.0, variance]))
        return run(model, (0.0, 1.0), z, **way)

    alone = result(1.0, Z * [1, np.nan])
    for variance in 3e38, np.finfo(dtype).max, np.finfo(float).max, np.inf:
        found = result(variance, Z)
        for name in {"filtered", "smoothed"} & vars(found).keys():
            assert_close(getattr(found, name), getattr(alone, name), 1e-5)
    assert_close(found.log_likelihood, alone.log_likelihood, 1e-6)
    assert_close(kfjax.nis(found.innovation), kfjax.nis(alone.innovation), 1e-6)
    assert (found.innovation.cov[:, 1, 1] == np.inf).all()


def test_an_update_checks_only_the_observed_block():
    kalman, R = kfjax.Kalman(), [[1.0, 5.0], [5.0, 1.0]]
    state, sensor = kalman.init((0.0, 1.0)), kfjax.LinearModel(H=[[1.0], [1.0]], R=R)
    assert_close(kalman.update(state, sensor, [4.0, np.nan])[0].mean.item(), 2, 1e-6)
    with pytest.raises(ValueError, match="R is indefinite"):
        kalman.update(state, sensor, [4.0, 1.0])


def test_the_unused_input_of_a_single_step_leaves_the_gradient_finite():
    def total(a):
        def model(dt):
            return kfjax.LinearModel(jnp.exp(-a * dt), a * dt, 1.0, a)

        return kfjax.log_likelihood(model, (0.0, a), [1.0], np.full(1, np.nan), predict_first=False)

    # This is the derivative of −(log 2a + 1 / 2a) / 2.
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), -0.25, rtol=1e-6)
