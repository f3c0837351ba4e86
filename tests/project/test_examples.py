import itertools

import bouncing_ball
import inertial_navigation
import jax
import learned_dynamics
import live_navigation
import manoeuvres
import many_targets
import nile
import nowcast
import numpy as np
import orbit
import own_filter
import ptx_to_c
import pytest
import rao_blackwellized
import seasonal_forecast
import storm_tracks
import volatility
from built_c import needs_compiler
from scipy import integrate, stats
from statsmodels.tsa.api import DynamicFactorMQ, UnobservedComponents

import kfjax


@pytest.fixture(scope="module")
def storms():
    return storm_tracks.load_storms()


@needs_compiler
@pytest.mark.slow
def test_the_demos_fit_reaches_its_maximum_through_the_kernels_ptx(storms, lower_anew):
    lower_anew()
    with ptx_to_c.Device(["-O1"]).entered() as device:
        args, start = storm_tracks.stack(storm_tracks.split(storms)[0]), storm_tracks.GUESS
        result = kfjax.fit(storm_tracks.objective, jax.tree.map(np.log, start), args=args)
        assert result.converged and abs(result.value + 11862.39) < 0.1
    assert len(device.launches) > 3 * result.steps


def test_storm_likelihoods_equal_statsmodels(storms, dtype):
    first, tracks = storm_tracks.stack(storms)
    late = np.array([year > 2014 for _, year in storms])
    assert (len(storms), late.sum(), tracks.lengths.sum() + len(storms)) == (655, 146, 19_537)
    run = jax.jit(lambda params: storm_tracks.run(kfjax.log_likelihood, params, first, tracks))
    at_guess = run(storm_tracks.GUESS)
    # The reference fit with two more digits, since the later storms' sum is sensitive to them.
    at_fit = np.float64(run({"beta": 0.0974129, "q": np.array([4.02222, 2.73183]), "r": 0.0576146}))
    assert at_guess.dtype == dtype
    found = np.float64(at_guess).sum(), at_fit[~late].sum(), at_fit[late].sum()
    tolerance = 0.005 if dtype == np.float64 else 0.05
    np.testing.assert_allclose(found, [-23928.800, -11862.39, -3044.37], rtol=0, atol=tolerance)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_demo_reaches_the_reference_fit(tmp_path):
    params, early, late = storm_tracks.main(tmp_path / "storms.png")
    found = [params["beta"], *params["q"], params["r"]]
    np.testing.assert_allclose(found, [0.09741, 4.022, 2.732, 0.05761], rtol=0.01)
    np.testing.assert_allclose([early, late], [-11862.39, -3044.37], atol=0.1)
    assert (tmp_path / "storms.png").exists()


@pytest.mark.slow
def test_inertial_navigation_bridges_outages(tmp_path):
    filtered, smoothed, coasting = inertial_navigation.main(tmp_path / "drive.png")
    assert smoothed < filtered < coasting / 5


@needs_compiler
@pytest.mark.slow
def test_late_fixes_give_the_track_of_timely_ones_live_and_in_c(tmp_path):
    live, in_c, between = live_navigation.main(tmp_path)
    assert max(live, in_c, between) < 1e-3  # metres


@pytest.mark.optimized
@pytest.mark.slow
def test_two_modes_explain_the_later_storms_better(tmp_path):
    assert manoeuvres.main(tmp_path / "modes.png") > manoeuvres.SINGLE + 1000


@pytest.mark.slow
def test_the_tracker_follows_the_pedestrians(tmp_path):
    scores = many_targets.main(tmp_path / "people.png")
    assert scores["mota"] > many_targets.KEPT and scores["idf1"] > 0.9


@pytest.mark.slow
def test_nile_has_the_published_variances(tmp_path):
    variances, errors = nile.main(tmp_path / "nile.png")
    np.testing.assert_allclose(variances, [15099, 1469.1], rtol=2e-3)
    assert (errors > 0).all() and (errors < variances).all()


@pytest.mark.slow
def test_a_batch_of_seasonal_fits_is_at_the_optima_of_statsmodels(tmp_path):
    best, y = seasonal_forecast.main(tmp_path / "seasons.png")
    for deviations, value, each in zip(np.float64(best.params), best.value, np.float64(y)):
        peer = UnobservedComponents(
            each[np.isfinite(each)], "lltrend", seasonal=12, use_exact_diffuse=True
        )
        start = deviations**2
        polished = peer.fit(start, method="nm", maxiter=60, disp=False, warn_convergence=False)
        np.testing.assert_allclose([peer.loglike(start), polished.llf], value, atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_nowcast_is_that_of_statsmodels(tmp_path):
    best, found = nowcast.main(tmp_path / "nowcast.png")
    z, season, unit = nowcast.publish(nowcast.load_growth())
    assert z.shape == (356, 100) and z.isna().sum(axis=1).tolist()[-3:] == [0, 33, 66]
    options = {"factor_multiplicities": 2, "idiosyncratic_ar1": False, "standardize": False}
    peer = DynamicFactorMQ(z.to_period("M"), **options)
    F, Q, H, R = best.params.F, best.params.Q, best.params.H, best.params.R
    parts = H, F, np.linalg.cholesky(Q)[np.tril_indices(2)], R.variances
    at_ours = peer.smooth(np.concatenate([np.ravel(x) for x in parts], dtype=float))
    # Both are judged from a stationary start, which is the same in any basis of the factors.
    assert best.converged and at_ours.llf > peer.loglike(peer.fit().params) - 0.1
    expected = np.where(z.isna(), at_ours.predict(information_set="smoothed"), np.nan)
    np.testing.assert_allclose((found - season) / unit, expected, rtol=0, atol=1e-4)
    assert (tmp_path / "nowcast.png").exists()


@pytest.mark.slow
def test_a_filter_by_hand_reaches_the_demos_fit():
    params, value = own_filter.main()
    found = [params["beta"], *params["q"], params["r"]]
    np.testing.assert_allclose(found, [0.09741, 4.022, 2.732, 0.05761], rtol=0.01)
    np.testing.assert_allclose(value, -11862.39, atol=0.1)


@pytest.mark.slow
def test_the_rao_blackwellized_filter_sums_over_all_bursts():
    example, z = rao_blackwellized, np.float32([[0.5], [9], [-12], [1], [2.5]])
    bursts = np.array(list(itertools.product([0, 1], repeat=len(z))))
    chances = np.array(example.CHANCE_OF_GLINT)[np.pad(bursts, ((0, 0), (1, 0)))[:, :-1]]
    each = kfjax.log_likelihood(
        lambda R: kfjax.LinearModel(example.MOTION.F, example.MOTION.Q, example.H, R),
        example.INITIAL,
        np.tile(z, (len(bursts), 1, 1)),
        example.VARIANCES[bursts],
    )
    exact = np.log(np.where(bursts, chances, 1 - chances).prod(1) @ np.exp(each))
    assert abs(example.particle_filter(jax.random.key(0), z, 20_000)[1] - exact) < 0.1
    own, kalman = example.main(tracks=30)
    assert own < kalman / 2


@pytest.mark.slow
@pytest.mark.optimized
def test_a_network_learns_the_pendulum_from_its_angles(tmp_path):
    error, learnt, true = learned_dynamics.main(tmp_path / "field.png")
    assert error < 0.05 and learnt > true - 0.02
    assert (tmp_path / "field.png").exists()


@pytest.mark.slow
def test_only_the_linear_filter_loses_the_ball(tmp_path):
    scores = bouncing_ball.main(tmp_path / "ball.png", count=20)
    errors = {name: error for name, (error, _) in scores.items()}
    assert errors.pop("linear") > 1 and max(errors.values()) < 0.3 * 2**0.5  # the sensor's own


@pytest.mark.slow
@pytest.mark.optimized
def test_a_fit_with_a_key_ends_near_the_volatilitys_maximum(tmp_path):
    def on_a_grid(phi, sigma, beta):
        h = np.linspace(-7, 7, 300) * (spread := sigma / np.sqrt(1 - phi**2))
        moves = stats.norm.pdf(h[:, None], phi * h, sigma) * (h[1] - h[0])
        chances, total = stats.norm.pdf(h, 0, spread) * (h[1] - h[0]), 0
        for fit in stats.norm.pdf(returns[:, None], 0, beta * np.exp(h / 2)):
            chances = moves @ chances * fit
            chances, total = chances / chances.sum(), total + np.log(chances.sum())
        return total

    returns = volatility.load_returns().to_numpy()
    assert len(returns) == 945 and abs(on_a_grid(0.9712, 0.1597, 0.6833) + 1000.506) < 1e-3
    assert on_a_grid(*volatility.main(tmp_path / "volatility.png")) > -1000.506 - 0.3


@pytest.mark.slow
def test_the_orbit_is_that_of_scipys_integration(x64):
    density, (gaps, stations, ranges), estimates = orbit.main()
    assert len(gaps) == 344 and gaps.max() > 5 * 3600 and 0.5 < density / orbit.TRUE_DENSITY < 2

    def rates(_, y):
        r, F, Q = y[:3], y[6:42].reshape(6, 6), y[42:].reshape(6, 6)
        A, pull = np.eye(6, k=3), -orbit.MU / np.linalg.norm(r) ** 3
        A[3:, :3] = pull * (np.eye(3) - 3 * np.outer(r, r) / (r @ r))
        noise = A @ Q + Q @ A.T + density * np.diag([0, 0, 0, 1, 1, 1])
        return np.concatenate([y[3:6], pull * r, (A @ F).ravel(), noise.ravel()])

    x, P = orbit.INITIAL
    for gap, station, measured, mean, cov in zip(gaps, stations, ranges, *estimates):
        start = np.concatenate([x, np.eye(6).ravel(), np.zeros(36)])
        y = integrate.solve_ivp(rates, (0, gap), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        x, F, Q = y[:6], y[6:42].reshape(6, 6), y[42:].reshape(6, 6)
        P, distance = F @ P @ F.T + Q, np.linalg.norm(x[:3] - station)
        h = np.append((x[:3] - station) / distance, np.zeros(3))
        k = P @ h / (h @ P @ h + orbit.RANGE_SIGMA**2)
        x, P = x + k * (float(measured) - distance), P - np.outer(k, h @ P)
        sigmas = np.sqrt(np.diag(P))
        assert (abs(mean - x) < 0.01 * sigmas).all()
        assert (abs(cov - P) < 0.01 * np.outer(sigmas, sigmas)).all()
