"""Angles that are hardly known, sigma points that hardly differ, and particles without weight."""

import feature_pairs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import assert_close
from scipy import integrate, stats

import kfjax
from kfjax import Gaussian, NonlinearModel, Unscented
from kfjax.spaces import Angle, Product, Vector

KEY, POSE = jax.random.key(0), Product(Vector(2), Angle())


@pytest.mark.parametrize(
    ("space", "residual"), [(POSE, None), (POSE, Angle().residual), (None, Angle().residual)]
)
def test_a_compass_fixes_a_heading_that_is_hardly_known(space, residual):
    method, variances = Unscented(space=space), np.array([4, 30, 1e4])
    compass = NonlinearModel(h=lambda x: x[2:], R=0.01, measurement_residual=residual)
    state = method.init(Gaussian(np.zeros(3), [np.diag([1, 1, v]) for v in variances]))
    mean, cov = method.estimate(method.update(state, compass, 1.0)[0])
    gain = variances / (variances + 0.01)
    np.testing.assert_allclose([mean[:, 2], cov[:, 2, 2]], [gain, 0.01 * gain], rtol=1e-4)


def test_a_turn_rate_that_is_hardly_known_spreads_the_heading():
    method, F = Unscented(space=Product(Vector(1), Angle())), np.array([[1.0, 0], [2, 1]])
    state = method.init(Gaussian(np.zeros(2), np.diag([4, 0.01])))
    state = method.predict(state, NonlinearModel(lambda x: F @ x, np.zeros((2, 2))))
    assert_close(method.estimate(state).cov, F @ np.diag([4, 0.01]) @ F.T, 1e-5)


def test_near_sigma_points_keep_a_large_state():
    model, method = NonlinearModel(lambda x: x, 0, lambda x: x, 0.01), Unscented(alpha=1e-3)
    mean, cov = kfjax.run_filter(model, Gaussian(3000, 0.01), [3000.25], method=method).filtered
    assert abs(mean - 3000.125) < 1e-3 and abs(cov - 0.005) < 1e-5


@pytest.mark.slow
def test_near_sigma_points_see_the_curvature_at_the_mean(dtype):
    """Their limit is Taylor's expansion, also where wider points would leave the domain."""
    method = Unscented(alpha=1e-3 if dtype == np.float64 else 0.05)

    def moments(variance):
        state = method.init(Gaussian(1.0, variance))
        return method.estimate(method.predict(state, NonlinearModel(jnp.sqrt, 0.0))).mean[0]

    assert_close(jax.value_and_grad(moments)(1.0), (1 - 1 / 8, -1 / 8), 1e-3)


@pytest.mark.parametrize("turn", [0, 3])
@pytest.mark.slow
def test_an_ensemble_of_angles_in_any_order(turn):
    method, x = kfjax.Ensemble(200, space=Angle()), stats.norm.ppf(np.arange(0.5, 200) / 200)
    compass = NonlinearModel(h=lambda x: x, R=0.1, measurement_residual=Angle().residual)
    samples = Angle().add(np.stack([x, x[::-1], np.roll(x, 100)])[..., None], turn)
    mean, cov = method.estimate(
        method.update(method.init(samples, key=KEY), compass, 0.5 + turn)[0]
    )
    assert_close(Angle().residual(mean, turn).ravel(), np.full(3, 0.5 / 1.1), 1e-3)
    # On a line, the same noises leave the same variance.
    plain = kfjax.Ensemble(200)
    state = plain.init(np.stack([x, x[::-1], np.roll(x, 100)])[..., None], key=KEY)
    assert_close(cov, plain.estimate(plain.update(state, compass, 0.5)[0]).cov, 1e-4)


@pytest.mark.slow
def test_particles_without_weight_do_not_matter():
    def log_density(model, z, x):
        return jnp.where(x[0] > 0, -model.R[0, 0] * jnp.sqrt(x[0]), -jnp.inf)

    def total(rate):
        model = NonlinearModel(lambda x: rate * jnp.sqrt(x), 0.0, lambda x: x, rate)
        method = kfjax.Particle(20_000, log_density=log_density, threshold=0)
        options = {"method": method, "key": KEY, "predict_first": False}
        return kfjax.log_likelihood(model, Gaussian(1.0, 1.0), [0.0, 0.0], **options)

    def exact(rate):
        def density(x):
            return stats.norm.pdf(x - 1) * np.exp(-rate * (x**0.5 + (rate * x**0.5) ** 0.5))

        return np.log(integrate.quad(density, 0, 10)[0])

    expected = exact(1), exact(1), (exact(1.001) - exact(0.999)) / 0.002
    assert_close((total(1.0), *jax.value_and_grad(total)(1.0)), expected, 0.01)


# An IMM, a diffuse start, angles, a gate on many sensors of a model function, and an ensemble.
@pytest.mark.parametrize("seed", [11, 14, 16, 19, 20])
@pytest.mark.slow
def test_features_in_random_combinations(seed):
    assert feature_pairs.broken(seed, 3) == []
