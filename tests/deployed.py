"""Filters to deploy. Each gives a state, steps and calls, and plain JAX says what must come out."""

import jax
import jax.numpy as jnp
import many_targets
import numpy as np

import kfjax
from kfjax import quaternion, spaces

F, H = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(2, 4)
MODEL = kfjax.LinearModel(F, 0.01 * np.eye(4), H, 0.25 * np.eye(2))
START = np.array([3.0, 2.0, 0.0, 0.0]), np.eye(4)
Z = np.array([[3.1, 2.2], [3.2, np.nan], [np.nan, np.nan], [9.0, 2.0], [3.4, 1.9]])
RADAR = kfjax.NonlinearModel(
    lambda x: F @ x,
    MODEL.Q,
    lambda x: jnp.array([jnp.hypot(x[0], x[1]), 3 * jnp.arctan2(x[1], x[0])]),
    MODEL.R,
)


def stepping(method, model=MODEL):
    def step(state, z):
        state, innovation = method.update(method.predict(state, model), model, z)
        return state, (method.estimate(state), innovation)

    return step


def plain(method, model=MODEL, start=START, z=Z):
    steps = {"step": (stepping(method, model), z[0])}
    return method.init(start), steps, [("step", each) for each in z]


def particles():
    """The fine sensor gets the Gaussian proposal, and the coarse one the bootstrap."""
    method, fine = kfjax.Particle(70), kfjax.LinearModel(MODEL.F, np.eye(4), H, 1e-2 * np.eye(2))
    steps = {"coarse": (stepping(method), Z[0]), "fine": (stepping(method, fine), Z[0])}
    calls = [("coarse", Z[0]), ("fine", Z[1]), ("coarse", Z[2])]
    return method.init(START, key=jax.random.key(0)), steps, calls


def large(form):
    """More sensors than states, and too many of both to take one at a time."""
    rng, n, m = np.random.default_rng(0), 14, 24
    model = kfjax.LinearModel(0.9 * np.eye(n, k=1), np.eye(n), rng.normal(size=(m, n)), np.eye(m))
    return plain(kfjax.Kalman(form=form), model, (np.zeros(n), np.eye(n)), rng.normal(size=(3, m)))


def switching():
    calm = kfjax.LinearModel(np.eye(4), 1e-3 * np.eye(4), H, MODEL.R)
    model = kfjax.SwitchingModel([MODEL, calm], [[0.9, 0.1], [0.2, 0.8]])
    return plain(kfjax.IMM(probabilities=[0.5, 0.5]), model)


def attitude():
    method = kfjax.Extended(space=spaces.Rotation(), iterations=2)

    def turn(state, x):
        move = quaternion.from_rotvec(x["rate"] * x["dt"])
        model = kfjax.NonlinearModel(lambda q: quaternion.multiply(q, move), 1e-4 * np.eye(3))
        return method.predict(state, model), None

    def sight(state, z):
        up = kfjax.NonlinearModel(h=lambda q: quaternion.rotate(q, [0, 0, 1.0]), R=0.01 * np.eye(3))
        state, _ = method.update(state, up, z)
        return state, method.estimate(state)

    x, z = {"rate": np.array([0.3, -0.2, 0.1]), "dt": 0.1}, np.array([0.1, 0.0, 0.99])
    steps = {"turn": (turn, x), "sight": (sight, z)}
    return method.init(([0, 0, 0, 1.0], 0.1 * np.eye(3))), steps, [("turn", x), ("sight", z)] * 2


def tracker():
    detections = many_targets.detect(many_targets.load_truth()[:6], np.random.default_rng(0))
    state = many_targets.KALMAN.init((np.zeros(6), np.eye(6)), batch_shape=many_targets.SLOTS)
    slots = many_targets.Slots(state, *jnp.zeros((3, many_targets.SLOTS), int))
    return slots, {"frame": (many_targets.frame, detections[0])}, [("frame", x) for x in detections]


def soft_association():
    kalman = kfjax.Kalman()

    def step(state, z):
        state = kalman.predict(state, MODEL)
        mean, cov = kalman.predict_measurement(state, MODEL)
        ratios = kfjax.gaussian_logpdf(z - mean[:, None], cov[:, None]) + 3
        weights = kfjax.association_probabilities(ratios)
        state = kalman.update_mixture(state, MODEL, z, weights[..., : len(z)])
        return state, kalman.estimate(state)

    state = kalman.init((START[0] + np.array([[0], [1]]), START[1]))
    return state, {"step": (step, Z[:3])}, [("step", Z[[0, 3, 4]])] * 2


def late_and_bounded():
    kalman = kfjax.Kalman()

    def step(state, z):
        state, (estimate, _) = stepping(kalman)(state, z)
        return kalman.init(kfjax.truncate(estimate, upper=[3.2, 9, 9, 9])), state.mean

    def amend(memory, late):
        return rewind.amend(memory, late[0], lambda _: late[1])

    rewind, late = kfjax.Rewind(step, 3), (1, Z[4])
    steps = {"advance": (rewind.advance, Z[0]), "amend": (amend, late)}
    calls = [*(("advance", z) for z in Z[:4]), ("amend", late), ("advance", Z[4])]
    return rewind.init(kalman.init(START), Z[0]), steps, calls


FILTERS = {
    "sqrt": lambda: plain(kfjax.Kalman(form="sqrt")),
    "ud, gated": lambda: plain(kfjax.Kalman(form="ud", outliers=kfjax.Gate(0.99))),
    "diffuse": lambda: plain(kfjax.Kalman(), start=kfjax.diffuse(4)),
    "iterated": lambda: plain(kfjax.Extended(iterations=3, outliers=kfjax.StudentT(4)), RADAR),
    "unscented": lambda: plain(kfjax.Unscented(form="sqrt"), RADAR),
    "large": lambda: large("covariance"),
    "large, sqrt": lambda: large("sqrt"),
    "particles": particles,
    "switching": switching,
    "attitude": attitude,
    "tracker": tracker,
    "soft association": soft_association,
    "late and bounded": late_and_bounded,
}


def by_jit(state, steps, calls):
    jitted, results = {name: jax.jit(step) for name, (step, _) in steps.items()}, []
    for name, x in calls:
        state, y = jitted[name](state, x)
        results.append(y)
    return results


def assert_equal_to_rounding(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(*map(jax.tree.leaves, (found, jax.device_get(expected)))):
        unit = np.finfo(b.dtype).eps if b.dtype.kind == "f" else 0
        bound = 200 * unit * np.abs(b[np.isfinite(b)]).max(initial=1)
        np.testing.assert_allclose(a, b, rtol=0, atol=bound, strict=True)
