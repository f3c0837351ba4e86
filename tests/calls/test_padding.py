"""Eager calls on a batch whose size keeps changing."""

import jax
import numpy as np
import pytest

import kfjax


def test_a_changing_number_of_tracks_compiles_only_at_first(caplog):
    kalman, model = kfjax.Kalman(form="covariance"), kfjax.LinearModel(2.0, 1.0, 1.0, 5.0)

    def frame(count):
        means = np.arange(count, dtype=np.float32)[:, None]
        state = kalman.init(kfjax.Gaussian(means, 1.0))
        state, innovation = kalman.update(kalman.predict(state, model), model, 4 * means)
        np.testing.assert_allclose(kalman.estimate(state).mean, 3 * means, rtol=1e-6)
        assert innovation.cov.shape == (count, 1, 1) and isinstance(state.mean, jax.Array)

    for count in 17, 18, 19, 20, 21:
        frame(count)
    with jax.log_compiles():
        for count in range(22, 33):
            frame(count)
    assert "Compiling" not in caplog.text


def test_padded_pairs_broadcast_and_name_their_own_bad_element():
    for tracks, detections in (2, 3), (3, 4), (5, 2), (3, 7):
        errors, variances = np.ones((1, detections, 1)), np.arange(1.0, tracks + 1)
        found = kfjax.mahalanobis_squared(errors, variances[:, None, None, None])
        np.testing.assert_allclose(found, np.tile(1 / variances, (detections, 1)).T, rtol=1e-6)
    with pytest.raises(ValueError, match=r"batch index \(2, 0\)"):
        kfjax.mahalanobis_squared(errors, np.reshape([1.0, 1, -1], (3, 1, 1, 1)))
