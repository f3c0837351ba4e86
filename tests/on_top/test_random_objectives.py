import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kfjax

KEY = jax.random.key(0)


def noisy_bowl(p, key, centre, unit):
    """Like a log-likelihood, with standard errors of 0.1 units and as much noise in its peak."""
    miss = (p - centre) / (0.1 * unit)
    return -500 - (miss**2).sum() / 2 + (miss * jax.random.normal(key, miss.shape)).sum()


def test_any_units_end_within_a_fraction_of_a_standard_error():
    unit = np.array([1.0, 1e-5, 1e4, 1e-3, 1.0])
    centre, start = unit * [3, -2, 5, 1000, -4], unit * [0, 0, 1e-4, 900, 0.01]
    result = kfjax.fit(noisy_bowl, start, args=(centre, unit), key=KEY)
    assert result.converged and result.steps == 500
    assert abs((result.params - centre) / (0.1 * unit)).max() < 0.3


def test_it_retreats_from_nan_and_says_when_it_is_still_climbing():
    def objective(p, key, slope):
        return jnp.where(slope, p, 100 * jnp.log(1 - p) + 2000 * p) + p * jax.random.normal(key)

    fit = jax.vmap(lambda slope: kfjax.fit(objective, 0.5, args=(slope,), key=KEY))
    result = fit(jnp.array([False, True]))
    assert result.converged.tolist() == [True, False] and abs(result.params[0] - 0.95) < 0.002


def test_an_optimizers_points_are_averaged_and_each_has_a_fresh_key():
    options = {"args": (2.0, 1.0), "optimizer": optax.sgd(0.01), "max_steps": 2000}
    result = kfjax.fit(noisy_bowl, 0.0, key=jax.random.PRNGKey(1), **options)
    assert abs(result.params - 2) < 0.01  # Each point is a whole standard error of 0.1 away.


@pytest.mark.slow
def test_standard_errors_of_a_particle_filter_are_refused():
    @jax.jit
    def objective(log_Q, sign):
        model, z = kfjax.LinearModel(1.0, jnp.exp(log_Q), 1.0, 1.0), [3.0, -1.0, 4.0]
        return sign * kfjax.log_likelihood(model, (0, 1), z, method=kfjax.Particle(999), key=KEY)

    for _ in "first", "traced before":
        with pytest.raises(ValueError, match="particle filter's estimate"):
            kfjax.standard_errors(objective, 2.0, args=(jnp.float32(1),))
