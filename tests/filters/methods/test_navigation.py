"""Filters on spaces, noise that functions take, and iterated updates."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import FORMS, assert_close, comparable, problem, slope, with_statsmodels
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import kfjax
from kfjax import quaternion, spaces

KEY, DT, ROTATION = jax.random.key(0), 0.1, spaces.Rotation()
SPIN = spaces.Product(ROTATION, spaces.Vector(3))  # attitude and the gyroscope's bias
LANDMARKS = np.array([[0.0, 0.0, 1.0], [1.0, 0.0, 0.0]])
Q, COV = np.diag(np.repeat([1e-3, 1e-6], 3)), np.diag(np.repeat([0.02, 1e-3], 3))
START = np.array([0.5, 0.5, 0.5, 0.5, 0, 0, 0]), COV
IDENTITY = np.array([0.0, 0, 0, 1]), 0.1 * np.eye(3)


def spinning(rate, Q=Q):
    def move(x):
        q, bias = SPIN.split(x)
        return SPIN.join(ROTATION.add(q, (rate - bias) * DT), bias)

    def look(x):
        return quaternion.rotate(quaternion.inverse(x[:4]), LANDMARKS).ravel()

    return kfjax.NonlinearModel(move, Q, look, 0.01 * np.eye(6))


def measured_attitude(rate):
    return replace(
        spinning(rate),
        h=lambda x: x[:4],
        R=0.01 * np.eye(3),
        measurement_residual=ROTATION.residual,
    )


def skew(v):
    return np.cross(np.eye(3), v)


def right_jacobian(v):
    angle, K = np.linalg.norm(v) + 1e-30, skew(v)
    return (
        np.eye(3) - (1 - np.cos(angle)) / angle**2 * K + (angle - np.sin(angle)) / angle**3 * K @ K
    )


def by_hand(rates, zs, Q=Q):
    """An error-state filter with Jacobians from the textbook."""
    attitude, bias, P, total = Rotation.from_quat(START[0][:4]), np.zeros(3), COV, 0
    for rate, z in zip(rates, zs):
        turn, F = (rate - bias) * DT, np.eye(6)
        F[:3] = np.hstack([Rotation.from_rotvec(-turn).as_matrix(), -DT * right_jacobian(turn)])
        attitude, P = attitude * Rotation.from_rotvec(turn), F @ P @ F.T + Q
        seen, observed = attitude.inv().apply(LANDMARKS), ~np.isnan(z)
        H = np.hstack([np.vstack([skew(x) for x in seen]), np.zeros((6, 3))])[observed]
        error, S = (z - seen.ravel())[observed], H @ P @ H.T + 0.01 * np.eye(observed.sum())
        K, reset = P @ H.T @ np.linalg.inv(S), np.eye(6)
        shift = K @ error
        reset[:3, :3] = right_jacobian(shift[:3])
        attitude, bias = attitude * Rotation.from_rotvec(shift[:3]), bias + shift[3:]
        P = reset @ (P - K @ S @ K.T) @ reset.T
        total -= (error @ np.linalg.solve(S, error) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    return np.append(attitude.as_quat(), bias), P, total


@pytest.fixture(scope="module")
def short():
    rng = np.random.default_rng(0)
    rates = 3 * rng.normal(size=(20, 3))
    z = np.array(kfjax.simulate(KEY, spinning, START, 20, rates, space=SPIN).z, float)
    z[5], z[rng.random(z.shape) < 0.2] = np.nan, np.nan
    return rates, z


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("form", FORMS)
def test_the_filter_equals_an_error_state_filter_by_hand(short, form):
    (rates, z), method = short, kfjax.Extended(space=SPIN, form=form)
    result = kfjax.run_filter(spinning, START, z, rates, method=method)
    found = result.filtered.mean[-1], result.filtered.cov[-1], result.log_likelihood
    assert_close(found, by_hand(rates, z), 1e-11)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_its_gradient_does_too(short):
    (rates, z), method = short, kfjax.Extended(space=SPIN)

    def total(scale):
        return kfjax.log_likelihood(
            lambda u: spinning(u, scale * Q), START, z, rates, method=method
        )

    expected = slope(lambda scale: by_hand(rates, z, scale * Q)[2], 1.0, 1.0, 1e-4)
    assert_close(jax.jit(jax.grad(total))(1.0), expected, 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "method",
    [
        kfjax.Extended(space=spaces.Vector(2), iterations=2),
        kfjax.Unscented(space=spaces.Vector(2), iterations=2, form="ud"),
    ],
    ids=["extended", "unscented"],
)
@pytest.mark.slow
def test_a_linear_model_stays_exact_with_a_vector_space_iterations_and_noise_inputs(method):
    given = problem(2, 2)
    G, D = np.array([[1.0], [0.5]]), np.array([[1.0, 0.0, 1.0], [0.0, 2.0, 1.0]])
    model = kfjax.NonlinearModel(
        *(lambda x, q: given.F @ x + G @ q, 0.3, lambda x, r: given.H @ x + D @ r, np.eye(3)),
        f_takes_noise=True,
        h_takes_noise=True,
    )
    result = kfjax.run_smoother(model, given[4:6], given.z, method=method)
    assert_close(
        comparable(result), with_statsmodels(given._replace(Q=0.3 * G @ G.T, R=D @ D.T)), 1e-9
    )


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (spinning, kfjax.Extended(space=SPIN)),
        (measured_attitude, kfjax.Unscented(space=SPIN, form="sqrt")),
    ],
    ids=["extended", "unscented with measured attitudes"],
)
@pytest.mark.slow
def test_filter_and_smoother_are_consistent_while_tumbling(model, method):
    tracks, steps = 400, 60
    rates = np.random.default_rng(1).normal(size=(tracks, 1, 3)) * np.full((steps, 1), 2)
    truth = kfjax.simulate(KEY, model, START, steps, rates, batch_shape=tracks, space=SPIN)
    z = np.array(truth.z)
    z[:, 10, 1] = np.nan
    result = kfjax.run_smoother(model, START, z, rates, method=method)
    assert len(np.unique(np.sign(truth.x[..., :4]).reshape(-1, 4), axis=0)) == 16
    lower, upper = kfjax.chi2_interval(6, samples=tracks, probability=0.999)
    for estimate in result.filtered, result.smoothed:
        scores = kfjax.nees(truth.x, estimate, residual=SPIN.residual)
        assert lower < scores[:, 10].mean() < upper and lower < scores.mean() < upper
    assert (jnp.trace(result.smoothed.cov - result.filtered.cov, 0, 2, 3)[:, :-1] < 0).all()


def test_a_measured_attitude_is_missing_as_a_whole_and_has_no_sign():
    model = kfjax.NonlinearModel(
        h=lambda q: q, R=IDENTITY[1], measurement_residual=ROTATION.residual
    )
    method, z = kfjax.Extended(space=ROTATION), np.array([0, 0, np.sin(0.2), np.cos(0.2)])
    state = method.init(IDENTITY, batch_shape=3)
    state, innovation = method.update(state, model, np.stack([z, -z, z * [np.nan, 1, 1, 1]]))
    assert_close(quaternion.to_rotvec(state.mean)[:, 2], np.array([0.2, 0.2, 0]), 1e-6)
    assert innovation.observed.tolist() == [[True] * 3] * 2 + [[False] * 3]


def test_a_quaternion_keeps_its_length_for_a_million_steps():
    model = kfjax.NonlinearModel(
        lambda q: quaternion.multiply(q, quaternion.from_rotvec(jnp.array([0.01, 0.02, 0.03]))),
        *(1e-8 * np.eye(3), lambda q: q[:1], 1.0),
    )
    method, z = kfjax.Extended(space=ROTATION), np.full(10**6, np.nan, np.float32)
    q = jax.jit(lambda z: kfjax.run_filter(model, IDENTITY, z, method=method).state.mean)(z)
    assert q.dtype == np.float32 and abs(np.linalg.norm(q) - 1) < 3e-7


@pytest.mark.usefixtures("x64")
def test_iterations_reach_the_least_squares_optimum():
    def h(x):
        return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])

    mean, sigmas, z, noise = np.array([1.0, 0.2]), np.array([1, 0.7]), np.array([2, 1.0]), 0.05
    method = kfjax.Extended(iterations=15, form="ud")
    model = kfjax.NonlinearModel(h=h, R=noise**2 * np.eye(2))
    found = method.estimate(method.update(method.init((mean, np.diag(sigmas**2))), model, z)[0])
    best = least_squares(
        lambda x: np.append((x - mean) / sigmas, (z - h(x)) / noise), mean, xtol=1e-15, ftol=1e-15
    )
    assert_close(found, (best.x, np.linalg.inv(best.jac.T @ best.jac)), 1e-7)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_they_do_on_rotations_too():
    sigmas, noise, z = (
        np.array([0.2, 0.5, 1]),
        np.array([0.6, 0.1, 0.3]),
        Rotation.from_rotvec([1, -1, 0.5]),
    )
    model = kfjax.NonlinearModel(
        h=lambda q: q, R=np.diag(noise**2), measurement_residual=ROTATION.residual
    )
    method = kfjax.Extended(space=ROTATION, iterations=60)
    state, _ = method.update(method.init((IDENTITY[0], np.diag(sigmas**2))), model, z.as_quat())

    def errors(v):
        return np.append(v / sigmas, (Rotation.from_rotvec(-v) * z).as_rotvec() / noise)

    best = least_squares(errors, np.zeros(3), "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert_close(quaternion.to_rotvec(state.mean), best.x, 1e-7)


@dataclass(frozen=True)
class Positive:
    size = dim = 1

    def add(self, x, delta):
        return x * jnp.exp(delta)

    def residual(self, a, b):
        return jnp.log(a / b)


def test_a_space_of_ones_own_equals_its_coordinates():
    model, z = kfjax.NonlinearModel(lambda x: x**0.9, 0.1, jnp.log, 0.2), [1.0, np.nan, 0.3]
    method = kfjax.Extended(space=spaces.Product(Positive()))
    mean, cov = kfjax.run_smoother(model, (1.0, 0.5), z, method=method).smoothed
    expected = kfjax.run_smoother(kfjax.LinearModel(0.9, 0.1, 1, 0.2), (0.0, 0.5), z).smoothed
    assert_close((np.log(mean), cov), expected, 1e-6)


@pytest.mark.slow
def test_particles_on_rotations_tend_to_the_gaussian_filter():
    def move(q, noise):
        return ROTATION.add(q, jnp.array([0, 0, 1.0]) + noise)

    model = kfjax.NonlinearModel(
        *(move, 0.003 * np.eye(3), lambda q: q, 0.02 * np.eye(3)),
        measurement_residual=ROTATION.residual,
        f_takes_noise=True,
    )
    initial = IDENTITY[0], 0.01 * np.eye(3)
    z = kfjax.simulate(KEY, model, initial, 5, space=ROTATION).z
    gaussian, particles = (
        kfjax.run_filter(model, initial, z, method=method, key=KEY)
        for method in (kfjax.Unscented(space=ROTATION), kfjax.Particle(10_000, space=ROTATION))
    )
    assert abs(ROTATION.residual(particles.filtered.mean, gaussian.filtered.mean)).max() < 0.01
    assert_close(particles.filtered.cov, gaussian.filtered.cov, 1e-3)
    assert_close(particles.innovation, replace(gaussian.innovation, distance=None), 0.05)


def attitudes(initial=IDENTITY, method=None, **fields):
    given = {"f": lambda q: q, "Q": np.eye(3), "h": lambda q: q[:1], "R": 1.0} | fields
    method = method or kfjax.Extended(space=ROTATION)
    return kfjax.log_likelihood(kfjax.NonlinearModel(**given), initial, [0], method=method, key=KEY)


BAD = {
    r"initial.mean must have shape \(\.\.\., 4\).*Rotation": {"initial": (np.zeros(3), np.eye(3))},
    r"initial.cov must have shape \(\.\.\., 3, 3\).*dim": {"initial": (IDENTITY[0], np.eye(4))},
    r"Q must have shape \(\.\.\., 3, 3\).*dim": {"Q": np.eye(4)},
    r"initial.mean must be .* unit length": {"initial": (np.ones(4), np.eye(3))},
    r"result of f must be .* unit length": {"f": lambda q: 2 * q},
    r"space was given together with .* state_residual": {"state_residual": jnp.subtract},
    r"needs a log_density": {
        "method": kfjax.Particle(5, space=ROTATION),
        "h": lambda q, r: q[:1] + r,
        "h_takes_noise": True,
    },
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.slow
def test_errors_name_their_cause(message):
    with pytest.raises(ValueError, match=message):
        attitudes(**BAD[message])
