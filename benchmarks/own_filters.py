"""Races of filters that a user wrote, under `kfjax.compiled`.

The peers are the same code under `jit` alone and, where one can be written, a filter in plain JAX
that is tuned for speed.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

import kfjax
from benchmarks import linear, nonlinear, plain_jax
from benchmarks.non_gaussian import agree_on_average
from benchmarks.nonlinear import range_and_bearing
from benchmarks.plain_jax import product
from benchmarks.timing import Race, assert_close

TRACKS, STEPS = 2000, 100
LOG_2_PI = np.log(2 * np.pi)


def race(items, args, function, tuned=None, transform=jax.vmap, agree=assert_close):
    contenders = {"kfjax": kfjax.compiled(function, fallback="raise"), "jit": function}
    contenders |= {"tuned": tuned} if tuned else {}
    return Race(items, args, {name: transform(f) for name, f in contenders.items()}, agree)


def numpy_step(F, Q, R, estimate, z):
    x, P = F @ estimate[0], F @ estimate[1] @ F.T + Q
    H, error = jax.jacfwd(range_and_bearing)(x), z - range_and_bearing(x)
    S = H @ P @ H.T + R
    root = jnp.linalg.cholesky(S)
    K, white = (
        linalg.cho_solve((root, True), H @ P).T,
        linalg.solve_triangular(root, error, lower=True),
    )
    density = -(white @ white + len(z) * LOG_2_PI) / 2 - jnp.log(jnp.diag(root)).sum()
    return kfjax.Gaussian(x + K @ error, P - K @ S @ K.T), density


def toolbox_step(F, Q, R, estimate, z):
    x, P = F @ estimate[0], F @ estimate[1] @ F.T + Q
    sensor = kfjax.linearize(range_and_bearing, x)
    S = sensor.F @ P @ sensor.F.T + R
    K, error = jnp.linalg.solve(S, sensor.F @ P).T, z - sensor.value
    P = P - K @ S @ K.T
    return kfjax.Gaussian(x + K @ error, (P + P.T) / 2), kfjax.gaussian_logpdf(error, S)


def update_step(F, Q, R, estimate, z):
    estimate = kfjax.kalman_predict(estimate, F, Q)
    sensor = kfjax.linearize(range_and_bearing, estimate.mean)
    update = kfjax.kalman_update(estimate, z, sensor.F, R, expected=sensor.value)
    return update.estimate, update.innovation.log_likelihood


def tuned_step(F, Q, R, estimate, z):
    x, P = (F * estimate[0]).sum(1), product(F, estimate[1], F.T) + Q
    H, error = jax.jacfwd(range_and_bearing)(x), z - range_and_bearing(x)
    HP = product(H, P)
    S_inverse, log_determinant = plain_jax.inverse_and_log_determinant(product(HP, H.T) + R)
    K = product(HP.T, S_inverse)
    density = -((error * S_inverse * error[:, None]).sum() + log_determinant + 2 * LOG_2_PI) / 2
    P = P - product(K, HP)
    return kfjax.Gaussian(x + (K * error).sum(1), (P + P.T) / 2), density


def likelihood(step, model, z):
    F, Q, R, *initial = model
    return lax.scan(partial(step, F, Q, R), kfjax.Gaussian(*initial), z)[1].sum()


def radar(step, tracks=TRACKS, steps=STEPS, gradient=False):
    """Each track has a model of its own. The gradient is by the scales of its Q and R."""

    def transform(function):
        def scaled(scales, model, z):
            F, Q, R, *initial = model
            return function((F, scales[0] * Q, scales[1] * R, *initial), z)

        each = partial(jax.grad(scaled), jnp.ones(2)) if gradient else function
        return jax.vmap(each) if tracks > 1 else each

    args = nonlinear.radar_problem(tracks, steps)
    args = args if tracks > 1 else jax.tree.map(lambda x: x[0], args)
    functions = (partial(likelihood, each) for each in (step, tuned_step))
    return race(tracks * steps, args, *functions, transform)


def irregular():
    """The step's length differs for each track and step, and the drag for each track."""
    (_, _, R, mean, cov), z = nonlinear.radar_problem(TRACKS, STEPS)
    rng = np.random.default_rng(0)
    drag, dt = (
        np.float32(rng.uniform(0.4, 0.6, TRACKS)),
        np.float32(rng.uniform(0.05, 0.15, z.shape[:2])),
    )
    gain = np.eye(4, 2, -2, np.float32)

    def by_toolbox(A, dt):
        found = kfjax.discretize(A, dt, Fq=gain, density=jnp.eye(2))
        return found.F, found.Q

    def by_van_loan(A, dt):
        blocks = linalg.expm(dt * jnp.block([[-A, gain @ gain.T], [jnp.zeros_like(A), A.T]]))
        return blocks[4:, 4:].T, product(blocks[4:, 4:].T, blocks[:4, 4:])

    def run(discretize, update, drag, R, mean, cov, dt, z):
        A = np.eye(4, k=2) - drag * np.diag([0, 0, 1, 1])

        def step(estimate, given):
            return update(*discretize(A, given[0]), R, estimate, given[1])

        return lax.scan(step, kfjax.Gaussian(mean, cov), (dt, z))[1].sum()

    functions = partial(run, by_toolbox, toolbox_step), partial(run, by_van_loan, tuned_step)
    return race(TRACKS * STEPS, (drag, R, mean, cov, dt, z), *functions)


def monte_carlo():
    """Each run draws its truth and measurements in the scan, and gives its mean squared error."""
    model, _ = nonlinear.radar_problem(TRACKS, 1)

    def study(update, times, key, model):
        F, Q, R, mean, cov = model
        root_Q, root_R = jnp.linalg.cholesky(Q), jnp.linalg.cholesky(R)

        def step(carry, _):
            key, truth, estimate = carry
            key, move, sense = jax.random.split(key, 3)
            truth = times(F, truth) + times(root_Q, jax.random.normal(move, (4,)))
            z = range_and_bearing(truth) + times(root_R, jax.random.normal(sense, (2,)))
            estimate, _ = update(F, Q, R, estimate, z)
            return (key, truth, estimate), ((estimate.mean - truth) ** 2).sum()

        return lax.scan(step, (key, mean, kfjax.Gaussian(mean, cov)), length=STEPS)[1].mean()

    own = partial(study, numpy_step, jnp.matmul)
    tuned = partial(study, tuned_step, lambda A, x: (A * x).sum(1))
    return race(TRACKS * STEPS, (jax.random.split(jax.random.key(0), TRACKS), model), own, tuned)


def particle_filters(tracks=200, num=500, steps=STEPS):
    """They resample at every step."""
    (F, Q, H, R, mean, cov), _ = linear.problem((), steps)
    z = kfjax.simulate(
        jax.random.key(1), kfjax.LinearModel(F, Q, H, R), (mean, cov), steps, batch_shape=tracks
    ).z

    def run(draw, density, choose, key, z):
        def step(particles, given):
            (move, choice), z = given
            particles = draw(move, Q, particles @ F.T)
            logs = density(z - particles @ H.T)
            return particles[choose(choice, logs)], jax.nn.logmeanexp(logs)

        first, rest = jax.random.split(key)
        particles = draw(first, cov, jnp.broadcast_to(mean, (num, len(mean))))
        return lax.scan(step, particles, (jax.random.split(rest, (steps, 2)), z))[1].sum()

    own = partial(
        run,
        lambda key, cov, mean: kfjax.draw_gaussian(key, cov, mean=mean),
        lambda error: kfjax.gaussian_logpdf(error, R),
        partial(kfjax.resample, log=True),
    )
    tuned = partial(
        run,
        lambda key, cov, x: x + jax.random.normal(key, x.shape) @ np.linalg.cholesky(cov).T,
        plain_jax.logpdf(R),
        lambda key, logs: plain_jax.systematic(key, jax.nn.softmax(logs)),
    )
    args = jax.random.split(jax.random.key(0), tracks), z
    return race(tracks * num * steps, args, own, tuned, agree=partial(agree_on_average, 0.5))


def large_filter(n=200, steps=20):
    def run(model, z):
        F, Q, H, R, mean, cov = model

        def step(carry, z):
            x, P = F @ carry[0], F @ carry[1] @ F.T + Q
            K = jnp.linalg.solve(H @ P @ H.T + R, H @ P).T
            return (x + K @ (z - H @ x), P - K @ H @ P), x

        return lax.scan(step, (mean, cov), z)[1]

    return race(steps, linear.problem((), steps, n, n // 4), run, transform=lambda f: f)


def network(units=256, tracks=500, steps=20):
    rng = np.random.default_rng(0)
    shapes = (units, 4), (units, units), (4, units)
    weights = [np.float32(rng.normal(size=shape) / shape[1] ** 0.5) for shape in shapes]

    def run(weights, z):
        def step(x, z):
            x = x + weights[2] @ jnp.tanh(weights[1] @ jnp.tanh(weights[0] @ x)) / 10
            return x + (z - x) / 2, x

        return lax.scan(step, z[0], z)[1]

    z = np.float32(rng.normal(size=(tracks, steps, 4)))
    return race(tracks * steps, (weights, z), run, transform=partial(jax.vmap, in_axes=(None, 0)))


ROWS = {
    "compiled EKF, jax.numpy": (45, partial(radar, numpy_step)),
    "compiled EKF, toolbox": (45, partial(radar, toolbox_step)),
    "compiled EKF, kalman_update": (45, partial(radar, update_step)),
    "compiled gradient, jax.numpy": (90, partial(radar, numpy_step, gradient=True)),
    "compiled gradient, toolbox": (90, partial(radar, toolbox_step, gradient=True)),
    "compiled gradient, kalman_update": (90, partial(radar, update_step, gradient=True)),
    "compiled EKF with discretize": (120, irregular),
    "compiled EKF, one track": (1.2, partial(radar, numpy_step, 1, 20_000)),
    "compiled Monte Carlo study": (20, monte_carlo),
    "compiled particle filters": (5, particle_filters),
    "compiled filter, 200 states": (0.9, large_filter),
    "compiled network, 256 units": (0.9, network),
}
