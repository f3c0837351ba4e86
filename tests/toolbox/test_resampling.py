import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kfjax

KEY = jax.random.key(0)
METHODS = ["multinomial", "stratified", "systematic", "residual"]


def counts(weights, num, method, trials=20_000):
    batch = np.broadcast_to(weights, (trials, len(weights)))
    indices = np.asarray(kfjax.resample(KEY, batch, num, method=method))
    assert (np.diff(indices) >= 0).all()
    return (indices[..., None] == np.arange(len(weights))).sum(1)


def assert_distribution(outcomes, probabilities):
    """`probabilities` names every row of counts that may occur."""
    seen = [(outcomes == row).all(1).sum() for row in probabilities]
    assert sum(seen) == len(outcomes)
    assert stats.chisquare(seen, len(outcomes) * np.array([*probabilities.values()])).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.optimized
def test_zero_weight_is_never_drawn_among_millions(method):
    rng, size = np.random.default_rng(0), 3_000_000
    weights = np.float32(rng.exponential(size=size) * (rng.random(size) < 0.5))
    weights[[0, -1]] = 0
    indices = np.asarray(kfjax.resample(KEY, weights, method=method))
    assert indices.dtype == np.int32 and 0 <= indices.min() <= indices.max() < size
    assert (weights[indices] > 0).all()
    if method == "systematic":
        expected = size * np.float64(weights) / weights.sum(dtype=float)
        assert abs(np.bincount(indices, minlength=size) - expected).max() < 1.01


def test_multinomial_draws_are_independent():
    weights = [0.2, 0.5, 0.3]
    rows = [(a, b, 3 - a - b) for a in range(4) for b in range(4 - a)]
    law = stats.multinomial(3, weights)
    assert_distribution(counts(weights, 3, "multinomial"), {row: law.pmf(row) for row in rows})


def test_systematic_points_share_one_offset_and_stratified_ones_dont():
    weights = [0.2, 0.5, 0.3]  # The edges lie at 0.4 and 1.4.
    assert_distribution(counts(weights, 2, "systematic"), {(1, 1, 0): 0.4, (0, 1, 1): 0.6})
    independent = {(1, 1, 0): 0.16, (1, 0, 1): 0.24, (0, 2, 0): 0.24, (0, 1, 1): 0.36}
    assert_distribution(counts(weights, 2, "stratified"), independent)


def test_residual_draws_by_the_remainders():
    expected = {(3, 1, 0, 0): 0.4, (2, 2, 0, 0): 0.2, (2, 1, 1, 0): 0.4}
    assert_distribution(counts([0.6, 0.3, 0.1, 0], 4, "residual"), expected)


@pytest.mark.parametrize("offset", [2**32 - 2**8, 2**32 - 1])
@pytest.mark.slow
def test_last_position_does_not_round_up_to_one(offset, monkeypatch):
    monkeypatch.setattr(jax.random, "bits", lambda *_: jnp.uint32(offset))
    with jax.disable_jit():
        assert kfjax.resample(KEY, [0.5, 0.5, 0]).tolist() == [0, 1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_one_draw_skips_many_bins_of_very_low_log_weight(method):
    logs = np.full(1000, -np.inf)
    logs[[3, 900]] = -1e4 - 200, -1e4
    assert kfjax.resample(KEY, logs, 3, method=method, log=True).tolist() == [900] * 3


@pytest.mark.parametrize("scale", [1e-36, 1e38])
def test_the_scale_of_the_weights_does_not_matter(scale):
    weights = np.float32([3, 0, 1]) * np.float32(scale)
    assert kfjax.resample(KEY, weights, 4).tolist() == [0, 0, 0, 2]
    np.testing.assert_allclose(kfjax.effective_sample_size(weights), 1.6, rtol=1e-6)


def test_bad_weights_count_as_equal_under_jit():
    weights = jnp.array([[1.0, -1.0, 5.0], [0.0, 0.0, 2.0]])
    assert jax.jit(kfjax.resample)(KEY, weights).tolist() == [[0, 1, 2], [2, 2, 2]]
    np.testing.assert_array_equal(jax.jit(kfjax.effective_sample_size)(weights), [np.nan, 1])


@pytest.mark.parametrize("shift", [-3e8, 1e12, -138.0, 600.0])
def test_float64_weights_keep_their_digits(shift):
    shares = np.array([0.9, 0.06, 0.03, 0.01])
    log = abs(shift) > 1e3
    weights = np.log(shares) + shift if log else shares * np.exp(shift)
    counts = np.bincount(kfjax.resample(jax.random.key(0), weights, 1000, log=log))
    np.testing.assert_allclose(counts, 1000 * shares, atol=1)
    size = kfjax.effective_sample_size(weights, log=log)
    np.testing.assert_allclose(size, 1 / (shares @ shares), rtol=1e-4)


def test_particles_are_resampled_only_under_the_threshold():
    logs = np.log([[1, 1, 1, 2], [1e-9, 1e-9, 3, 1]]) + 50
    values = np.arange(8.0).reshape(2, 4)
    particles = {"x": kfjax.Gaussian(values[..., None], -values[..., None, None]), "k": values > 5}
    found = kfjax.resample_particles(jax.random.key(0), particles, logs)
    assert found.ancestors.tolist() == [[0, 1, 2, 3], [2, 2, 2, 3]]
    assert found.particles["x"].cov[1].ravel().tolist() == [-6, -6, -6, -7]
    assert found.particles["k"].dtype == bool
    np.testing.assert_allclose(np.exp(found.log_weights), [[0.2, 0.2, 0.2, 0.4], [0.25] * 4], 1e-6)
    np.testing.assert_allclose(found.effective_size, [25 / 7, 1.6], 1e-6)


def test_bad_particles_or_weights_are_named_or_give_nan():
    key, logs = jax.random.key(0), np.array([[0, np.nan], [0, 0]])
    with pytest.raises(ValueError, match=r"particles\[1\] must begin with the axes \(2, 2\)"):
        kfjax.resample_particles(key, (logs, logs[0]), logs)
    with pytest.raises(ValueError, match="NaN.*batch index 0"):
        kfjax.resample_particles(key, logs, logs)
    found = jax.jit(kfjax.resample_particles)(key, logs, logs).log_weights
    assert np.isnan(found).tolist() == [[True, True], [False, False]]


@pytest.mark.slow
def test_the_gradient_of_a_likelihood_through_resampled_particles_is_unbiased():
    z, num = np.float32([2.0, -1.0, 1.5]), 50

    @kfjax.compiled
    def likelihood(R, key):
        def step(carry, given):
            (move, choose), z = given
            x = carry[0] + jax.random.normal(move, (num,))
            logs = carry[1] + jax.scipy.stats.norm.logpdf(z, x, R**0.5)
            drawn = kfjax.resample_particles(choose, x, logs, threshold=1)
            return (drawn.particles, drawn.log_weights), jax.nn.logsumexp(logs)

        start = np.zeros(num, "f4"), np.full(num, -np.log(num), "f4")
        return jax.numpy.exp(jax.lax.scan(step, start, (jax.random.split(key, (3, 2)), z))[1].sum())

    def exact(R):
        return stats.multivariate_normal(cov=np.tri(3) @ np.tri(3).T + R * np.eye(3)).pdf(z)

    keys = jax.random.split(jax.random.key(0), 20_000)
    slopes = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))(1.0, keys)
    expected = (exact(1.001) - exact(0.999)) / 0.002
    assert abs(slopes.mean() - expected) < 3 * slopes.std() / len(keys) ** 0.5 < 0.02 * expected
